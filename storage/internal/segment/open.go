package segment

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/tpckv/tpckv/disk"
)

// Create makes an empty image in place of any at path. A crash leaves all of
// it or none.
func Create(fsys disk.FS, path string, l Layout, format int, p Policy) error {
	if _, err := l.limit(p); err != nil {
		return err
	}
	b := make([]byte, l.SegmentOffset(0))
	s := superblock{l, format}
	copy(b, s.page())
	for slot := range 2 {
		k := checkpoint{number: uint64(slot + 1), nextSerial: 1}
		copy(b[l.slotOffset(slot):], s.encodeSlot(k))
	}
	file, err := fsys.Open(path+".new", disk.Create)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(b, 0); err == nil {
		err = file.Sync()
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return fsys.Rename(path+".new", path)
}

// Open opens an image at its newest checkpoint, or at the older if the newest
// is damaged. An image that is missing or empty matches [fs.ErrNotExist]. It
// changes nothing: a writer calls [Cells.Secure] next.
func Open(fsys disk.FS, path string, p Policy) (*Cells, error) {
	mode := disk.ReadWrite
	if p.ReadOnly {
		mode = disk.ReadOnly
	}
	file, err := fsys.Open(path, mode)
	if err != nil {
		return nil, err
	}
	c := &Cells{path: path, file: file, policy: p, epoch: 1}
	if err := c.recover(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return c, nil
}

func (c *Cells) recover() error {
	size, err := c.file.Size()
	if err != nil {
		return err
	}
	if size == 0 {
		return fmt.Errorf("%s is empty: %w", c.path, fs.ErrNotExist)
	}
	badCopy, err := c.readSuperblock()
	if err != nil {
		return err
	}
	if c.maxSegments, err = c.layout.limit(c.policy); err != nil {
		return err
	}
	if err := c.readSlots(); err != nil {
		return err
	}
	if badCopy != nil && c.busy {
		c.torn = append(c.torn, c.damage(badCopy.Offset, "a crash interrupted the writing of the superblock"))
	} else if badCopy != nil {
		c.noteFault(badCopy)
	}
	if err := c.loadEither(); err != nil {
		return err
	}
	c.findFree(size)
	// After a crash or a failed sync, a raised format may be in the cache alone.
	c.superblockUnsure = badCopy != nil || c.busy
	return nil
}

// Secure makes durable what Open has found, with two good checkpoints and a good
// superblock.
func (c *Cells) Secure(fsys disk.FS) error {
	if err := c.secureSlots(); err != nil {
		return err
	}
	if c.superblockUnsure {
		if err := c.writeSuperblock(c.format); err != nil {
			return err
		}
	}
	return fsys.SyncDir(filepath.Dir(c.path))
}

func (c *Cells) readSlots() error {
	b := make([]byte, c.layout.slotSize())
	for slot := range c.slots {
		offset := c.layout.slotOffset(slot)
		if _, err := c.readAround(b, offset); err != nil {
			return err
		}
		c.busy = c.busy || b[len(b)-1] != 0
		switch k, ok := decodeCheckpoint(b, c.layout); {
		case ok:
			c.slots[slot] = k
		case intactCheckpoint(b) != nil && version(b) > FirstFormat:
			return c.unknownFormat(b)
		case b[len(b)-1] != 0:
			c.torn = append(c.torn, c.damage(offset, "a crash interrupted the writing of checkpoint slot %d", slot))
		default:
			c.noteFault(c.damage(offset, "checkpoint slot %d fails its checksum", slot))
		}
	}
	if c.newest().number == 0 {
		return c.damage(c.layout.slotOffset(0), "both checkpoint slots fail their checksums")
	}
	return nil
}

// loadEither loads the newest checkpoint that can be loaded.
func (c *Cells) loadEither() (err error) {
	for c.newest().number > 0 {
		err = c.load(c.newest())
		damage, ok := errors.AsType[*Damage](err)
		if !ok {
			return err
		}
		*c.newest() = checkpoint{}
		if c.newest().number > 0 {
			c.noteFault(damage)
		}
	}
	return err
}

// secureSlots leaves two good checkpoints on the disk. The newest is written
// again, because after a crash or a failed sync it may be in the cache alone.
func (c *Cells) secureSlots() error {
	k := *c.newest()
	if c.older().number > 0 {
		return c.writeSlot(1-c.olderSlot(), k)
	}
	k.number++
	return c.writeSlot(c.olderSlot(), k)
}

// load rebuilds the tables from the summaries of the segments that k holds.
func (c *Cells) load(k *checkpoint) error {
	c.head, c.nextSerial, c.lastChange = k.head, k.nextSerial, k.nextSerial-1
	c.segments, c.counts, c.live, c.unused = nil, [stateCount]int{}, 0, nil
	c.pieces = make([]place, c.layout.piecesIn(k.payloadLen))
	c.pages = make([]*page, k.pages)
	for n := range c.pages {
		c.pages[n] = &page{places: new([pageIDs]place)}
	}
	if err := c.loadSerials(k); err != nil {
		return err
	}
	tableCells := map[key]entry{}
	for _, n := range c.oldestFirst() {
		err := c.visitSegment(n, c.loseSummary(n), func(e entry) error {
			if p := c.placeOf(e.key); p != nil {
				*p = e.place
			}
			if e.kind != kindData {
				tableCells[e.key] = entry{e.key, e.place, append(tableCells[e.key].label[:0], e.label...)}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := c.loadTable(tableCells); err != nil {
		return err
	}
	if c.live != k.live || len(c.payload) != k.payloadLen {
		return c.mismatch()
	}
	return nil
}

func (c *Cells) mismatch() *Damage {
	return c.damage(c.layout.slotOffset(1-c.olderSlot()), "the segments are not the ones that this checkpoint describes")
}

// loadSerials finds out in which order the segments in use were begun.
func (c *Cells) loadSerials(k *checkpoint) error {
	var sum uint64
	for n := range k.segments {
		c.addSegment(stateUnknown)
		if !k.holds(n) {
			continue
		}
		if err := c.loadSerial(n); err != nil {
			return err
		}
		sum += c.segments[n].serial
	}
	if sum != k.serialSum {
		return c.mismatch()
	}
	return nil
}

func (c *Cells) loadSerial(n int) error {
	h, err := c.readHeader(c.firstChunk(n))
	if err == nil {
		c.setState(n, stateInUse)
		c.segments[n].serial, c.segments[n].format = h.serial, h.format
		c.format = max(c.format, h.format) // the superblock may be an older checkpoint's copy
	}
	return err
}

// oldestFirst returns the segments in use.
func (c *Cells) oldestFirst() []int {
	order := c.inState(stateInUse)
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(c.segments[a].serial, c.segments[b].serial) })
	return order
}

// loadTable reads the bitmaps and the payload, and counts what is live.
func (c *Cells) loadTable(cells map[key]entry) error {
	for n, p := range slices.Backward(c.pages) {
		b, err := c.loadTableCell(cells[key{kindPage, ID(n)}])
		if err != nil {
			return err
		}
		copy(p.live[:], b)
		for i := range p.places {
			if c.isLive(ID(n*pageIDs + i)) {
				c.account(p.places[i], +1)
			} else {
				p.places[i] = place{}
			}
		}
		c.collectUnused(n)
	}
	c.payload = nil
	for n := range c.pieces {
		b, err := c.loadTableCell(cells[key{kindPayload, ID(n)}])
		if err != nil {
			return err
		}
		c.payload = append(c.payload, b...)
	}
	c.payloadSize = int64(len(c.payload))
	return nil
}

func (c *Cells) loadTableCell(e entry) ([]byte, error) {
	if !e.exists() {
		return nil, c.mismatch()
	}
	c.account(e.place, +1)
	return c.tableBytes(e)
}

// tableBytes returns the bytes of a page's bitmap, or of a piece of the payload.
func (c *Cells) tableBytes(e entry) ([]byte, error) {
	if e.length == 0 {
		return e.label, nil
	}
	b, offset := make([]byte, e.length), c.offset(e.place)
	if err := c.readAt(b, offset); err != nil {
		return nil, err
	}
	if checksum(b) != e.sum || len(b) < GuardSize {
		damage := c.damage(offset, "%d bytes of a checkpoint's tables fail their checksum", len(b))
		if !correct(b, e.sum, endsInGuard) {
			return nil, damage
		}
		c.workedAround(damage)
	}
	return b[:len(b)-GuardSize], nil
}

// findFree accounts for the segments that the newest checkpoint does not hold.
func (c *Cells) findFree(imageSize int64) {
	for c.layout.SegmentOffset(len(c.segments)) < imageSize || len(c.segments) < c.older().segments {
		c.addSegment(stateUnknown)
	}
	for n := range c.segments {
		if c.segments[n].state == stateUnknown && c.older().holds(n) {
			c.setState(n, stateRetired)
			c.segments[n].neededBy = c.older().number
		}
	}
}
