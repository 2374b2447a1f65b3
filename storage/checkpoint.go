package storage

import (
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/wal"
)

// progress says how much of the log a checkpoint holds.
type progress struct {
	start   wal.Position // recovery needs the log from here
	applied point        // the files have the committed writes before this
	head    wal.Position // the notes, the state and the last id are as of this
}

// The payload of a checkpoint, in uvarints and fields as in the log:
//
//	| start | applied | its ordinal | head | last id | state: field | count | notes | unlogged: 0 or 1 |
//	note: | batch id | field |
const progressSize = 7*binary.MaxVarintLen64 + 1

type payload struct {
	progress
	lastID kv.Version
	state  []byte
	notes  map[kv.Version][]byte

	unlogged bool // it holds an action that the checkpoint before and the log may both lack
}

func (p payload) encode() []byte {
	var b []byte
	for _, n := range []uint64{uint64(p.start), uint64(p.applied.at), uint64(p.applied.ordinal), uint64(p.head), uint64(p.lastID)} {
		b = binary.AppendUvarint(b, n)
	}
	b = binary.AppendUvarint(appendField(b, p.state), uint64(len(p.notes)))
	for _, id := range slices.Sorted(maps.Keys(p.notes)) {
		b = appendField(binary.AppendUvarint(b, uint64(id)), p.notes[id])
	}
	if p.unlogged {
		return append(b, 1)
	}
	return append(b, 0)
}

// decodePayload takes no bytes for the payload of a new store.
func decodePayload(b []byte) (p payload, ok bool) {
	if len(b) == 0 {
		return p, true
	}
	d := decoder{rest: b}
	p.start = wal.Position(d.uvarint())
	p.applied = point{wal.Position(d.uvarint()), int(d.number())}
	p.head, p.lastID, p.state = wal.Position(d.uvarint()), d.id(), d.field()
	p.notes = map[kv.Version][]byte{}
	for range d.count(2) {
		id := d.id()
		p.notes[id] = d.field()
	}
	p.unlogged = d.uvarint() == 1
	return p, d.done() && p.start <= p.applied.at && p.applied.at <= p.head
}

// applied returns how far write-back has come. The caller holds mu.
func (s *Store) applied() point {
	if len(s.queue) > 0 {
		return s.queue[0].point
	}
	return point{at: s.head}
}

// progress returns what a checkpoint would hold now. The caller holds mu.
func (s *Store) progress() progress {
	p := progress{start: s.oldestPrepared(), applied: s.applied(), head: max(s.head, s.recovered.head)}
	for i := range s.queue {
		p.start = min(p.start, s.queue[i].source)
	}
	return p
}

// takeCheckpoints writes the same checkpoint n times. Two leave nothing that
// only an earlier one needs, in the log or in cell storage.
func (s *Store) takeCheckpoints(n int) error { return s.save(s.payload(), n) }

func (s *Store) payload() payload {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return payload{progress: s.progress(), lastID: s.lastID, state: s.state, notes: maps.Clone(s.notes)}
}

func (s *Store) save(p payload, n int) error {
	// A checkpoint must not outlive a record whose effect it holds.
	if err := s.log.Sync(p.head); err != nil {
		return err
	}
	encoded := p.encode()
	for range n {
		if err := s.cells.Checkpoint(uint64(p.start), encoded); err != nil {
			return err
		}
	}
	s.saved = p.progress
	s.mu.Lock()
	s.logStart = wal.Position(s.cells.OlderMark())
	s.mu.Unlock()
	if s.opts.KeepLog {
		return nil
	}
	return s.log.Free(s.logStart)
}

// checkpoint takes n checkpoints, but first restores the room that the cleaner
// relies on, which checkpoints alone would otherwise use up.
func (s *Store) checkpoint(n int) error {
	for s.room() < 0 {
		if err := s.makeRoom(); err != nil {
			return err
		}
	}
	s.futile = 0
	return s.takeCheckpoints(n)
}

// flush puts all that is committed now in both checkpoints.
func (s *Store) flush() error {
	if err := s.drain(); err != nil {
		return err
	}
	s.mu.RLock()
	now := s.progress()
	s.mu.RUnlock()
	if waiting, _ := s.cells.Retired(); waiting == 0 && now == s.saved && now.start == s.logStart {
		return nil
	}
	return s.checkpoint(2)
}

// Checkpoint writes back all that is committed now, and puts it in both
// checkpoints. The store does so by itself as needed.
func (s *Store) Checkpoint() error { return s.work(s.flush) }

// ClearLog takes a checkpoint and then drops the log, even under Options.KeepLog.
// It keeps only the files that prepared batches need.
func (s *Store) ClearLog() error { return s.work(s.clearLog) }

func (s *Store) clearLog() error {
	// A large batch reserves far more than it comes to use. The log's reserve could
	// not hold that, and so could not become the next file.
	s.logMu.Lock()
	s.log.Unreserve(s.outcomes)
	s.logMu.Unlock()
	if err := s.log.Rotate(); err != nil && (errors.Is(err, wal.ErrFailed) || !errors.Is(err, disk.ErrNoSpace)) {
		return err
	}
	if err := s.flush(); err != nil {
		return err
	}
	return s.log.Free(s.logStart)
}
