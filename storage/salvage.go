package storage

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/storage/internal/tree"
)

// A Doubt says how far a salvaged file can be trusted.
type Doubt uint8

const (
	// Certain is a file that is as it was last committed.
	Certain Doubt = iota
	// Undecided is a file that a prepared batch wrote or deleted, whose outcome
	// the store does not know.
	Undecided
	// MayBeStale is a file of which a later write, or a delete, may have been
	// lost. One that was written in parts may have some that are old and some new.
	MayBeStale
)

// Salvaged is what is left of a damaged store. It can only be read, and a read
// of a damaged value gives [ErrDamaged] as usual.
type Salvaged struct {
	*Store
	// Losses are the places where names were lost. If there is any, files may be
	// missing altogether.
	Losses []Fault

	doubts           map[string]Doubt // where it differs from that of all other files
	others           Doubt
	undecidedDeletes map[string]bool
	// unanchored says that it is not known how much of the log cell storage holds.
	unanchored bool
}

// Doubt returns how far the file with a name can be trusted, or that
// there is none.
func (v *Salvaged) Doubt(name string) Doubt {
	if doubt, ok := v.doubts[name]; ok {
		return doubt
	}
	if len(v.Losses) > 0 && v.files.get(name) == nil {
		return MayBeStale
	}
	return v.others
}

// UndecidedDeletes returns, in order, the names that an undecided batch deleted.
// Those files are kept, with their last values.
func (v *Salvaged) UndecidedDeletes() []string {
	names := slices.Sorted(maps.Keys(v.undecidedDeletes))
	return slices.DeleteFunc(names, func(name string) bool { return v.files.get(name) == nil })
}

// Salvage opens, for reading only, all that can be read of the store in dir,
// however damaged it is. The writes of batches that are prepared, with no
// outcome, count as committed. Unlike [Open], it can give old values and miss
// files, and says where.
func Salvage(dir string, opts Options) (*Salvaged, error) {
	opts.ReadOnly = true
	s, err := lockStore(dir, opts)
	if err != nil {
		return nil, err
	}
	v := &Salvaged{Store: s, doubts: map[string]Doubt{}, undecidedDeletes: map[string]bool{}}
	if err := v.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("salvage the store in %s: %w", dir, err), s.release())
	}
	return v, nil
}

func (v *Salvaged) load() error {
	if err := v.loadCells(); err != nil {
		return err
	}
	parts, err := v.readLog()
	if err != nil {
		return err
	}
	if len(v.Losses) > 0 && isWhole(parts) { // the log alone has everything
		v.files, v.expiries, v.recovered = index{}, newExpiryIndex(), progress{}
		v.Losses, v.unanchored = nil, false
		clear(v.doubts)
	}
	v.replay(parts)
	return nil
}

func (v *Salvaged) lose(d *DamageError) {
	v.Losses = append(v.Losses, Fault{File: d.File, Offset: d.Offset, Reason: d.Reason})
}

// loseAll notes a loss that may have changed any file so far.
func (v *Salvaged) loseAll(d *DamageError) {
	v.lose(d)
	v.others = MayBeStale
	clear(v.doubts)
}

func (v *Salvaged) loadCells() (err error) {
	s, l := v.Store, v.opts.layout()
	guesses := []segment.Layout{l, {BlockSize: l.BlockSize, SegmentBlocks: smallSegmentBlocks}}
	s.cells, err = segment.Salvage(s.opts.FS, cellsPath(s.dir), guesses)
	if err != nil {
		return err
	}
	s.opts.fitTo(s.cells.Layout())
	s.useCells()
	p, ok := decodePayload(s.cells.Payload())
	if ok {
		s.usePayload(p)
	}
	v.unanchored = !ok || s.cells.PayloadMayBeStale()
	if v.unanchored {
		s.recovered = progress{}
	}
	if err := v.loadIndex(); err != nil {
		return err
	}
	for _, d := range s.cells.Losses() {
		v.lose(d)
	}
	if v.unanchored && len(v.Losses) == 0 {
		v.lose(&DamageError{File: cellsPath(s.dir), Reason: "the payload of the checkpoint cannot be read"})
	}
	return nil
}

func (v *Salvaged) loadIndex() error {
	s := v.Store
	owners, err := s.trees.Owners()
	if err != nil {
		return err
	}
	return s.trees.Inodes(func(inode segment.ID, label []byte) error {
		f := decodeLabel(inode, label)
		if f == nil {
			v.lose(s.cells.Blame(inode, "the label of an inode cannot be decoded"))
			return nil
		}
		stale, mixed, err := s.trees.Examine(tree.File{Inode: inode, Size: f.size()}, owners)
		if mixed {
			f.inode = 0 // which reads as damaged
		}
		if twin := s.files.get(f.name()); twin != nil {
			if !stale && v.doubts[f.name()] == Certain {
				v.lose(s.cells.Blame(inode, "two inodes have the same name"))
			}
			stale = true
			if twin.version() > f.version() {
				f = twin
			}
		}
		s.files.set(f)
		if stale {
			v.doubts[f.name()] = MayBeStale
		}
		return err
	})
}
