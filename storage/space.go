package storage

import (
	"fmt"

	"github.com/tpckv/tpckv/wal"
)

// This file finds room for the log: within its limit, and on a full disk.

// cushion returns the log that a record must leave unused. On a disk that fills
// up, writes stop first, then batches that change nothing, and then deletes.
// Records without actions come last: a slave must log its state before it can
// hear the outcome of a prepared batch, which holds the log until then.
//
// Only writes leave more than a small part of the log's reserve, which may be
// all the log that a full disk allows.
func (s *Store) cushion(r *record) int64 {
	fileSize := s.opts.Geometry.LogFileSize
	unit := wal.ReserveSize(fileSize) / 32
	switch {
	case r.kind != RecordPrepare && r.kind != RecordCommit:
		return 0
	case r.hasWrite(WriteKind.shrinks):
		return unit
	case !r.hasWrite(WriteKind.known):
		return 2 * unit
	}
	return 2*unit + fileSize/16
}

func (k WriteKind) shrinks() bool { return k == WriteDelete || k == WriteTruncate }

func (r *record) hasWrite(match func(WriteKind) bool) bool {
	for _, a := range r.actions {
		for i := range a.writes {
			if match(a.writes[i].kind) {
				return true
			}
		}
	}
	return false
}

// explainFull adds ErrLogHeld to the refusal of a delete if a prepared batch
// keeps the log from being freed. Otherwise the caller would give up on a delete
// that fits as soon as that batch is resolved.
func (s *Store) explainFull(r *record, full error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if len(s.prepared) > 0 && r.hasWrite(WriteKind.shrinks) {
		return fmt.Errorf("%w: %w", ErrLogHeld, full)
	}
	return full
}

// freeLog takes one step towards room for a record of size bytes.
func (s *Store) freeLog(size int64) error {
	s.mu.RLock()
	queued := len(s.queue)
	fits, wouldFit := s.fitsLog(s.logStart, size), s.fitsLog(s.progress().start, size)
	s.mu.RUnlock()
	if !fits && wouldFit {
		return s.checkpoint(2)
	}
	if queued == 0 || fits && queued < maxQueue {
		return nil
	}
	if worked, err := s.step(pressing); worked || err != nil {
		return err
	}
	return s.writeBack()
}

// giveBackDisk finds disk for the log. The log begins a new file, and then can
// drop its old ones. The file takes the ballast's space, or else the log's reserve.
func (s *Store) giveBackDisk() error {
	if err := s.drain(); err != nil && !isFull(err) {
		return err
	}
	if err := s.dropBallast(); err != nil {
		return err
	}
	s.mu.RLock()
	needed := s.oldestPrepared()
	s.mu.RUnlock()
	if s.opts.KeepLog || needed == s.log.Tail() {
		return nil
	}
	// If the reserve is in use, no new file can begin until the first round has
	// freed an old one. Otherwise the second round finds nothing to do.
	err := s.clearLog()
	if err == nil {
		err = s.clearLog()
	}
	if isFull(err) {
		return nil // what was given back may be enough
	}
	return err
}

func (s *Store) dropBallast() error {
	goal := s.cells.Usage().Allocated - s.opts.ballast()
	for u := s.cells.Usage(); u.Surplus && u.Allocated > goal; u = s.cells.Usage() {
		trimmed, err := s.cells.Trim(true)
		if err == nil && !trimmed && !s.reclaim() {
			err = s.compact(ErrFull)
		}
		if isFull(err) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// dropOldLog frees the log's disk for cell storage, if there is enough to gain.
func (s *Store) dropOldLog() error {
	fileSize := s.opts.Geometry.LogFileSize
	if s.surplusLog() > fileSize/8 {
		if err := s.checkpoint(2); err != nil {
			return err
		}
	}
	unneeded := int64(s.logStart) - int64(s.log.Tail())
	if s.opts.KeepLog || unneeded <= wal.ReserveSize(fileSize) {
		return nil
	}
	// The newest file goes only when another has begun. If no write fits, the log
	// would never get that far, even after everything has been deleted.
	return s.clearLog()
}
