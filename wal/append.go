package wal

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"
)

// Append adds one record, the concatenation of parts, and returns where it
// starts and ends. It copies the parts and does no I/O, even during a Sync,
// unless the buffer is full.
func (l *Log) Append(parts ...[]byte) (at, end Position, err error) {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	if length > MaxRecord {
		return 0, 0, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, length, MaxRecord)
	}
	h := recordHeader{length: uint32(length), run: l.run}
	for _, part := range parts {
		h.dataSum = crc32.Update(h.dataSum, castagnoli, part)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.awaitBuffer(Overhead + length); err != nil {
		return 0, 0, err
	}
	at, start := l.head, len(l.pending)
	h.lag = lagBehind(at, l.synced)
	l.growPending(Overhead + length)
	l.pending = l.pending[:start+Overhead]
	h.encode(l.pending[start:], l.dir.salt, at)
	for _, part := range parts {
		l.pending = append(l.pending, part...)
	}
	l.head += h.size()
	return at, l.head, nil
}

// largeBuffers are those that no log keeps. A run of large records reuses them,
// and afterwards the garbage collector takes them.
var largeBuffers sync.Pool

func (l *Log) growPending(n int) {
	if need := len(l.pending) + n; need > max(cap(l.pending), l.opts.BufferSize) {
		if large, _ := largeBuffers.Get().(*[]byte); large != nil && cap(*large) >= need {
			l.pending = append((*large)[:0], l.pending...)
		}
	}
	l.pending = slices.Grow(l.pending, n)
}

// awaitBuffer returns when the buffer can take n more bytes. The caller holds mu.
func (l *Log) awaitBuffer(n int) error {
	for {
		if err := l.writable(); err != nil {
			return err
		}
		if len(l.pending) == 0 || len(l.pending)+n <= l.opts.BufferSize {
			return nil
		}
		if l.writing {
			l.changed.Wait()
		} else if err := l.flush(false); err != nil {
			return err
		}
	}
}

// Sync returns once every record before upTo is durable. One caller at a time
// writes and syncs all that has been appended, for everyone who is waiting.
func (l *Log) Sync(upTo Position) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for {
		switch err := l.writable(); {
		case err != nil:
			return err
		case upTo <= l.synced:
			return nil
		case upTo > l.head:
			return errPastHead(upTo, l.head)
		case !l.writing:
			return l.flush(true)
		}
		l.changed.Wait()
	}
}

// flush makes the caller the writer, writes the pending records and, if asked,
// syncs. The caller holds mu, which is released meanwhile, and nobody is writing.
func (l *Log) flush(durably bool) error {
	batch := l.pending
	l.writing, l.inFlight, l.pending, l.idle = true, batch, l.idle, nil
	l.changed.Broadcast()
	l.mu.Unlock()

	err := l.writeInFlight()
	if err == nil && durably {
		err = l.syncActive()
	}
	if err != nil {
		err = l.fail(err)
	}

	l.mu.Lock()
	if cap(batch)/2 <= l.opts.BufferSize {
		l.idle = batch[:0]
	} else if err == nil {
		largeBuffers.Put(new(batch))
	}
	l.writing, l.inFlight = false, nil
	l.changed.Broadcast()
	return err
}

// writeInFlight writes the batch, going on to a new file whenever one is full.
// On a disk with no space for a new file, the rest goes in the old one.
func (l *Log) writeInFlight() error {
	for len(l.inFlight) > 0 {
		n := l.fitting()
		if n == 0 {
			err := l.rotate()
			if err == nil {
				continue
			}
			if !errors.Is(err, errNoNewFile) {
				return err
			}
			n = len(l.inFlight)
		}
		if err := l.write(n); err != nil {
			return err
		}
	}
	return nil
}

// fitting returns the size of the records in flight that fit in the active
// file. Any record fits in an empty file.
func (l *Log) fitting() int {
	left := l.active.size - l.active.offset(l.written)
	if int64(len(l.inFlight)) <= left {
		return len(l.inFlight)
	}
	for n := 0; ; {
		next := n + int(parseRecordHeader(l.inFlight[n:]).size())
		switch {
		case int64(next) <= left:
			n = next
		case n == 0 && l.written == l.active.base:
			return next
		default:
			return n
		}
	}
}

// write writes the first n bytes in flight. They are whole records, so a
// process that is killed between two calls leaves no torn tail.
func (l *Log) write(n int) error {
	off := l.active.offset(l.written)
	l.spaceMu.Lock()
	err := l.growActive(off + int64(n))
	l.spaceMu.Unlock()
	if err != nil {
		return err
	}
	if err := l.stamp(l.inFlight[:n]); err != nil {
		return err
	}
	if err := l.active.write(l.inFlight[:n], off); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.written += Position(n)
	l.inFlight = l.inFlight[n:]
	return nil
}

// stamp brings the lag of records about to be written up to date, so that each
// write vouches for the sync during which it was appended.
func (l *Log) stamp(records []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for at := l.written; len(records) > 0; {
		h := parseRecordHeader(records)
		if lag := lagBehind(at, l.synced); lag != h.lag {
			h.lag = lag
			h.encode(records, l.dir.salt, at)
		}
		at, records = at+h.size(), records[h.size():]
	}
	return l.failure
}

// syncActive syncs what has been written. Only the writer calls it.
func (l *Log) syncActive() error {
	if l.synced == l.written {
		return nil
	}
	if err := l.active.file.Sync(); err != nil {
		return err
	}
	// The label cannot show that a file which has outgrown it is cut short.
	if a := l.active; a.made > 0 && a.offset(l.written) > a.made {
		if err := l.control.noteSynced(l.written); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.perSync += (int64(l.written-l.synced) - l.perSync) / 8
	l.synced = l.written
	l.changed.Broadcast()
	return nil
}
