package storage

import (
	"errors"
	"slices"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/storage/internal/tree"
	"github.com/tpckv/tpckv/wal"
)

// This file gets rid of damage that has cost nothing so far, by writing what is
// needed somewhere else.

// repairState is what remains to be repaired. stepMu guards it.
type repairState struct {
	logDamaged bool
	// Once the damaged log has been ended, logEnded is set and logEnd is where.
	logEnded bool
	logEnd   wal.Position

	// noRoom puts repairs off until there may be room: looking for it costs writes.
	noRoom bool
}

// repairStep does one piece of that work, and reports whether there was any.
func (s *Store) repairStep() (bool, error) {
	if s.repair.noRoom {
		return false, nil
	}
	if n := s.cells.Flawed(); n >= 0 {
		if rewritten, err := s.rewrite(n); !rewritten || err != nil {
			return true, err
		}
		// Both checkpoints need the segment until they are replaced.
		return true, s.takeCheckpoints(2)
	}
	if !s.repair.logDamaged || s.opts.KeepLog {
		return false, nil
	}
	worked, err := s.dropDamagedLog()
	if isFull(err) || errors.Is(err, disk.ErrNoSpace) && !errors.Is(err, wal.ErrFailed) {
		s.repair.noRoom = true
		return false, nil
	}
	return worked, err
}

// dropDamagedLog ends the newest log file, and frees it and all before it once
// no prepared batch needs them. Memory has all that they hold.
func (s *Store) dropDamagedLog() (worked bool, err error) {
	r := &s.repair
	if !r.logEnded {
		if err := s.log.Rotate(); err != nil {
			return false, err
		}
		r.logEnded, r.logEnd = true, s.log.Head()
	}
	s.mu.RLock()
	held := s.oldestPrepared() < r.logEnd
	s.mu.RUnlock()
	if held {
		return false, nil
	}
	if err := s.flush(); err != nil {
		return false, err
	}
	r.logDamaged = false
	return true, s.log.Free(s.logStart)
}

// repairNow repairs what can be repaired now, up to a bound.
func (s *Store) repairNow() error {
	s.repair.noRoom = false
	for range 4 * retiredBatch {
		s.reclaim()
		if worked, err := s.repairStep(); !worked || err != nil {
			return ignoreFull(err)
		}
	}
	return nil
}

// rewrite empties a segment, or else takes a step towards the room for that.
func (s *Store) rewrite(n int) (rewritten bool, err error) {
	if err = s.cells.Mend(n); !isFull(err) {
		s.futile = 0
		return err == nil, err
	}
	err = s.makeRoom()
	s.repair.noRoom = isFull(err)
	return false, ignoreFull(err)
}

// noteLogFlaw has all of the log that there is now dropped as soon as possible.
func (s *Store) noteLogFlaw() { s.repair.logDamaged, s.repair.logEnded = true, false }

// repairAtOpen gets rid of the damage that opening has worked around, and
// begins any upgrade.
func (s *Store) repairAtOpen() error {
	var step ScrubStep
	for _, d := range s.log.Flaws() {
		step.Faults = append(step.Faults, harmless(fromLog(d)))
		s.noteLogFlaw()
	}
	if err := s.repairFound(&step); err != nil || s.opts.KeepFormat {
		return err
	}
	return s.upgradeAtOpen()
}

// labelsFromMemory is the [segment.Labeler] of a store. It looks at every file,
// and is needed only when a summary is damaged beyond what its parity restores.
func (s *Store) labelsFromMemory(wanted func(segment.ID) bool) (map[segment.ID][]byte, error) {
	s.mu.Lock()
	files, queue := s.files.freeze(), slices.Clone(s.queue)
	s.mu.Unlock()

	labels := map[segment.ID][]byte{}
	var err error
	collect := func(f *file) bool {
		if f = f.stored(); f != nil && err == nil {
			err = s.trees.Labels(tree.File{Inode: f.inode, Size: f.size()}, f.appendLabel, wanted, labels)
		}
		return err == nil
	}
	files.ascend("", collect)
	// Until it is written back, a change leaves the version before it on the disk.
	for _, c := range queue {
		collect(c.made)
		collect(c.dropped)
	}
	return labels, err
}
