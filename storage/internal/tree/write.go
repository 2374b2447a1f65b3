package tree

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/tpckv/tpckv/storage/internal/segment"
)

// Store writes a draft under a label, which must not be empty. It takes over
// or frees every cell of the draft's base.
func (t *Trees) Store(d Draft, label []byte) (File, error) {
	store := t.storeTree
	if t.inline(d.Size) {
		store = t.storeInline
	}
	id, err := store(d, label)
	return File{Inode: id, Size: d.Size}, err
}

// storeDamaged replaces a file with one that reads as damaged throughout.
func (t *Trees) storeDamaged(base File, label []byte, cause error) (segment.ID, error) {
	if err := t.Remove(base); err != nil {
		return 0, err
	}
	return t.cells.WriteDamaged(t.labelFor(0, label), cause)
}

func (t *Trees) labelFor(owner uint64, callers []byte) []byte {
	t.label = append(binary.AppendUvarint(t.label[:0], owner), callers...)
	return t.label
}

func (t *Trees) buffer(n int64) []byte {
	t.block = slices.Grow(t.block[:0], int(n))[:n]
	return t.block
}

func (t *Trees) storeInline(d Draft, label []byte) (segment.ID, error) {
	data := t.buffer(d.Size)
	err := t.ReadAt(d, data, 0)
	if errors.Is(err, segment.ErrDamaged) {
		return t.storeDamaged(d.Base, label, err)
	} else if err != nil {
		return 0, err
	}
	if err := t.Remove(d.Base); err != nil {
		return 0, err
	}
	// Without its zeros, a sparse file that shrinks takes no more room than it did.
	return t.cells.Write(t.labelFor(0, label), bytes.TrimRight(data, "\x00"))
}

// update is the storing of one draft that is too large to be inline.
type update struct {
	*Trees
	Draft
	owner  uint64
	strays bool // a damaged pointer block has left the tree
}

func (t *Trees) storeTree(d Draft, label []byte) (segment.ID, error) {
	u := update{Trees: t, Draft: d}
	pointers, err := u.begin()
	if errors.Is(err, segment.ErrDamaged) {
		return t.storeDamaged(d.Base, label, err)
	}
	pieces := t.splitWrites(u.Writes)
	for i := 0; err == nil && i < len(pointers); i++ {
		pointers[i], err = u.node(pointers[i], t.roots[i], take(&pieces, t.roots[i]))
	}
	if err == nil && u.strays {
		err = t.freeStrays(u.owner, pointers)
	}
	if err != nil {
		return 0, err
	}
	t.cells.Free(d.Base.Inode)
	return t.cells.WriteGuarded(t.labelFor(u.owner, label), appendPointers(le.AppendUint64(nil, u.owner), pointers))
}

// begin returns the pointers of the base. An inline base has none, and what is
// kept of it becomes the first write.
func (u *update) begin() (pointers []segment.ID, err error) {
	if !u.inline(u.Base.Size) {
		u.owner, pointers, err = u.readInode(u.Base.Inode)
		return pointers, err
	}
	if !covered(u.Writes, 0, u.Keep) {
		kept := make([]byte, u.Keep)
		if err := u.readStored(u.Base, kept, 0); err != nil {
			return nil, err
		}
		u.Writes = append([]Write{{0, kept}}, u.Writes...)
	}
	u.owner = u.cells.Unique()
	return make([]segment.ID, len(u.roots)), nil
}

// splitWrites cuts writes at the edges of blocks and sorts the pieces by block.
func (t *Trees) splitWrites(writes []Write) []Write {
	var pieces []Write
	for _, w := range writes {
		for len(w.Data) > 0 {
			n := min(int64(len(w.Data)), t.blockSize-w.Offset%t.blockSize)
			pieces = append(pieces, Write{w.Offset, w.Data[:n]})
			w = Write{w.Offset + n, w.Data[n:]}
		}
	}
	slices.SortStableFunc(pieces, func(a, b Write) int {
		return cmp.Compare(a.Offset/t.blockSize, b.Offset/t.blockSize)
	})
	return pieces
}

// take removes and returns the leading pieces that lie under n.
func take(pieces *[]Write, n node) []Write {
	all, count := *pieces, 0
	for count < len(all) && all[count].Offset < n.end() {
		count++
	}
	*pieces = all[count:]
	return all[:count]
}

// node brings a subtree up to date, and returns its new pointer.
func (u *update) node(id segment.ID, n node, pieces []Write) (segment.ID, error) {
	if id != 0 && n.start >= u.Keep {
		strays, err := u.visitReadable(id, n.level, u.cells.Free)
		if err != nil {
			return 0, err
		}
		id, u.strays = 0, u.strays || strays
	}
	cut := id != 0 && u.Keep < min(n.end(), u.Base.Size)
	if len(pieces) == 0 && !cut {
		return id, nil
	}
	defer u.cells.Free(id)
	if n.level == 0 {
		return u.dataBlock(id, n, pieces)
	}
	return u.pointerBlock(id, n, pieces)
}

func (u *update) pointerBlock(id segment.ID, n node, pieces []Write) (segment.ID, error) {
	pointers, err := u.readPointers(id)
	if errors.Is(err, segment.ErrDamaged) {
		u.strays = u.strays || u.hasChildren(id)
		return u.cells.WriteDamaged(u.labelFor(u.owner, nil), err)
	}
	for i := 0; err == nil && (i < len(pointers) || len(pieces) > 0); i++ {
		if i == len(pointers) {
			pointers = append(pointers, 0)
		}
		child := u.child(n, i)
		pointers[i], err = u.node(pointers[i], child, take(&pieces, child))
	}
	for len(pointers) > 0 && pointers[len(pointers)-1] == 0 {
		pointers = pointers[:len(pointers)-1]
	}
	if err != nil || len(pointers) == 0 {
		return 0, err
	}
	return u.cells.WriteGuarded(u.labelFor(u.owner, nil), appendPointers(u.buffer(0), pointers))
}

func (u *update) dataBlock(id segment.ID, n node, pieces []Write) (segment.ID, error) {
	if last := len(pieces) - 1; last >= 0 && int64(len(pieces[last].Data)) == u.blockSize {
		return u.cells.Write(u.labelFor(u.owner, nil), pieces[last].Data)
	}
	block := u.buffer(u.blockSize)
	length := int64(0)
	if end := min(n.end(), u.Keep); id != 0 && !covered(pieces, n.start, end) {
		old, err := u.cells.Read(id, block)
		if errors.Is(err, segment.ErrDamaged) {
			return u.cells.WriteDamaged(u.labelFor(u.owner, nil), err)
		} else if err != nil {
			return 0, err
		}
		length = min(int64(len(old)), end-n.start)
	}
	clear(block[length:])
	for _, w := range pieces {
		w.overlay(block, n.start)
		length = max(length, w.end()-n.start)
	}
	return u.cells.Write(u.labelFor(u.owner, nil), block[:length])
}

func (t *Trees) free(id segment.ID, _ node) error {
	t.cells.Free(id)
	return nil
}

// Remove frees every cell of a file, even a damaged one.
func (t *Trees) Remove(f File) error {
	if !t.inline(f.Size) {
		if err := t.walkRange(f, 0, MaxSize, t.free); errors.Is(err, segment.ErrDamaged) {
			return t.sweep(f.Inode)
		} else if err != nil {
			return err
		}
	}
	t.cells.Free(f.Inode)
	return nil
}
