package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/wal"
)

// A Fault is damage that [Check] found.
type Fault struct {
	File   string // on the disk
	Offset int64
	Reason string
	Name   string // of the one file that it costs, if OneFile
	// OneFile says that the store works, and that replacing or deleting Name mends it.
	OneFile bool
	// Repairable says that it costs nothing: the store opens with all its files,
	// and repairs the place by itself.
	Repairable bool
	// Repaired says that [Store.Scrub] has done so.
	Repaired bool
}

func (f Fault) String() string {
	text := (&DamageError{File: f.File, Offset: f.Offset, Reason: f.Reason}).Error()
	if f.OneFile {
		text += fmt.Sprintf(" (file %.100q)", f.Name)
	}
	return text
}

// A Report is what [Check] found. The store is sound if it has no faults.
type Report struct {
	Faults     []Fault
	Files      int // committed
	Cells      int // live at the checkpoint
	LogRecords int
	Prepared   int   // batches
	TornBytes  int64 // that a crash left after the log's end, which is no fault
	// Interrupted has the checkpoint slot or the copy of the log's control state
	// that a crash left half written. That is no fault: its twin serves, and
	// Open writes it again.
	Interrupted []Fault
}

// Err returns nil for a sound store, and else an [ErrDamaged] that lists the faults.
func (r Report) Err() error {
	var errs []error
	for _, f := range r.Faults {
		var err error = &DamageError{File: f.File, Offset: f.Offset, Reason: f.Reason}
		if f.OneFile {
			err = about(f.Name, err)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// note records damage, and returns any other error.
func (r *Report) note(err error, f *file) error {
	d, ok := errors.AsType[*DamageError](asDamage(err))
	if !ok {
		return err
	}
	fault := Fault{File: d.File, Offset: d.Offset, Reason: d.Reason}
	if f != nil {
		fault.Name, fault.OneFile = f.name(), true
	}
	r.add(fault)
	return nil
}

// add leaves out a fault that has been met before by another way.
func (r *Report) add(fault Fault) {
	recent := r.Faults
	if fault.OneFile { // there may be very many of these, and they come together
		recent = recent[max(0, len(recent)-4):]
	}
	if !slices.ContainsFunc(recent, func(f Fault) bool { return f.File == fault.File && f.Offset == fault.Offset && f.Name == fault.Name }) {
		r.Faults = append(r.Faults, fault)
	}
}

// Check verifies every structure and checksum that the store in dir relies on,
// and changes nothing. The store must not be open. Damage goes in the report,
// and the error is for a check that could not be made.
func Check(dir string, opts Options) (Report, error) {
	var r Report
	opts.ReadOnly = true
	s, err := lockStore(dir, opts)
	if err != nil {
		return r, err
	}
	err = r.note(r.checkStore(s), nil)
	var needed wal.Position
	if s.cells != nil {
		needed = wal.Position(s.cells.Mark())
		for _, d := range s.cells.TakeFaults() {
			r.add(harmless(d))
		}
	}
	if err == nil {
		err = r.checkLog(s, needed)
	}
	return r, errors.Join(err, s.release())
}

// checkLog reads every record, of which the store needs those from a position on.
func (r *Report) checkLog(s *Store, needed wal.Position) error {
	found, err := wal.Salvage(s.opts.FS, logDir(s.dir), needed, func(record wal.Record) error {
		r.LogRecords++
		if decodeRecord(record.Data) == nil {
			r.add(Fault{File: record.File, Offset: record.Offset, Reason: "a record cannot be decoded"})
		}
		return nil
	}, func(gap wal.Gap) error {
		fault := harmless(fromLog(gap.Damage))
		fault.Repairable = gap.To <= needed
		r.add(fault)
		return nil
	})
	r.TornBytes = found.Torn
	if d := found.ControlDamage; found.ControlTorn {
		r.Interrupted = append(r.Interrupted, Fault{File: d.File, Offset: d.Offset, Reason: "a copy of the log's control state is half written"})
	} else if d != nil {
		r.add(harmless(fromLog(d)))
	}
	for _, d := range found.Flaws {
		r.add(harmless(fromLog(d)))
	}
	if errors.Is(err, fs.ErrNotExist) { // opening has said whether that is a loss
		return nil
	}
	return err
}

func (r *Report) checkStore(s *Store) error {
	err := s.openFiles()
	if s.cells != nil {
		for _, d := range s.cells.Torn() {
			r.Interrupted = append(r.Interrupted, Fault{File: d.File, Offset: d.Offset, Reason: d.Reason})
		}
	}
	if err != nil && (s.cells == nil || r.note(err, nil) != nil) {
		return err
	}
	// Cell storage can be checked without the log.
	if err := s.loadCells(); err != nil {
		return err
	}
	for n := range s.cells.Segments() {
		if _, err := s.cells.ScrubSegment(n); err != nil {
			return err
		}
	}
	if err := r.checkCells(s); err != nil || s.log == nil {
		return err
	}
	err = s.replay()
	r.Files, r.Prepared = s.files.count, len(s.prepared)
	return err
}

// A cellSet is a bitmap of cell ids.
type cellSet []uint64

// add reports whether id was there already.
func (c *cellSet) add(id segment.ID) bool {
	for int(id/64) >= len(*c) {
		*c = append(*c, 0)
	}
	had := (*c)[id/64]&(1<<(id%64)) != 0
	(*c)[id/64] |= 1 << (id % 64)
	return had
}

// checkCells reads every cell, and sees that exactly one file has each.
func (r *Report) checkCells(s *Store) (err error) {
	var reached cellSet
	whole := true
	s.files.ascend("", func(f *file) bool {
		stored := f.storedBase()
		err = s.trees.Walk(stored, func(id segment.ID, level int, offset int64) error {
			if reached.add(id) {
				return s.cells.Blame(id, "two pointers lead to one cell")
			}
			return r.note(s.trees.Verify(stored, id, level, offset), f)
		})
		whole = whole && err == nil
		err = r.note(err, f)
		return err == nil
	})
	if err != nil {
		return err
	}
	return s.cells.Scan(func(id segment.ID, _ []byte) error {
		r.Cells++
		// Blocks under a damaged pointer cannot be reached, and are no further fault.
		if !reached.add(id) && whole {
			return r.note(s.cells.Blame(id, "a live cell belongs to no file"), nil)
		}
		return nil
	})
}
