package disk

import (
	"bytes"
	"maps"
)

const (
	blockSize  = 4096 // the unit of space
	sectorSize = 512  // the unit of tearing
)

// A block never changes once it is in an image, so images can share it.
type block [blockSize]byte

// zeroBlock stands for every block that takes space and holds only zeros.
var zeroBlock = new(block)

// image is the content of a sparse file. Bytes past its size are zero.
type image struct {
	size   int64
	blocks map[int64]*block
}

func (im *image) clone() image { return image{im.size, maps.Clone(im.blocks)} }

func (im *image) allocated() int64 { return int64(len(im.blocks)) * blockSize }

func (im *image) block(i int64) *block {
	if b := im.blocks[i]; b != nil {
		return b
	}
	return zeroBlock
}

func (im *image) read(p []byte, off int64) {
	for len(p) > 0 {
		n := copy(p, im.block(off / blockSize)[off%blockSize:])
		p, off = p[n:], off+int64(n)
	}
}

// overlay returns the blocks that a write of p at off would leave.
func (im *image) overlay(p []byte, off int64) []*block {
	blocks := make([]*block, 0, len(p)/blockSize+2)
	for len(p) > 0 {
		b, start := im.block(off/blockSize), int(off%blockSize)
		n := min(len(p), blockSize-start)
		if !bytes.Equal(b[start:start+n], p[:n]) {
			changed := *b
			copy(changed[start:], p[:n])
			b = &changed
		}
		blocks = append(blocks, b)
		p, off = p[n:], off+int64(n)
	}
	return blocks
}

// patch replaces bytes within one block, and leaves the size alone.
func (im *image) patch(p []byte, off int64) {
	im.blocks[off/blockSize] = im.overlay(p, off)[0]
}

func (im *image) flip(off int64, bit int) {
	if off < im.size {
		im.patch([]byte{im.block(off / blockSize)[off%blockSize] ^ 1<<bit}, off)
	}
}

// zero clears a range, and leaves the size and the holes as they are.
func (im *image) zero(off, end int64) {
	for off < end {
		n := min(end-off, blockSize-off%blockSize)
		if im.blocks[off/blockSize] != nil {
			im.patch(zeroBlock[:n], off)
		}
		off += n
	}
}

func (im *image) allocate(off, end int64) {
	for i := off / blockSize; i*blockSize < end; i++ {
		im.blocks[i] = im.block(i)
	}
	im.size = max(im.size, end)
}

// punch zeroes a range and drops the blocks that lie wholly inside it.
func (im *image) punch(off, end int64) {
	first, last := (off+blockSize-1)/blockSize, end/blockSize
	if last-first > int64(len(im.blocks)) {
		maps.DeleteFunc(im.blocks, func(i int64, _ *block) bool { return first <= i && i < last })
	} else {
		for i := first; i < last; i++ {
			delete(im.blocks, i)
		}
	}
	for _, i := range []int64{off / blockSize, last} {
		from, to := max(off, i*blockSize), min(end, (i+1)*blockSize)
		if from < to && im.blocks[i] != nil {
			im.patch(zeroBlock[:to-from], from)
		}
	}
}

func (im *image) truncate(size int64) {
	if size < im.size {
		im.punch(size, (im.size/blockSize+1)*blockSize)
	}
	im.size = size
}
