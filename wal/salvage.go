package wal

import (
	"errors"
	"math"
	"slices"

	"github.com/tpckv/tpckv/disk"
)

// EndOfLog is the end of a [Gap] in which any number of records may be lost.
const EndOfLog Position = math.MaxInt64

// A Gap is a stretch of a log whose records are lost.
type Gap struct {
	From, To Position
	Damage   *DamageError
}

// Findings are what [Salvage] learned about a log as a whole.
type Findings struct {
	Summary
	// ControlLost is set if both copies of the control state are bad. The newest
	// files could then be missing unnoticed.
	ControlLost *DamageError
	// Flaws are damage that cost no record, or none that is needed.
	Flaws []*DamageError
}

// Salvage is [Scan] that goes on past damage. It calls record for each record
// that is whole and gap for each stretch that is lost, in the order of the log.
// The log must not be open.
//
// The caller may know that the log reached a position, and needs it from there.
func Salvage(fsys disk.FS, dir string, needed Position, record func(Record) error, gap func(Gap) error) (Findings, error) {
	s := salvager{dir: directory{fs: fsys, path: dir}, needed: needed, record: record, gap: gap}
	bases, err := s.survey()
	for i := 0; i < len(bases) && err == nil; i++ {
		end := EndOfLog
		if i+1 < len(bases) {
			end = bases[i+1]
		}
		err = s.salvageFile(bases[i], end)
	}
	return s.Findings, err
}

type salvager struct {
	Findings
	dir     directory
	control state
	needed  Position
	record  func(Record) error
	gap     func(Gap) error
}

// survey returns the files that the log should have, as far as that is known.
func (s *salvager) survey() ([]Position, error) {
	bases, _, err := s.dir.list()
	if err != nil {
		return nil, err
	}
	file, err := s.dir.openControl(disk.ReadOnly)
	var c controlCopy
	if err == nil {
		c, err = readControl(file, s.dir.join(controlName))
		err = errors.Join(err, file.Close())
	}
	damage, lost := asDamage(err)
	switch {
	case lost && len(bases) == 0:
		return nil, s.gap(Gap{0, EndOfLog, damage})
	case lost:
		s.Tail, s.Head, s.Files, s.ControlLost = bases[0], bases[0], len(bases), damage
		return bases, s.findSalt(bases)
	case err != nil || len(bases) == 0 && c.run == 0:
		return nil, err
	}
	s.Summary, s.control, s.dir.salt = c.summary(), c.state, c.salt
	bases = slices.DeleteFunc(bases, func(base Position) bool { return base < c.tail })
	s.Files = len(bases)
	bases = append(bases, c.tail, max(c.tail, c.newest))
	slices.Sort(bases)
	return slices.Compact(bases), nil
}

// findSalt takes the salt from the label of any file.
func (s *salvager) findSalt(bases []Position) error {
	for _, base := range bases {
		r, err := s.dir.openReader(base)
		if err != nil {
			return err
		}
		b := make([]byte, labelSize)
		if err := errors.Join(r.read(b, 0), r.file.Close()); err != nil {
			return err
		}
		if h, err := decodeFileHeader(b, r.path); err == nil {
			s.dir.salt = h.salt
			break
		}
	}
	return nil
}

func (s *salvager) salvageFile(base, end Position) error {
	r, err := s.dir.openReader(base)
	if damage, ok := asDamage(err); ok {
		return s.gap(Gap{base, end, damage})
	} else if err != nil {
		return err
	}
	defer r.file.Close()
	_, err = r.header()
	if damage, ok := asDamage(err); ok {
		s.Flaws = appendNew(s.Flaws, damage)
	} else if err != nil {
		return err
	}
	var stop error
	visit := func(record Record) error {
		s.Head, stop = record.End, s.record(record)
		return stop
	}
	for at := base; at < end; {
		at, err = s.readRun(r, at, end, visit)
		damage, damaged := asDamage(err)
		if !damaged || stop != nil {
			break
		}
		var next Position
		if next, _, err = r.nextRecord(at+1, end); err != nil {
			break
		}
		if err = s.gap(Gap{at, next, damage}); err != nil {
			break
		}
		at = next
	}
	s.Flaws = appendNew(s.Flaws, r.flaws()...)
	return err
}

// readRun visits whole records from at on, and returns where they end.
func (s *salvager) readRun(r *reader, at, end Position, visit func(Record) error) (Position, error) {
	if end != EndOfLog {
		return r.walk(at, end, visit)
	}
	e, err := r.findEnd(s.control, at, s.needed, visit)
	if s.Flaws = appendNew(s.Flaws, e.flaws...); err == nil {
		s.Head, s.Torn = e.head, int64(e.dirty-e.head)
	}
	return e.head, err
}
