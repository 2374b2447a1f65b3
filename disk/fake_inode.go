package disk

import (
	"bytes"
	"math/rand/v2"
	"slices"
)

// inode is a fake file: what reads see, what is stored, and the changes that
// are on their way from the one to the other.
type inode struct {
	visible, durable image
	unsynced         []change
	removed          bool
	badSectors       []int64
}

func newInode() *inode {
	return &inode{visible: image{blocks: map[int64]*block{}}, durable: image{blocks: map[int64]*block{}}}
}

func (n *inode) clone() *inode {
	return &inode{n.visible.clone(), n.durable.clone(), slices.Clone(n.unsynced), n.removed, slices.Clone(n.badSectors)}
}

func (n *inode) sync() {
	for _, c := range n.unsynced {
		c.apply(&n.durable)
	}
	n.unsynced = nil
}

func (n *inode) crash(rng *rand.Rand) {
	for _, c := range n.unsynced {
		switch {
		case c.kind == OpWrite:
			size := n.durable.size
			c.tear(&n.durable, rng)
			if grown := n.durable.size - size; grown > 0 {
				n.durable.truncate(size + []int64{0, rng.Int64N(grown), grown, grown}[rng.IntN(4)])
			}
		case rng.IntN(2) == 0:
			c.apply(&n.durable)
		}
	}
	n.visible, n.unsynced, n.removed = n.durable.clone(), nil, false
}

// failSync stores some of each write and forgets the rest, which reads still
// show. Sizes and holes are stored.
func (n *inode) failSync(rng *rand.Rand) {
	for _, c := range n.unsynced {
		if c.kind == OpWrite {
			c.tear(&n.durable, rng)
		} else {
			c.apply(&n.durable)
		}
	}
	n.unsynced = nil
}

// change is a write, an allocation or a hole of n bytes at off, or a truncation
// to off.
type change struct {
	kind   OpKind
	off, n int64
	blocks []*block // those that a write touched, as it left them
}

func (c change) apply(im *image) {
	end := c.off + c.n
	switch c.kind {
	case OpTruncate:
		im.truncate(c.off)
	case OpAllocate:
		im.allocate(c.off, end)
	case OpPunch:
		im.punch(c.off, end)
	case OpWrite:
		for j, b := range c.blocks {
			i := c.off/blockSize + int64(j)
			from, to := max(c.off-i*blockSize, 0), min(end-i*blockSize, blockSize)
			if old := im.block(i); bytes.Equal(old[:from], b[:from]) && bytes.Equal(old[to:], b[to:]) {
				im.blocks[i] = b
			} else {
				im.patch(b[from:to], i*blockSize+from)
			}
		}
		im.size = max(im.size, end)
	}
}

// fate is what an interrupted write leaves in a sector.
type fate int

const (
	kept fate = iota
	lost
	zeroed
	garbled
	fates
)

// tear stores a write that was interrupted. An even draw for each sector would
// hardly ever leave a long write whole, or nearly so; those are drawn as well.
func (c change) tear(im *image, rng *rand.Rand) {
	end := c.off + c.n
	pattern, point := rng.IntN(6), c.off+rng.Int64N(c.n)
	for from := c.off; from < end; {
		to := min((from/sectorSize+1)*sectorSize, end)
		f := fate(rng.IntN(int(fates)))
		switch {
		case pattern <= 1, pattern == 2 && to <= point, pattern == 3 && (to <= point || from > point):
			f = kept // all of it, a prefix, or all but one sector
		case pattern == 2 && from > point, pattern == 4:
			f = lost
		}
		b := c.blocks[from/blockSize-c.off/blockSize]
		im.tearSector(b[from%blockSize:][:to-from], from, f, rng)
		from = to
	}
	im.size = max(im.size, end)
}

// tearSector gives the write of p, within one sector, its fate. A disk stores
// whole sectors, so it cannot tell bytes at either end of p that are already
// stored from the bytes around p, and harms neither.
func (im *image) tearSector(p []byte, off int64, f fate, rng *rand.Rand) {
	old := im.block(off / blockSize)[off%blockSize:]
	stored := func(i int) bool { return off+int64(i) < im.size && old[i] == p[i] }
	from, to := 0, len(p)
	for from < to && stored(from) {
		from++
	}
	for from < to && stored(to-1) {
		to--
	}
	result := slices.Clone(p)
	switch f {
	case lost:
		copy(result, old)
	case zeroed:
		clear(result[from:to])
	case garbled:
		for i := from; i < to; i++ {
			result[i] = byte(rng.Uint32())
		}
	}
	im.patch(result, off)
}
