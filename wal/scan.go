package wal

import (
	"github.com/tpckv/tpckv/disk"
)

// Record is a record and the place where [Scan] found it.
type Record struct {
	At, End Position
	File    string // the path of its file
	Offset  int64  // of its header in that file
	Data    []byte // the caller may keep it
}

// Summary is what [Scan] learned about a log as a whole.
type Summary struct {
	Tail, Head Position
	Files      int
	Cuts       uint64
	// Torn is how many bytes after the head the next Open would cut. Beside a
	// live writer they may be a write under way.
	Torn int64
	// ControlDamage is set if one of the control file's two copies is bad, which
	// a power cut can cause. Nothing is lost, and the next Open mends it.
	ControlDamage *DamageError
	// ControlTorn says that the bad copy looks like the work of a power cut, and
	// not like a flipped bit.
	ControlTorn bool
}

// Scan checks the whole log in dir and calls fn for each record, oldest first.
// It stops at damage, or at fn's first error. If there is no log, the error
// matches [io/fs.ErrNotExist].
//
// It takes no lock and changes nothing. Beside a live writer it sees at least
// the records written before the call, except for files freed meanwhile.
func Scan(fsys disk.FS, dir string, fn func(Record) error) (Summary, error) {
	d := directory{fs: fsys, path: dir}
	inv, err := d.surveyLive(0)
	if err != nil {
		return Summary{}, err
	}
	sum := inv.control.summary()
	sum.Files = len(inv.bases)
	var stop error
	visit := func(r Record) error {
		sum.Head, stop = r.End, fn(r)
		return stop
	}
	for i, base := range inv.bases {
		if i+1 < len(inv.bases) {
			_, err = d.walk(base, base, inv.bases[i+1], visit)
		} else {
			sum.Torn, err = d.scanNewest(base, inv.control.state, visit)
		}
		if err != nil && stop == nil {
			err = d.unlessFreed(base, err)
		}
		if err != nil {
			return sum, err
		}
	}
	return sum, nil
}

func (d directory) scanNewest(base Position, c state, fn func(Record) error) (torn int64, err error) {
	r, err := d.openReader(base)
	if err != nil {
		return 0, err
	}
	defer r.file.Close()
	end, err := r.findEnd(c, base, 0, fn)
	if err != nil {
		return 0, err
	}
	return int64(end.dirty - end.head), nil
}

// walk calls fn for each record from from to to in the file at base. It returns
// the damage that parity made up for.
func (d directory) walk(base, from, to Position, fn func(Record) error) ([]*DamageError, error) {
	r, err := d.openReader(base)
	if err != nil {
		return nil, err
	}
	defer r.file.Close()
	_, err = r.walk(from, to, fn)
	return r.flaws(), err
}

// unlessFreed returns cause, or nil if the tail has moved past the file at base.
func (d directory) unlessFreed(base Position, cause error) error {
	file, err := d.fs.Open(d.join(controlName), disk.ReadOnly)
	if err != nil {
		return err
	}
	defer file.Close()
	c, err := readControl(file, d.join(controlName))
	if err != nil || base < c.tail {
		return err
	}
	return cause
}

// surveyLive is survey beside a writer, whose new and freed files can look like
// damage. It believes in damage only if the control file stood still meanwhile.
func (d *directory) surveyLive(needed Position) (inventory, error) {
	file, err := d.openControl(disk.ReadOnly)
	if err != nil {
		return inventory{}, err
	}
	defer file.Close()
	for {
		inv, err := d.survey(file, needed)
		if !isDamage(err) {
			return inv, err
		}
		now, readErr := readControl(file, d.join(controlName))
		if readErr != nil {
			return inv, readErr
		}
		if now.state == inv.control.state {
			return inv, err
		}
	}
}
