package segment

import (
	"bytes"
	"slices"
)

// A checkpoint, in either slot:
//
//	| stamp: 12 | segments: 4 | number: 8 | mark: 8 | next serial: 8 |
//	| sum of the serials in use: 8 | live bytes: 8 | head segment: 4 |
//	| bytes in the head, or 0 for no head: 4 | pages: 4 | payload length: 4 |
//	| a bit for each segment, set if it is in use |
//
// A copy of the superblock follows, if the slot has room. A checkpoint's stamp
// has [FirstFormat] in every image.
//
// The pages of the table and the payload are cells in those segments, and are
// written only when they have changed. In a chunk with parity their bytes are
// the cell's label, so that the parity covers them. Elsewhere they are its data,
// with a guard.
//
// The last byte of a slot is zero except while the slot is being written. That
// tells a checkpoint that a crash tore from one that was damaged later.
const checkpointSize = stampSize + 60

type checkpoint struct {
	number     uint64 // 0 in a slot that cannot be used
	mark       uint64
	nextSerial uint64
	serialSum  uint64
	live       int64
	head       head
	segments   int
	pages      int
	payloadLen int
	inUse      []byte
}

func (k *checkpoint) holds(segment int) bool {
	return segment < k.segments && k.inUse[segment/8]&(1<<(segment%8)) != 0
}

// piecesIn returns how many cells a payload takes.
func (l Layout) piecesIn(payloadLen int) int { return (payloadLen + l.BlockSize - 1) / l.BlockSize }

func (k *checkpoint) encode() []byte {
	b := appendStamp(make([]byte, 0, checkpointSize+len(k.inUse)), checkpointMagic, FirstFormat)
	b = le.AppendUint32(b, uint32(k.segments))
	for _, n := range []uint64{k.number, k.mark, k.nextSerial, k.serialSum, uint64(k.live)} {
		b = le.AppendUint64(b, n)
	}
	for _, n := range []int{k.head.segment, int(k.head.start), k.pages, k.payloadLen} {
		b = le.AppendUint32(b, uint32(n))
	}
	return seal(append(b, k.inUse...))
}

// intactCheckpoint returns the checkpoint with which slot begins, or nil.
func intactCheckpoint(slot []byte) []byte {
	if len(slot) < checkpointSize {
		return nil
	}
	size := checkpointSize + (int(le.Uint32(slot[12:]))+7)/8
	if size > len(slot) || !intact(slot[:size], checkpointMagic) {
		return nil
	}
	return slot[:size]
}

func decodeCheckpoint(slot []byte, l Layout) (k checkpoint, ok bool) {
	b := intactCheckpoint(slot)
	if b == nil || version(b) != FirstFormat {
		return k, false
	}
	segments := int(le.Uint32(b[12:]))
	k = checkpoint{
		segments: segments, number: le.Uint64(b[16:]), mark: le.Uint64(b[24:]),
		nextSerial: le.Uint64(b[32:]), serialSum: le.Uint64(b[40:]), live: int64(le.Uint64(b[48:])),
		head:  head{segment: int(le.Uint32(b[56:])), start: int64(le.Uint32(b[60:]))},
		pages: int(le.Uint32(b[64:])), payloadLen: int(le.Uint32(b[68:])),
		inUse: slices.Clone(b[checkpointSize:]),
	}
	k.head.open = k.head.start > 0
	ok = k.number > 0 && k.live <= int64(segments)*l.SegmentSize() &&
		int64(k.pages)*pageIDs/8+int64(k.payloadLen) <= k.live &&
		(!k.head.open || k.holds(k.head.segment) && k.head.start < l.SegmentSize())
	return k, ok
}

func (c *Cells) olderSlot() int {
	if c.slots[0].number <= c.slots[1].number {
		return 0
	}
	return 1
}

func (c *Cells) older() *checkpoint  { return &c.slots[c.olderSlot()] }
func (c *Cells) newest() *checkpoint { return &c.slots[1-c.olderSlot()] }

// Mark returns the mark given with the newest checkpoint.
func (c *Cells) Mark() uint64 { return c.newest().mark }

// OlderMark returns the mark given with the older checkpoint.
func (c *Cells) OlderMark() uint64 { return c.older().mark }

// Payload returns the payload of the newest checkpoint.
func (c *Cells) Payload() []byte { return c.payload }

