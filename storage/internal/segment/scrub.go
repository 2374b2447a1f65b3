package segment

import (
	"bytes"
	"errors"

	"github.com/tpckv/tpckv/disk"
)

// ScrubCheckpoints reads the superblock and both checkpoints from the disk, and
// writes again what is damaged. The damage goes to [Cells.TakeFaults].
func (c *Cells) ScrubCheckpoints() error {
	for slot, k := range c.slots {
		offset := c.layout.slotOffset(slot)
		disk.DropCache(c.file, offset, int64(c.layout.slotSize()))
		want := c.superblock().encodeSlot(k)
		b := make([]byte, len(want))
		unreadable, err := c.readAround(b, offset)
		if err != nil {
			return err
		}
		if bytes.Equal(b, want) && len(unreadable) == 0 {
			continue
		}
		// What follows the checkpoint differs if an older program has written it.
		if !bytes.HasPrefix(b, k.encode()) || len(unreadable) > 0 {
			c.noteFault(c.damage(offset, "checkpoint slot %d fails its checksum", slot))
		}
		if err := c.writeSlot(slot, k); err != nil {
			return err
		}
	}
	err := c.expect(c.superblock().page(), 0, "the superblock")
	if damage, ok := errors.AsType[*Damage](err); ok {
		c.noteFault(damage)
		return c.writeSuperblock(c.format)
	}
	return err
}

// ScrubSegment reads from the disk all that opening needs of a segment, and the
// parity records. It returns about how many bytes that was. Damage goes to
// [Cells.TakeFaults], and leaves the segment flawed.
func (c *Cells) ScrubSegment(n int) (read int64, err error) {
	if c.use(n).state != stateInUse {
		return 0, nil
	}
	c.mu.Lock()
	c.segments[n].unmoved = 0 // what could not be read gets another try
	c.mu.Unlock()
	base := c.layout.SegmentOffset(n)
	disk.DropCache(c.file, base, diskPage)
	_, err = c.visitChunks(n, func(at chunkPlace, h header) error {
		next := c.after(at, h)
		from := c.summaryOffset(at, h) / diskPage * diskPage
		disk.DropCache(c.file, from, base+next.start+diskPage-from) // with the next header
		read += 2*diskPage + int64(h.summaryLen) + at.end - next.end
		summary, err := c.readSummary(at, h)
		defer c.recycle(summary)
		if err == nil {
			err = c.visitSummary(summary, n, at.start, int64(h.dataLen), c.scrubTable)
		}
		if err != nil || h.format < ParityFormat {
			return err
		}
		want := c.layout.encodeRecord(h, summary)
		return c.expect(want, base+next.end, "a parity record")
	})
	if damage, ok := errors.AsType[*Damage](err); ok {
		return read, c.goOn(damage)
	}
	return read, err
}

// scrubTable checks a cell of the table or the payload.
func (c *Cells) scrubTable(e entry) error {
	if e.kind == kindData || !c.current(e) {
		return nil
	}
	_, err := c.tableBytes(e)
	return err
}

// expect returns damage unless the disk has these bytes at an offset.
func (c *Cells) expect(want []byte, offset int64, what string) error {
	disk.DropCache(c.file, offset, int64(len(want)))
	got := make([]byte, len(want))
	if err := c.readAt(got, offset); err != nil || bytes.Equal(got, want) {
		return err
	}
	return c.damage(offset, "%s is not what was written", what)
}
