package storage

import (
	"errors"
	"io/fs"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/wal"
)

// A ScrubPosition says where a pass of [Store.Scrub] goes on. It is zero at the
// beginning of a pass and after its end, and is never negative.
type ScrubPosition int64

// The pass goes through the checkpoints, at 0, then each segment, then the log.
const (
	firstSegment ScrubPosition = 1
	firstRecord  ScrubPosition = 1 << 32
)

// A ScrubStep is what one call of [Store.Scrub] has done.
type ScrubStep struct {
	Next  ScrubPosition
	Bytes int64 // about how many it read
	// Faults have cost no value so far. Those with Repaired set are gone from the
	// disk, and the store gets rid of the other Repairable ones as soon as it can.
	Faults []Fault
}

// Scrub reads from the disk a bounded part of all that [Open] needs: the
// superblock, the checkpoints, the summaries, the table and the log. What is
// damaged it writes again from memory. It does not read values.
//
// Unless the store is manual, it does this by itself: see Options.ScrubRate.
func (s *Store) Scrub(from ScrubPosition) (step ScrubStep, err error) {
	err = s.work(func() error {
		step, err = s.scrub(from)
		return err
	})
	return step, err
}

func (s *Store) scrub(from ScrubPosition) (step ScrubStep, err error) {
	switch n := int(from - firstSegment); {
	case from < firstSegment:
		s.repair.noRoom = false
		step.Next, err = firstSegment, s.cells.ScrubCheckpoints()
	case from >= firstRecord:
		step, err = s.scrubLog(wal.Position(from - firstRecord))
	case n < s.cells.Segments():
		step.Next = from + 1
		step.Bytes, err = s.cells.ScrubSegment(n)
	default:
		step.Next = firstRecord
	}
	if err == nil {
		err = s.repairFound(&step)
	}
	if err == nil && from < firstSegment {
		step.Faults = append(step.Faults, s.removedFiles()...)
	}
	return step, err
}

// removedFiles reports the files that the store has open and the next Open would
// not find. Their bytes can be read only until the store is closed.
func (s *Store) removedFiles() (faults []Fault) {
	for _, path := range []string{cellsPath(s.dir), controlPath(s.dir)} {
		file, err := s.opts.FS.Open(path, disk.ReadOnly)
		if err == nil {
			_ = file.Close() // nothing was written
		} else if errors.Is(err, fs.ErrNotExist) {
			s.opts.Log.Error("a file of the store has been removed; take a backup before the store is closed", "file", path)
			faults = append(faults, Fault{File: path, Reason: "the file has been removed"})
		}
	}
	return faults
}

// repairFound adds the damage that cell storage has met to that of the log in
// step, and repairs and reports it all.
func (s *Store) repairFound(step *ScrubStep) error {
	faults := s.cells.TakeFaults()
	if len(faults) == 0 && len(step.Faults) == 0 {
		return nil
	}
	if err := s.repairNow(); err != nil {
		return err
	}
	s.cells.TakeFaults() // the repair has met the same again
	for i, f := range step.Faults {
		step.Faults[i].Repaired = !s.repair.logDamaged || f.File == controlPath(s.dir)
	}
	for _, d := range faults {
		fault := harmless(d)
		fault.Repaired = !s.cells.IsFlawed(d.Offset)
		step.Faults = append(step.Faults, fault)
	}
	for _, f := range step.Faults {
		s.logFault(f)
	}
	return nil
}

func (s *Store) scrubLog(from wal.Position) (step ScrubStep, err error) {
	if from == 0 { // a pass that followed a busy log's head would never end
		s.scrubEnd = s.log.Head()
	}
	next, found, err := s.log.Verify(from)
	if next > 0 && next <= s.scrubEnd {
		step.Next, step.Bytes = firstRecord+ScrubPosition(next), int64(next-max(from, s.log.Tail()))
	}
	for _, d := range found {
		step.Faults = append(step.Faults, harmless(fromLog(d)))
		if d.File != controlPath(s.dir) {
			s.noteLogFlaw()
		}
	}
	return step, err
}

func (s *Store) logFault(f Fault) {
	s.faultsFound.Add(1)
	message := "found damage, which has cost no value; it is repaired as soon as it can be"
	if f.Repaired {
		message = "repaired damage, which has cost no value; if more follows, replace the disk"
	}
	s.opts.Log.Warn(message, "file", f.File, "offset", f.Offset, "reason", f.Reason)
}

// A scrubPace spreads the worker's scrub over time.
type scrubPace struct {
	next ScrubPosition
	due  time.Time
}

// tick does the worker's tasks that go by the clock.
func (s *Store) tick(scrub *scrubPace) error {
	if err := s.checked(s.log.Protect()); err != nil {
		return err
	}
	return s.scrubIfDue(scrub)
}

// scrubIfDue takes the next steps of the worker's scrub, for up to one tick's
// worth of bytes.
func (s *Store) scrubIfDue(p *scrubPace) error {
	const leastStep = 16 << 10 // so that free segments do not go by in no time
	rate := s.opts.ScrubRate
	for began := time.Now(); rate > 0 && p.due.Before(began.Add(tickInterval)); {
		step, err := s.Scrub(p.next)
		if err != nil {
			return err
		}
		if p.due.Before(began) {
			p.due = began
		}
		p.next, p.due = step.Next, p.due.Add(time.Duration(max(step.Bytes, leastStep))*time.Second/time.Duration(rate))
		if step.Next == 0 {
			p.due = time.Now().Add(max(s.opts.ScrubPause, tickInterval))
		}
	}
	return nil
}

// harmless returns the fault for damage that has cost no value.
func harmless(d *segment.Damage) Fault {
	return Fault{File: d.File, Offset: d.Offset, Reason: d.Reason, Repairable: true}
}

// ignoreFull is for work that a later step tries again.
func ignoreFull(err error) error {
	if errors.Is(err, ErrFull) {
		return nil
	}
	return err
}
