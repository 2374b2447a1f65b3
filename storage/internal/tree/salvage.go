package tree

import (
	"encoding/binary"
	"errors"

	"github.com/tpckv/tpckv/storage/internal/segment"
)

// Blocks under a damaged inode or pointer block are strays: nothing leads to
// them. They are found by searching all summaries for their owner.

// hasChildren reports whether a damaged cell may have pointed to others. One
// that stands in for damage is empty, and its strays are gone already.
func (t *Trees) hasChildren(id segment.ID) bool { return t.cells.Locate(id).Length > 0 }

// visitReadable calls fn for each block of a subtree that can be reached, and
// reports whether there may be strays.
func (t *Trees) visitReadable(id segment.ID, level int, fn func(segment.ID)) (strays bool, err error) {
	if id == 0 {
		return false, nil
	}
	if fn(id); level == 0 {
		return false, nil
	}
	pointers, err := t.readPointers(id)
	if errors.Is(err, segment.ErrDamaged) {
		return t.hasChildren(id), nil
	}
	for i := 0; err == nil && i < len(pointers); i++ {
		var more bool
		more, err = t.visitReadable(pointers[i], level-1, fn)
		strays = strays || more
	}
	return strays, err
}

// freeStrays frees the cells of an owner that the pointers of its inode do not lead to.
// Any that it leaves go with the file.
func (t *Trees) freeStrays(owner uint64, pointers []segment.ID) error {
	reached := map[segment.ID]bool{}
	for i, id := range pointers {
		// A pointer block that cannot be read now may be readable later, and would
		// then lead to cells that have been freed and given to other files.
		hidden, err := t.visitReadable(id, t.roots[i].level, func(id segment.ID) { reached[id] = true })
		if hidden || err != nil {
			return err
		}
	}
	return t.scanOwners(func(id segment.ID, o uint64) {
		if o == owner && !reached[id] {
			t.cells.Free(id)
		}
	})
}

// sweep frees every cell of a file whose inode or pointers are damaged.
func (t *Trees) sweep(inode segment.ID) error {
	defer t.cells.Free(inode)
	if !t.hasChildren(inode) {
		return nil
	}
	var owner uint64
	err := t.scanOwners(func(id segment.ID, o uint64) {
		if id == inode {
			owner = o
		}
	})
	if err != nil || owner == 0 {
		return err
	}
	return t.freeStrays(owner, nil)
}

func (t *Trees) scanOwners(fn func(id segment.ID, owner uint64)) error {
	return t.cells.ScanReadable(func(id segment.ID, label []byte) error {
		owner, _ := splitLabel(label)
		fn(id, owner)
		return nil
	})
}

// Labels adds to labels those of the wanted cells of a file. inodeLabel appends
// the caller's part. It leaves out the blocks that damage hides.
func (t *Trees) Labels(f File, inodeLabel func([]byte) []byte, wanted func(segment.ID) bool, labels map[segment.ID][]byte) error {
	var owner uint64
	var pointers []segment.ID
	if !t.inline(f.Size) {
		var err error
		if owner, pointers, err = t.readInode(f.Inode); err != nil && !errors.Is(err, segment.ErrDamaged) {
			return err
		}
	}
	if wanted(f.Inode) {
		labels[f.Inode] = inodeLabel(binary.AppendUvarint(nil, owner))
	}
	for i, id := range pointers {
		_, err := t.visitReadable(id, t.roots[i].level, func(id segment.ID) {
			if wanted(id) {
				labels[id] = binary.AppendUvarint(nil, owner)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Owners returns the owner of each block in a salvaged image, or nil if it has
// lost nothing.
func (t *Trees) Owners() (owners map[segment.ID]uint64, err error) {
	if len(t.cells.Losses()) == 0 {
		return nil, nil
	}
	owners = map[segment.ID]uint64{}
	return owners, t.cells.Scan(func(id segment.ID, label []byte) error {
		if owner, callers := splitLabel(label); len(callers) == 0 {
			owners[id] = owner
		}
		return nil
	})
}

// Examine says of a file in a salvaged image whether a later version of one of
// its cells may have been lost, and whether it leads to a cell of another file.
// The second happens when an id was used again, and that was lost.
func (t *Trees) Examine(f File, owners map[segment.ID]uint64) (stale, mixed bool, err error) {
	if owners == nil {
		return false, false, nil
	}
	stale = t.cells.MayBeStale(f.Inode)
	if t.inline(f.Size) {
		return stale, false, nil
	}
	owner, pointers, err := t.readInode(f.Inode)
	for i := 0; err == nil && i < len(pointers); i++ {
		_, err = t.visitReadable(pointers[i], t.roots[i].level, func(id segment.ID) {
			stale = stale || t.cells.MayBeStale(id)
			mixed = mixed || owners[id] != owner && t.cells.Locate(id) != segment.Location{}
		})
	}
	if errors.Is(err, segment.ErrDamaged) {
		err = nil // as reading it will show
	}
	return stale, mixed, err
}
