// Package feed keeps the latest committed changes of one epoch, for watchers.
//
// It promises that a reader gets every change after its version, in order, or
// else kv.Gone. It keeps nothing for a reader between two reads, and the writer
// shares one lock with readers, which they hold only to find their place.
package feed

import (
	"slices"
	"sort"
	"sync"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// chunkSize is the step by which the history is dropped, and bounds the search
// for a version.
const chunkSize = 64 << 10

// A Feed is a bounded history. Its records lie in plain bytes, which keep no
// request alive and cost the garbage collector nothing to scan.
type Feed struct {
	limit   int
	start   kv.Version // the read point with which the epoch began
	scratch []byte     // belongs to the writer
	waiters waiters

	mu     sync.Mutex
	chunks []chunk
	size   int
	floor  kv.Version // every change after this is kept
	head   kv.Version // every change up to this has been added
	lost   kv.Version // readers before this have seen data that is no more
}

// A chunk is whole records. Its bytes are only added to, and never used again,
// so a copy of it can be read without the lock.
type chunk struct {
	records []byte
	last    kv.Version
}

// New returns the empty Feed of the epoch that begins at the read point start. It
// keeps about limit bytes. Readers that wait are woken only while Run runs.
func New(start kv.Version, limit int) *Feed {
	f := &Feed{limit: limit, start: start, floor: start, head: start}
	f.waiters.init()
	return f
}

// Add copies what commits changed. They must come in order, from one goroutine
// at a time.
func (f *Feed) Add(commits []tpc.Commit) {
	if len(commits) == 0 {
		return
	}
	f.mu.Lock()
	for i := range commits {
		c := &commits[i]
		if f.scratch = appendRecord(f.scratch[:0], c); len(f.scratch) > 0 {
			f.keep(c.Version)
		}
		f.head = max(f.head, c.Version)
	}
	f.mu.Unlock()
	f.waiters.nudge()
}

// keep adds the record in scratch, and drops the oldest chunks to make room.
func (f *Feed) keep(version kv.Version) {
	n := len(f.chunks) - 1
	switch {
	case n >= 0 && len(f.scratch) <= cap(f.chunks[n].records)-len(f.chunks[n].records):
		f.chunks[n] = chunk{append(f.chunks[n].records, f.scratch...), version}
		return
	case len(f.scratch) > chunkSize/2:
		f.chunks = append(f.chunks, chunk{slices.Clone(f.scratch), version})
	default:
		f.chunks = append(f.chunks, chunk{append(make([]byte, 0, chunkSize), f.scratch...), version})
	}
	if cap(f.scratch) > 4*chunkSize {
		f.scratch = nil
	}
	for f.size += cap(f.chunks[n+1].records); f.size > f.limit && len(f.chunks) > 1; f.chunks = f.chunks[1:] {
		f.size -= cap(f.chunks[0].records)
		f.floor, f.chunks[0] = f.chunks[0].last, chunk{}
	}
}

// Head returns the version up to which the Feed is known to be complete.
func (f *Feed) Head() kv.Version {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.head
}

// Advance says that every commit up to version has been added.
func (f *Feed) Advance(version kv.Version) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.head = max(f.head, version)
}

// Break says that the data has changed other than by a commit, some time after
// version. Those who have read no further than that, or than the head, get kv.Gone.
func (f *Feed) Break(version kv.Version) {
	f.mu.Lock()
	f.lost = max(f.head, version) + 1
	f.mu.Unlock()
	f.waiters.nudge()
}

// next returns the first chunk with a record after the given version. If there is
// none, it returns an empty one that ends at the head.
func (f *Feed) next(after kv.Version) (chunk, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case after < f.start:
		// Comparing epochs is not enough. A watcher may come from another restore of
		// the same backup, with this epoch and changes that never happened here.
		return chunk{}, gone(after, "the leading master has changed or restarted since")
	case after < f.lost:
		return chunk{}, gone(after, "a loss of data has been accepted since")
	case after < f.floor:
		return chunk{}, gone(after, "the watch is too far behind the writers")
	}
	if i := sort.Search(len(f.chunks), func(i int) bool { return f.chunks[i].last > after }); i < len(f.chunks) {
		return f.chunks[i], nil
	}
	return chunk{last: max(after, f.head)}, nil
}

func gone(after kv.Version, why string) error {
	return kv.Errorf(kv.Gone, "the changes after version %d are no longer kept: %s; list the keys again, and watch from that listing's version", after, why)
}

// scan visits the records after a version for as long as visit asks for more,
// and no further than the chunk that holds the present head. It returns the
// version that it has reached.
func (f *Feed) scan(after kv.Version, visit func(record) bool) (kv.Version, error) {
	for end := f.Head(); ; {
		c, err := f.next(after)
		if err != nil {
			return after, err
		}
		for rest := c.records; len(rest) > 0; {
			var r record
			if r, rest = cutRecord(rest); r.version > after && !visit(r) {
				return r.version, nil
			}
		}
		if after = c.last; after >= end {
			return after, nil
		}
	}
}
