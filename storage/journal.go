package storage

import (
	"errors"
	"fmt"
	"sync"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/wal"
)

// maxQueue bounds the memory that small writes take until they are written back.
const maxQueue = 1 << 17

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// errLogBusy means that background work must come before a record.
var errLogBusy = errors.New("the log is full")

// verify checks the pending writes against their checksums.
func (r *record) verify() error {
	for _, a := range r.actions {
		for i := range a.writes {
			if w := &a.writes[i]; w.checksum() != w.sum {
				return about(w.name, fmt.Errorf("its pending version is %w: it fails its checksum", ErrDamaged))
			}
		}
	}
	return nil
}

// logActions logs a record that holds actions, which are those of b if it is not
// nil. It does background work itself while there is no room for the record.
func (s *Store) logActions(r *record, b *Batch) error {
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	*buf = r.encode((*buf)[:0])
	size := int64(len(*buf)) + wal.Overhead
	if limit := min(s.opts.Geometry.LogLimit, wal.MaxRecord); size > limit {
		return fmt.Errorf("%w: a record of %d bytes is over the log's limit of %d", ErrFull, size, limit)
	}
	for tidied := false; ; {
		err := s.append(r, *buf, b)
		switch {
		case errors.Is(err, errLogBusy):
			err = s.work(func() error { return s.freeLog(size) })
		case errors.Is(err, ErrFull) && !tidied:
			tidied, err = true, s.work(s.giveBackDisk)
		case errors.Is(err, ErrFull):
			return s.explainFull(r, err)
		default:
			return err
		}
		if err != nil {
			return err
		}
	}
}

// logSmall logs a record without actions. It never waits for the log's limit,
// since it may be what frees the log.
func (s *Store) logSmall(r *record) error {
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	*buf = r.encode((*buf)[:0])
	if len(*buf) > wal.MaxRecord {
		return invalid("a record of %d bytes is over the limit of %d", len(*buf), wal.MaxRecord)
	}
	if err := s.append(r, *buf, nil); !isFull(err) {
		return err
	}
	if err := s.work(s.giveBackDisk); err != nil {
		return err
	}
	return s.append(r, *buf, nil)
}

// append logs an encoded record and gives it its effect.
func (s *Store) append(r *record, encoded []byte, b *Batch) error {
	s.logMu.Lock()
	defer s.logMu.Unlock()
	size := int64(len(encoded)) + wal.Overhead
	s.mu.Lock()
	promised, err := s.promisedAfter(r), s.begin(r, size)
	need := size + promised + s.cushion(r)
	if need <= s.outcomes { // an outcome that keeps to its promise asks for nothing else
		need = size
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}

	var at, end wal.Position
	err = s.log.Reserve(need)
	if errors.Is(err, disk.ErrNoSpace) && !errors.Is(err, wal.ErrFailed) {
		err = fmt.Errorf("%w: %w", ErrFull, err)
	} else if err == nil {
		at, end, err = s.log.Append(encoded)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		r.setPhase(marked)
		return s.checked(err)
	}
	s.outcomes = promised
	s.takeEffect(r, b, at, end)
	if s.backlog >= s.opts.Geometry.WriteBackBytes || len(s.queue) >= maxQueue/4 || s.crosses(at, end) {
		s.wakeWorker()
	}
	return nil
}

// crosses reports, a few times for each log file, that the log has grown.
func (s *Store) crosses(at, end wal.Position) bool {
	stride := wal.Position(s.opts.Geometry.LogFileSize/8 + 1)
	return at/stride != end/stride
}

// begin checks that a record may be logged now, and keeps others from ending its actions.
func (s *Store) begin(r *record, size int64) error {
	if err := s.writableLocked(); err != nil {
		return err
	}
	if err := s.admit(r); err != nil || r.kind != RecordPrepare && r.kind != RecordCommit {
		return err
	}
	for _, a := range r.actions {
		if a.phase == ended {
			return a.refusal()
		}
	}
	if !s.fitsLog(s.logStart, size) || len(s.queue) >= maxQueue {
		if !s.fitsLog(s.oldestPrepared(), size) {
			return ErrLogHeld
		}
		return errLogBusy
	}
	r.setPhase(logging)
	return nil
}

func (r *record) setPhase(p phase) {
	for _, a := range r.actions {
		a.phase = p
	}
}

// fitsLog reports whether a log that began at start could take size more bytes.
func (s *Store) fitsLog(start wal.Position, size int64) bool {
	return int64(s.head-start)+size <= s.opts.Geometry.LogLimit
}

// oldestPrepared returns how far back prepared batches hold the log.
func (s *Store) oldestPrepared() wal.Position {
	oldest := s.head
	for _, b := range s.prepared {
		oldest = min(oldest, b.at)
	}
	return oldest
}

// outcomeRoom is the log kept for a prepared batch: its outcome with a note, and
// a few small records around that.
func (s *Store) outcomeRoom(actions []*Action, note []byte) int64 {
	return max(int64(len(note)), s.opts.Geometry.ResolveNote) + int64(len(actions)*maxOutcomeSize+4*(maxRecordFields+wal.Overhead))
}

// renewPromises reserves again, after a restart, the log that outcomes need. The
// newest file has that space already, but the log must know to hand it on.
func (s *Store) renewPromises() error {
	if s.outcomes == 0 {
		return nil
	}
	if err := s.log.Reserve(s.outcomes); !errors.Is(err, disk.ErrNoSpace) {
		return err
	}
	return nil
}

// promisedAfter returns the log that outcomes will need once r is logged.
func (s *Store) promisedAfter(r *record) int64 {
	if r.kind == RecordPrepare {
		return s.outcomes + s.outcomeRoom(r.actions, r.note)
	}
	if b := s.prepared[r.batch]; b != nil && r.kind == RecordResolve {
		return s.outcomes - s.outcomeRoom(b.actions, b.note)
	}
	return s.outcomes
}
