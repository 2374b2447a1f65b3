package storage

import (
	"errors"
	"time"

	"github.com/tpckv/tpckv/storage/internal/segment"
)

const (
	// retiredBatch cleaned segments are worth checkpoints of their own.
	retiredBatch = 16
	// tickInterval is how long the log's newest records may go without parity.
	tickInterval = 100 * time.Millisecond
	// tidyTicks is how often the work is done that nothing presses for.
	tidyTicks = 5
)

// An effort says how much background work is worth doing.
type effort int

const (
	pressing effort = iota // what has passed its threshold
	tidying                // also what gives space back
	thorough               // also the write-back of a small backlog
)

func isFull(err error) bool { return errors.Is(err, ErrFull) }

// Step does one bounded piece of background work: write-back, a checkpoint,
// cleaning, or giving space back. It reports whether there was any to do.
// Unless the store is manual, a goroutine of its own sees to this.
func (s *Store) Step() (worked bool, err error) {
	if s.opts.ReadOnly {
		return false, nil
	}
	return s.stepWith(thorough)
}

func (s *Store) stepWith(e effort) (worked bool, err error) {
	err = s.work(func() (err error) {
		worked, err = s.step(e)
		return err
	})
	if isFull(err) { // writers are told, and a later step tries again
		return false, nil
	}
	return worked && err == nil, err
}

// work runs fn as the one goroutine that does background work.
func (s *Store) work(fn func() error) error {
	s.stepMu.Lock()
	defer s.stepMu.Unlock()
	if err := s.writable(); err != nil {
		return err
	}
	return s.checked(fn())
}

// step does the most pressing work. The cleaner comes before write-back, so that
// writers who outrun it are slowed instead of filling the disk.
func (s *Store) step(e effort) (bool, error) {
	if worked, err := s.log.Step(); worked || err != nil {
		return worked, err
	}
	if s.upgradeWanted.Load() && s.cells.Format() < segment.NewestFormat {
		return true, s.cells.Upgrade()
	}
	s.reclaim()
	g := &s.opts.Geometry
	s.mu.RLock()
	applied, backlog, queued := s.applied(), s.backlog, len(s.queue)
	s.mu.RUnlock()
	retired, _ := s.cells.Retired()
	switch {
	case retired >= retiredBatch:
		return true, s.takeCheckpoints(2)
	case int64(applied.at-s.saved.applied.at) >= g.CheckpointBytes:
		if err := s.checkpoint(1); !isFull(err) {
			return true, err
		}
	}
	if worked, err := s.repairStep(); worked || err != nil {
		return worked, err
	}
	if cleaned, err := s.cells.Clean(false); cleaned || err != nil {
		return cleaned, err
	}
	if queued > 0 && (e == thorough || backlog >= g.WriteBackBytes || queued >= maxQueue/4) {
		return true, s.writeBack()
	}
	if e == pressing {
		return false, nil
	}
	return s.tidy(retired)
}

// tidy goes on with an upgrade, and gives back the space of cleaned segments and
// of old log files.
func (s *Store) tidy(retired int) (bool, error) {
	if worked, err := s.upgradeStep(); worked || err != nil {
		return worked, err
	}
	switch {
	case retired > 0:
		return true, s.takeCheckpoints(2)
	case s.surplusLog() >= s.opts.Geometry.LogFileSize:
		return true, s.checkpoint(1)
	}
	trimmed, err := s.cells.Trim(false)
	if trimmed || err != nil {
		s.repair.noRoom = false
		return trimmed, err
	}
	if err := s.log.Protect(); err != nil {
		return false, err
	}
	return false, s.measureDisk()
}

// surplusLog returns how much of the log only the checkpoints still need.
func (s *Store) surplusLog() int64 {
	if s.opts.KeepLog {
		return 0
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	return int64(s.progress().start - s.logStart)
}

func (s *Store) wakeWorker() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// runWorker does background work until the store closes or fails.
func (s *Store) runWorker() {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	var scrub scrubPace
	ticks := 0
	for e := thorough; ; {
		worked, err := s.stepWith(e)
		if err != nil {
			return // the next writer gets it
		}
		if worked {
			select {
			case <-s.wake:
				e = pressing
			case <-ticker.C: // cleaning can keep it busy for minutes
				if s.tick(&scrub) != nil {
					return
				}
			default:
				e = min(e, tidying)
			}
			continue
		}
		select {
		case <-s.halted:
			return
		case <-s.wake:
			e = pressing
		case <-ticker.C:
			if s.tick(&scrub) != nil {
				return
			}
			ticks++
			e = pressing
			if ticks%tidyTicks == 0 {
				e = thorough
			}
		}
	}
}
