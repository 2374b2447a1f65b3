package wal

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/tpckv/tpckv/disk"
)

// Replay calls fn for each record from the one at from to the head as it is at
// the call, and stops at fn's first error. Fn may keep the record's bytes, and
// may call the log. From must be the start of a record, or the head.
func (l *Log) Replay(from Position, fn func(at, end Position, record []byte) error) error {
	l.mu.Lock()
	bases, written, head, err := l.bases, l.written, l.head, l.readable()
	l.mu.Unlock()
	switch {
	case err != nil:
		return err
	case from < bases[0]:
		return errFreed(from, bases[0])
	case from > head:
		return errPastHead(from, head)
	}
	var stop error
	for i := fileOf(bases, from); from < written; i++ {
		to := written
		if i+1 < len(bases) {
			to = bases[i+1]
		}
		flaws, err := l.dir.walk(bases[i], from, to, func(r Record) error {
			stop = fn(r.At, r.End, r.Data)
			return stop
		})
		l.noteFlaws(flaws)
		if stop != nil {
			return stop
		}
		if err != nil {
			return l.unlessFreed(from, err)
		}
		from = to
	}
	return l.replayBuffered(from, head, fn)
}

func (l *Log) replayBuffered(at, head Position, fn func(at, end Position, record []byte) error) error {
	for at < head {
		data, err := l.Read(at)
		if err != nil {
			return err
		}
		end := at + Overhead + Position(len(data))
		if err := fn(at, end, data); err != nil {
			return err
		}
		at = end
	}
	return nil
}

// unlessFreed returns err, unless a Free that overtook the read explains it.
func (l *Log) unlessFreed(at Position, err error) error {
	if tail := l.Tail(); at < tail {
		return errFreed(at, tail)
	}
	return err
}

// Read returns a copy of the record that starts at at, synced or not. On the
// disk, a position where no record starts cannot be told from damage.
func (l *Log) Read(at Position) ([]byte, error) {
	l.mu.Lock()
	err := l.checkHolds(at)
	if err != nil || at >= l.written {
		defer l.mu.Unlock()
		if err != nil {
			return nil, err
		}
		return l.readBuffered(at)
	}
	base, active := l.bases[fileOf(l.bases, at)], l.active
	l.mu.Unlock()

	if base == active.base {
		// A rotation may close the file under us.
		if data, err := l.dir.readRecord(active.file, base, at); !errors.Is(err, fs.ErrClosed) {
			return data, err
		}
	}
	file, err := l.dir.open(base, disk.ReadOnly)
	if err != nil {
		return nil, l.unlessFreed(at, err)
	}
	defer file.Close()
	return l.dir.readRecord(file, base, at)
}

func (l *Log) checkHolds(at Position) error {
	switch err := l.readable(); {
	case err != nil:
		return err
	case at < l.bases[0]:
		return errFreed(at, l.bases[0])
	case at >= l.head:
		return errPastHead(at, l.head)
	}
	return nil
}

// readBuffered reads a record that is not yet written. The caller holds mu.
func (l *Log) readBuffered(at Position) ([]byte, error) {
	b, off := l.inFlight, int(at-l.written)
	if off >= len(b) {
		b, off = l.pending, off-len(b)
	}
	b = b[off:]
	h, ok := decodeRecordHeader(b, l.dir.salt, at)
	if !ok || h.size() > Position(len(b)) || !h.covers(b[Overhead:h.size()]) {
		return nil, fmt.Errorf("no log record starts at position %d", at)
	}
	return slices.Clone(b[Overhead:h.size()]), nil
}

// readRecord reads one record, from its parity if need be.
func (d directory) readRecord(file disk.File, base, at Position) ([]byte, error) {
	data, err := d.readIntactRecord(file, base, at)
	if !isDamage(err) && !disk.Unreadable(err) {
		return data, err
	}
	r, err := d.newReader(file, base)
	if err != nil {
		return nil, err
	}
	_, data, ok, err := r.record(at)
	if !ok && err == nil {
		return nil, r.damage(at)
	}
	return data, err
}

// readIntactRecord takes a single read for a record that is small.
func (d directory) readIntactRecord(file disk.File, base, at Position) ([]byte, error) {
	const guess = 512
	b := make([]byte, guess)
	if err := readPadded(file, b, offsetIn(base, at)); err != nil {
		return nil, err
	}
	h, ok := decodeRecordHeader(b, d.salt, at)
	if !ok {
		return nil, badRecord(d.file(base), base, at)
	}
	data := b[Overhead:min(h.size(), guess)]
	if h.size() > guess {
		data = make([]byte, h.length)
		n := copy(data, b[Overhead:])
		if err := readPadded(file, data[n:], offsetIn(base, at+guess)); err != nil {
			return nil, err
		}
	}
	if !h.covers(data) {
		return nil, badRecord(d.file(base), base, at)
	}
	return data, nil
}
