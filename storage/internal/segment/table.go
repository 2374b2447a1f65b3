package segment

import (
	"errors"
	"math"
	"math/bits"
	"slices"
)

// Overhead is what a cell takes beyond its label and data.
const Overhead = entrySize

// A place says where a cell is. The zero place is nowhere, because a header
// lies at offset zero of every segment.
type place struct {
	segment, offset  uint32
	sum              uint32
	length, labelLen uint16
}

func (p place) exists() bool  { return p.offset != 0 }
func (p place) charge() int64 { return Overhead + int64(p.length) + int64(p.labelLen) }

// pageIDs is small so that a checkpoint pays little for each page it touched.
const pageIDs = 512

// A page of the table covers a run of ids. Only its bitmap is stored, as a
// cell: the place of a live id is that of the newest cell with that id.
type page struct {
	places *[pageIDs]place // apart, since it fills a class of the allocator exactly
	live   [pageIDs / 8]byte
	dirty  bool
	stored place
}

// freedIDs are kept from reuse while readers of their epoch remain.
type freedIDs struct {
	epoch uint64
	ids   []ID
}

func (c *Cells) isLive(id ID) bool {
	n, i := int(id/pageIDs), id%pageIDs
	return n < len(c.pages) && c.pages[n].live[i/8]&(1<<(i%8)) != 0
}

func (c *Cells) flipLive(id ID) {
	p, i := c.pages[id/pageIDs], id%pageIDs
	p.live[i/8] ^= 1 << (i % 8)
	p.dirty = true
}

// Count returns how many cells are live.
func (c *Cells) Count() (n int) {
	for _, p := range c.pages {
		for _, b := range p.live {
			n += bits.OnesCount8(b)
		}
	}
	return n
}

// placeOf returns the table's record of a cell, or nil if it has none.
func (c *Cells) placeOf(k key) *place {
	n := int(k.id)
	switch {
	case k.kind == kindData && n/pageIDs < len(c.pages):
		return &c.pages[n/pageIDs].places[n%pageIDs]
	case k.kind == kindPage && n < len(c.pages):
		return &c.pages[n].stored
	case k.kind == kindPayload && n < len(c.pieces):
		return &c.pieces[n]
	}
	return nil
}

// current reports whether an entry of a summary is the live copy of its cell.
func (c *Cells) current(e entry) bool {
	if e.kind == kindData && !c.isLive(e.id) {
		return false
	}
	p := c.placeOf(e.key)
	return p != nil && *p == e.place
}

func (c *Cells) allocate() (ID, error) {
	if len(c.unused) == 0 {
		if len(c.pages) == math.MaxUint32/pageIDs {
			return 0, errors.New("cell storage has run out of ids")
		}
		c.growTable(len(c.pages))
		c.collectUnused(len(c.pages) - 1)
	}
	id := c.unused[len(c.unused)-1]
	c.unused = c.unused[:len(c.unused)-1]
	return id, nil
}

// growTable adds pages up to the one with a number.
func (c *Cells) growTable(number int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.pages) <= number {
		c.pages = append(c.pages, &page{places: new([pageIDs]place), dirty: true})
	}
}

func (c *Cells) collectUnused(page int) {
	for i := pageIDs - 1; i >= 0; i-- {
		if id := ID(page*pageIDs + i); id != 0 && !c.isLive(id) {
			c.unused = append(c.unused, id)
		}
	}
}

// Write allocates a cell and fills it. The caller has seen to [Cells.Room].
func (c *Cells) Write(label, data []byte) (ID, error) {
	return c.write(label, data, checksum(data))
}

// WriteDamaged allocates a cell that fails its checksum. It stands in for
// contents that were to be made from a damaged cell, whose reading gave cause.
func (c *Cells) WriteDamaged(label []byte, cause error) (ID, error) {
	if err := c.confirm(cause); err != nil {
		return 0, err
	}
	return c.write(label, nil, damagedSum)
}

// damagedSum is the checksum of a cell whose data is lost. It has no data, whose sum would be 0.
const damagedSum = 0xffffffff

func (c *Cells) write(label, data []byte, sum uint32) (ID, error) {
	id, err := c.allocate()
	if err != nil {
		return 0, err
	}
	*c.placeOf(key{kindData, id}) = place{}
	if err := c.store(key{kindData, id}, label, data, sum); err != nil {
		return 0, err
	}
	c.flipLive(id)
	c.lastChange = c.nextSerial - 1
	return id, nil
}

// Free frees a cell. It stays readable until its epoch is reclaimed.
func (c *Cells) Free(id ID) {
	if !c.isLive(id) {
		return
	}
	c.flipLive(id)
	p := *c.placeOf(key{kindData, id})
	c.mu.Lock()
	c.account(p, -1)
	c.segments[p.segment].lastFree = c.epoch
	c.mu.Unlock()

	if n := len(c.freed); n == 0 || c.freed[n-1].epoch != c.epoch {
		c.freed = append(c.freed, freedIDs{epoch: c.epoch})
	}
	last := &c.freed[len(c.freed)-1]
	last.ids = append(last.ids, id)
	c.lastChange = c.nextSerial - 1
}

func (c *Cells) account(p place, sign int64) {
	if p.exists() {
		c.live += sign * p.charge()
		c.segments[p.segment].live += sign * p.charge()
	}
}

// Read returns the data of a cell, in buf if it fits there.
func (c *Cells) Read(id ID, buf []byte) ([]byte, error) {
	buf, p, err := c.fetch(id, buf)
	if err == nil && checksum(buf) != p.sum {
		clear(buf)
		return nil, c.badCell(p)
	}
	return buf, err
}

// fetch returns the bytes of a cell, unchecked, and where they were.
func (c *Cells) fetch(id ID, buf []byte) ([]byte, place, error) {
	c.mu.RLock()
	found := c.placeOf(key{kindData, id})
	if found == nil || !found.exists() {
		c.mu.RUnlock()
		return nil, place{}, c.damage(0, "cell %d does not exist", id)
	}
	p := *found
	buf = slices.Grow(buf[:0], int(p.length))[:p.length]
	buffered := c.head.copyOut(buf, p)
	c.mu.RUnlock()

	if !buffered && len(buf) > 0 {
		if err := c.readAt(buf, c.offset(p)); err != nil {
			return nil, p, err
		}
	}
	return buf, p, nil
}

func (c *Cells) badCell(p place) error {
	if p.length == 0 {
		return c.damage(c.offset(p), "the bytes of a cell were lost to earlier damage")
	}
	return c.damage(c.offset(p), "a cell of %d bytes fails its checksum", p.length)
}

func (c *Cells) offset(p place) int64 {
	return c.layout.SegmentOffset(int(p.segment)) + int64(p.offset)
}

// A Location says where the data of a cell lies.
type Location struct {
	Segment int
	Offset  int64 // in the image
	Length  int
}

// Locate returns where a cell is now.
func (c *Cells) Locate(id ID) Location {
	c.mu.RLock()
	defer c.mu.RUnlock()
	p := c.placeOf(key{kindData, id})
	if p == nil || !p.exists() {
		return Location{}
	}
	return Location{Segment: int(p.segment), Offset: c.offset(*p), Length: int(p.length)}
}

// Blame returns the error for a cell whose checksum holds but whose contents
// make no sense.
func (c *Cells) Blame(id ID, reason string) *Damage {
	return c.damage(c.Locate(id).Offset, "%s", reason)
}
