package segment

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/sector"
)

// The image, in blocks:
//
//	| superblock: 1 | slot 0: 8 | slot 1: 8 | segment 0 | segment 1 | ...
//
// Segment 0 begins at the next multiple of 4096 bytes.
//
// Integers are little-endian and checksums are CRC-32C. The superblock, each
// checkpoint and each chunk header begin alike, and the checksum covers all of
// the structure that follows it:
//
//	| magic: 4 | checksum: 4 | format version: 4 | ...
//
// The superblock goes on:
//
//	| block size: 4 | blocks per segment: 4 |
//
// It is at offset 0, again at 128, and again behind each checkpoint, since the
// first two share a sector.
const (
	// FirstFormat is that of the first release.
	FirstFormat = 1
	// ParityFormat adds a parity record to each chunk.
	ParityFormat = 2
	// NewestFormat is the last that this program knows.
	NewestFormat = ParityFormat

	superblockMagic = "TKsb"
	checkpointMagic = "TKcp"
	chunkMagic      = "TKch"

	stampSize        = 12
	superblockSize   = stampSize + 8
	secondSuperblock = 128
	slotBlocks       = 8
	minBlockSize     = 256
	maxBlockSize     = 32 << 10
	diskPage         = sector.PageSize
)

var le = binary.LittleEndian

// appendStamp begins a structure, which seal finishes.
func appendStamp(b []byte, magic string, format int) []byte {
	b = append(b, magic...)
	b = le.AppendUint32(b, 0)
	return le.AppendUint32(b, uint32(format))
}

func seal(b []byte) []byte {
	le.PutUint32(b[4:], checksum(b[8:]))
	return b
}

func intact(b []byte, magic string) bool {
	return len(b) >= stampSize && string(b[:4]) == magic && le.Uint32(b[4:]) == checksum(b[8:])
}

func version(b []byte) int { return int(le.Uint32(b[8:])) }

// Layout is the geometry of an image, fixed when it is made.
type Layout struct {
	BlockSize     int
	SegmentBlocks int
}

// Validate reports whether an image can have this layout.
func (l Layout) Validate() error {
	if l.BlockSize < minBlockSize || l.BlockSize > maxBlockSize || l.BlockSize&(l.BlockSize-1) != 0 {
		return fmt.Errorf("block size %d is not a power of two from 256 to 32768", l.BlockSize)
	}
	if l.SegmentBlocks < 6 || l.SegmentBlocks > 2048 {
		return fmt.Errorf("%d blocks per segment is not from 6 to 2048", l.SegmentBlocks)
	}
	return nil
}

// SegmentSize returns the bytes in a segment.
func (l Layout) SegmentSize() int64 { return int64(l.BlockSize) * int64(l.SegmentBlocks) }

// MaxCell returns the most that the label and data of a cell may add up to.
func (l Layout) MaxCell() int { return l.BlockSize + l.BlockSize/8 }

// SegmentOffset returns where a segment begins in the image.
func (l Layout) SegmentOffset(n int) int64 {
	return (l.slotOffset(2)+diskPage-1)/diskPage*diskPage + int64(n)*l.SegmentSize()
}

func (l Layout) slotSize() int          { return slotBlocks * l.BlockSize }
func (l Layout) slotOffset(n int) int64 { return int64(l.BlockSize + n*l.slotSize()) }

// alignment is where chunks begin, so that writing one never rewrites a page
// of the disk that holds part of an earlier one.
func (l Layout) alignment() int64 { return int64(min(l.BlockSize, diskPage)) }

func (l Layout) align(n int64) int64 {
	return (n + l.alignment() - 1) / l.alignment() * l.alignment()
}

// unknownFormat is not damage, which a slave would mend by starting afresh.
func (c *Cells) unknownFormat(stamp []byte) error {
	return fmt.Errorf("%s has format %d, and this program knows formats up to %d", c.path, version(stamp), NewestFormat)
}

// readAt fills b. A bad sector is damage, and so is an image that ends too soon.
func (c *Cells) readAt(b []byte, offset int64) error {
	n, err := c.file.ReadAt(b, offset)
	if disk.Unreadable(err) { // a second try sees through a passing failure
		n, err = c.file.ReadAt(b, offset)
	}
	switch {
	case n == len(b):
		return nil
	case errors.Is(err, io.EOF):
		return c.damage(offset, "the file ends too soon")
	case disk.Unreadable(err):
		c.distrust(offset)
		return &unreadableError{c.damage(offset, reasonUnreadable), len(b), err}
	}
	return err
}

// An unreadableError is the damage that a failed read stands for.
type unreadableError struct {
	damage *Damage
	length int
	cause  error
}

func (e *unreadableError) Error() string { return e.damage.Error() }
func (e *unreadableError) Unwrap() error { return e.damage }

// confirm comes before bytes are given up for good. A disk that is out of reach
// for a while also fails every read, and the bytes are not lost then. So it sees
// that the disk works, and that the read still fails after that.
func (c *Cells) confirm(damage error) error {
	failed, ok := errors.AsType[*unreadableError](damage)
	if !ok {
		return nil
	}
	if err := c.probe(); err != nil {
		return err
	}
	if err := c.readAt(make([]byte, failed.length), failed.damage.Offset); !errors.Is(err, ErrDamaged) {
		return fmt.Errorf("the disk failed for a moment: %w", cmp.Or(err, failed.cause))
	}
	return nil
}

// probe fails unless the disk takes a write, and then reads the superblock or a
// checkpoint. Any one will do, since another may lie on a bad sector.
func (c *Cells) probe() (err error) {
	if err := c.setBusy(c.olderSlot(), 0); err != nil {
		return err
	}
	for _, offset := range []int64{0, c.layout.slotOffset(0), c.layout.slotOffset(1)} {
		disk.DropCache(c.file, offset, diskPage)
		if _, err = c.file.ReadAt(make([]byte, 1), offset); err == nil {
			return nil
		}
	}
	return fmt.Errorf("the disk fails every read: %w", err)
}

// readAround fills b, with zeros for the parts that the disk cannot read.
func (c *Cells) readAround(b []byte, offset int64) (unreadable sector.Ranges, err error) {
	unreadable, err = sector.ReadAround(c.file, b, offset)
	for _, r := range unreadable {
		c.distrust(r.From)
	}
	return unreadable, err
}