// Checkpoint makes the live cells durable, along with the caller's payload and
// mark. It takes the place of the older checkpoint.
func (c *Cells) Checkpoint(mark uint64, payload []byte) error {
	if err := c.storeTable(payload); err != nil {
		return err
	}
	if len(c.summary) > 0 {
		if err := c.closeChunk(false); err != nil {
			return err
		}
	}
	if err := c.writeSlot(c.olderSlot(), c.describe(mark)); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counters.Checkpoints++
	return nil
}

// storeTable writes the pages that changed, and the payload if it did.
func (c *Cells) storeTable(payload []byte) error {
	same := bytes.Equal(payload, c.payload) && !c.payloadMoved
	if same && !slices.ContainsFunc(c.pages, func(p *page) bool { return p.dirty }) {
		return nil
	}
	c.ExpectPayload(int64(len(payload)))
	if err := c.ensure(0, 1); err != nil {
		return err
	}
	for n, p := range c.pages {
		if p.dirty {
			if err := c.storeTableCell(key{kindPage, ID(n)}, p.live[:]); err != nil {
				return err
			}
			p.dirty = false
		}
	}
	if same {
		return nil
	}
	return c.storePayload(payload)
}

func (c *Cells) storePayload(payload []byte) error {
	c.mu.Lock()
	for _, p := range c.pieces {
		c.account(p, -1)
	}
	c.mu.Unlock()
	c.payload, c.pieces, c.payloadMoved = payload, nil, false
	for piece := range slices.Chunk(payload, c.layout.BlockSize) {
		c.pieces = append(c.pieces, place{})
		if err := c.storeTableCell(key{kindPayload, ID(len(c.pieces) - 1)}, piece); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cells) storeTableCell(k key, b []byte) error {
	if err := c.makeHeadRoom(Overhead + int64(len(b)) + GuardSize); err != nil {
		return err
	}
	if c.head.format >= ParityFormat {
		return c.store(k, b, nil, checksum(nil))
	}
	data := appendGuard(slices.Clip(b))
	return c.store(k, nil, data, checksum(data))
}

func (c *Cells) describe(mark uint64) checkpoint {
	c.mu.RLock()
	defer c.mu.RUnlock()
	k := checkpoint{
		number: c.newest().number + 1, mark: mark, nextSerial: c.nextSerial, live: c.live,
		segments: len(c.segments), pages: len(c.pages), payloadLen: len(c.payload),
		inUse: make([]byte, (len(c.segments)+7)/8),
	}
	if c.head.open {
		k.head = head{open: true, segment: c.head.segment, start: c.head.start}
	}
	for n, s := range c.segments {
		if s.state == stateInUse {
			k.inUse[n/8] |= 1 << (n % 8)
			k.serialSum += s.serial
		}
	}
	return k
}

// encodeSlot returns the pages with which a slot that holds k begins.
func (s superblock) encodeSlot(k checkpoint) []byte {
	b := k.encode()
	if len(b)+superblockSize < s.slotSize() {
		b = append(b, s.encode()...)
	}
	return append(b, make([]byte, s.align(int64(len(b)))-int64(len(b)))...)
}

// writeSlot makes the segments durable, by its first sync, and then k.
func (c *Cells) writeSlot(slot int, k checkpoint) error {
	return c.whileBusy(slot, func() error {
		b := c.superblock().encodeSlot(k)
		if len(b) == c.layout.slotSize() {
			b[len(b)-1] = slotBusy
		}
		if err := c.writeAndSync(b, c.layout.slotOffset(slot)); err != nil {
			return err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.slots[slot] = k
		return nil
	})
}

const slotBusy = 0xff

// whileBusy sets the last byte of a slot, durably, for as long as write takes.
func (c *Cells) whileBusy(slot int, write func() error) error {
	if err := c.setBusy(slot, slotBusy); err != nil {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	return c.setBusy(slot, 0)
}

// setBusy writes the whole last page of a slot, which also replaces a bad sector.
func (c *Cells) setBusy(slot int, flag byte) error {
	page := make([]byte, c.layout.alignment())
	start := c.layout.slotSize() - len(page)
	if b := c.superblock().encodeSlot(c.slots[slot]); len(b) > start {
		copy(page, b[start:])
	}
	page[len(page)-1] = flag
	return c.writeAndSync(page, c.layout.slotOffset(slot)+int64(start))
}

func (c *Cells) writeAndSync(b []byte, offset int64) error {
	if _, err := c.file.WriteAt(b, offset); err != nil {
		return err
	}
	return c.file.Sync()
}
