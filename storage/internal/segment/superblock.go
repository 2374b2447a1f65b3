package segment

import (
	"bytes"
	"errors"
)

type superblock struct {
	Layout
	format int
}

func (s superblock) encode() []byte {
	b := appendStamp(nil, superblockMagic, s.format)
	b = le.AppendUint32(b, uint32(s.BlockSize))
	return seal(le.AppendUint32(b, uint32(s.SegmentBlocks)))
}

// page returns the image's first bytes, with both copies of the superblock.
func (s superblock) page() []byte {
	b := make([]byte, s.alignment())
	copy(b, s.encode())
	copy(b[secondSuperblock:], s.encode())
	return b
}

// decodeSuperblock takes a superblock of any format that has today's length.
func decodeSuperblock(b []byte) (s superblock, ok bool) {
	if len(b) < superblockSize || !intact(b[:superblockSize], superblockMagic) {
		return s, false
	}
	s = superblock{Layout{BlockSize: int(le.Uint32(b[12:])), SegmentBlocks: int(le.Uint32(b[16:]))}, version(b)}
	return s, s.format > NewestFormat || s.format >= FirstFormat && s.Validate() == nil
}

func (c *Cells) superblock() superblock {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return superblock{c.layout, c.format}
}

// readSuperblock takes the layout from any copy. It returns the damage to the
// first two, if there is any.
func (c *Cells) readSuperblock() (damage *Damage, err error) {
	b := make([]byte, secondSuperblock+superblockSize)
	if _, err := c.readAround(b, 0); err != nil {
		return nil, err
	}
	// A newer superblock may be longer, and then fails today's checksum.
	if stamp := b[:stampSize]; string(stamp[:4]) == superblockMagic && version(stamp) > NewestFormat &&
		bytes.HasPrefix(b[secondSuperblock:], stamp) {
		return nil, c.unknownFormat(stamp)
	}
	var found superblock
	for _, offset := range []int64{secondSuperblock, 0} {
		if s, ok := decodeSuperblock(b[offset:]); !ok {
			damage = c.damage(offset, "a copy of the superblock fails its checksum")
		} else if s.format > found.format { // a crash may have come between the two
			found = s
		}
	}
	if found.format == 0 {
		if found, err = c.findSpareSuperblock(); err != nil {
			return nil, err
		}
	}
	if found.format > NewestFormat {
		return nil, c.unknownFormat(found.encode())
	}
	c.layout, c.format = found.Layout, found.format
	return damage, nil
}

// findSpareSuperblock looks behind the checkpoints, whose place depends on the
// block size. It tries the small sizes first: only a size that is too large
// leads into the segments, where a value may look like a checkpoint.
func (c *Cells) findSpareSuperblock() (found superblock, err error) {
	for size := minBlockSize; size <= maxBlockSize && found.format == 0; size *= 2 {
		guess := Layout{BlockSize: size}
		b := make([]byte, guess.slotSize())
		for slot := range c.slots {
			if _, err := c.readAround(b, guess.slotOffset(slot)); err != nil {
				return found, err
			}
			k := intactCheckpoint(b)
			if s, ok := decodeSuperblock(b[len(k):]); k != nil && ok && s.BlockSize == size && s.format > found.format {
				found = s
			}
		}
	}
	if found.format == 0 {
		return found, c.damage(0, "every copy of the superblock fails its checksum")
	}
	return found, nil
}

// writeSuperblock writes both copies at the image's start. If a crash tears
// that, the copies behind the checkpoints serve, and the flag of a slot shows
// that it was no damage.
func (c *Cells) writeSuperblock(format int) error {
	return c.whileBusy(c.olderSlot(), func() error { return c.writeAndSync(superblock{c.layout, format}.page(), 0) })
}

// Format returns the format that the image has.
func (c *Cells) Format() int { return c.superblock().format }

// Upgrade raises the image to the newest format, after which older programs
// refuse it. Segments that are begun from now on have that format, and
// [Cells.Outdated] gives the others.
func (c *Cells) Upgrade() error {
	if c.Format() == NewestFormat {
		return nil
	}
	if c.policy.ReadOnly {
		return errors.New("cell storage is open for reading only")
	}
	if err := c.writeSuperblock(NewestFormat); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.format = NewestFormat
	return nil
}
