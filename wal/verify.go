package wal

import (
	"errors"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/sector"
)

// verifyStep is about how many bytes one call of Verify reads.
const verifyStep = 1 << 20

var errEnough = errors.New("enough has been read")

// Verify reads from the disk some of what [Open] and [Log.Replay] would need,
// starting at the record at from. It returns where to go on, which is 0 at the
// end of what is synced. A pass begins at 0.
//
// It returns the damage that it finds, even if parity makes up for it. Damage to
// the control file is repaired at once. Damage to a log file stays until the
// caller can do without its records, and calls Rotate and Free.
func (l *Log) Verify(from Position) (next Position, found []*DamageError, err error) {
	l.freeMu.Lock()
	defer l.freeMu.Unlock()
	l.mu.Lock()
	bases, synced, err := l.bases, l.synced, l.writable()
	l.mu.Unlock()
	if err != nil {
		return 0, nil, err
	}
	if from == 0 {
		damage, err := l.control.verify(l.dir.join(controlName))
		if err != nil {
			return 0, nil, l.fail(err)
		} else if damage != nil {
			found = append(found, damage)
		}
	}
	from = min(max(from, bases[0]), synced)
	i, to := fileOf(bases, from), synced
	if i+1 < len(bases) {
		to = bases[i+1]
	}
	next, flaws, err := l.dir.verifyFile(bases[i], from, to)
	if outOfDescriptors(err) {
		return 0, found, nil // the next pass reads the rest
	}
	if len(flaws) > 0 {
		l.mu.Lock()
		l.active.flawed = l.active.flawed || l.active.base == bases[i]
		l.mu.Unlock()
	}
	if next == synced && i+1 == len(bases) {
		next = 0
		// The parity may have been damaged too.
		l.protector.mu.Lock()
		l.protector.restart(bases, bases[0], synced)
		l.protector.mu.Unlock()
	}
	return next, append(found, flaws...), err
}

// verifyFile checks the first records from from to to, and the label before them.
func (d directory) verifyFile(base, from, to Position) (next Position, flaws []*DamageError, err error) {
	note := func(err error) error {
		if damage, ok := asDamage(err); ok {
			flaws, next = append(flaws, damage), to
			return nil
		}
		return err
	}
	r, err := d.openReader(base)
	if err != nil {
		err = note(err)
		return next, flaws, err
	}
	defer r.file.Close()
	disk.DropCache(r.file, max(offsetIn(base, from)-labelSize, 0), verifyStep)
	h, err := r.header()
	if err == nil && r.size < h.size {
		err = r.cutShort(h)
	}
	if err == nil {
		next, err = r.walk(from, to, func(record Record) error {
			if record.At >= from+verifyStep {
				return errEnough
			}
			return nil
		})
	}
	if errors.Is(err, errEnough) {
		err = nil
	}
	if err == nil && next == to {
		err = r.checkUnused(to)
	}
	err = note(err)
	return next, append(flaws, r.flaws()...), err
}

// checkUnused looks for bad sectors after the last record. Once the log
// has come up to one, a crash would leave its end in doubt.
func (r *reader) checkUnused(end Position) error {
	b := make([]byte, windowSize)
	for off := offsetIn(r.base, end); off < r.size; off += windowSize {
		unreadable, err := sector.ReadAround(r.file, b, off)
		if err != nil {
			return err
		}
		if len(unreadable) > 0 {
			return &DamageError{r.path, unreadable[0].From, reasonUnreadable}
		}
	}
	return nil
}

// Flaws returns the damage that Open and Replay have met and got around. The
// caller gets rid of it as [Log.Verify] says.
func (l *Log) Flaws() []*DamageError {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.flaws
}

func (l *Log) noteFlaws(flaws []*DamageError) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.flaws = appendNew(l.flaws, flaws...)
}
