package segment

import (
	"errors"
	"fmt"
)

// head is the segment being filled. Its open chunk is in memory only.
type head struct {
	open    bool
	segment int
	start   int64  // of the open chunk, in the segment
	end     int64  // where the parity records begin, or else the segment's size
	format  int    // of its chunks
	chunk   []byte // room for the header, then data; empty before the first cell
}

func (h *head) is(segment int) bool { return h.open && h.segment == segment }

// holds reports whether a cell is in the open chunk.
func (h *head) holds(p place) bool { return h.is(int(p.segment)) && int64(p.offset) >= h.start }

// copyOut copies a cell to buf if it is in the open chunk.
func (h *head) copyOut(buf []byte, p place) bool {
	if !h.holds(p) {
		return false
	}
	copy(buf, h.chunk[int64(p.offset)-h.start:])
	return true
}

// headRoom returns the bytes left in the head for cells and their entries.
func (c *Cells) headRoom() int64 {
	if !c.head.open {
		return 0
	}
	return c.head.end - c.layout.maxRecord(c.head.format) - c.head.start - int64(max(len(c.head.chunk), headerSize)+len(c.summary))
}

// makeHeadRoom begins another segment unless the head can take n bytes.
func (c *Cells) makeHeadRoom(n int64) error {
	if n > c.headRoom() {
		return c.advanceHead()
	}
	return nil
}

// store appends a cell to the head, in place of any copy that k has.
func (c *Cells) store(k key, label, data []byte, sum uint32) error {
	if len(label)+len(data) > c.layout.MaxCell() {
		panic(fmt.Sprintf("segment: a cell of %d+%d bytes", len(label), len(data)))
	}
	p := place{sum: sum, length: uint16(len(data)), labelLen: uint16(len(label))}
	if err := c.makeHeadRoom(p.charge()); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.head.chunk) == 0 {
		c.head.chunk = append(c.head.chunk, make([]byte, headerSize)...)
	}
	p.segment, p.offset = uint32(c.head.segment), uint32(c.head.start)+uint32(len(c.head.chunk))
	c.head.chunk = append(c.head.chunk, data...)
	c.summary = appendEntry(c.summary, k, p, label)

	current := c.placeOf(k)
	c.account(*current, -1)
	c.account(p, +1)
	*current = p
	c.counters.Stored += p.charge()
	return nil
}

// advanceHead finishes the head and begins another segment.
func (c *Cells) advanceHead() error {
	if c.head.open {
		if err := c.closeChunk(true); err != nil {
			return err
		}
	}
	for !c.beginSegment() {
		if err := c.Extend(); errors.Is(err, ErrFull) {
			return errors.New("cell storage overran its reserve")
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (c *Cells) beginSegment() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.first(stateSpare)
	if n < 0 {
		return false
	}
	c.setState(n, stateInUse)
	format := FirstFormat
	if c.layout.protects(c.format) {
		format = c.format
	}
	c.segments[n] = segmentUse{state: stateInUse, serial: c.nextSerial, format: format, suspect: c.segments[n].suspect}
	c.nextSerial++
	c.head = head{open: true, segment: n, end: c.layout.SegmentSize(), format: format, chunk: c.head.chunk[:0]}
	return true
}

// closeChunk writes the open chunk. It touches no byte that a reader may copy.
func (c *Cells) closeChunk(last bool) error {
	b := c.head.chunk
	if len(b) == 0 {
		b = make([]byte, headerSize)
	}
	h := header{
		format: c.head.format, serial: c.use(c.head.segment).serial,
		dataLen: uint32(len(b) - headerSize), summaryLen: uint32(len(c.summary)),
		summarySum: checksum(c.summary), summaryGuard: guard(c.summary),
	}
	next := c.after(chunkPlace{start: c.head.start, end: c.head.end}, h)
	// The head stays open only while there is room to end it with an empty chunk.
	h.last = last || next.start+c.layout.maxRecord(h.format) >= next.end
	h.encode(b)
	size, base := next.start-c.head.start, c.layout.SegmentOffset(c.head.segment)
	b = append(append(b, c.summary...), make([]byte, size-h.size())...)
	if _, err := c.file.WriteAt(b, base+c.head.start); err != nil {
		return err
	}
	if h.format >= ParityFormat {
		if _, err := c.file.WriteAt(c.layout.encodeRecord(h, c.summary), base+next.end); err != nil {
			return err
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.counters.Written += size + c.head.end - next.end
	c.summary, c.head.chunk = c.summary[:0], b[:0]
	c.head.start, c.head.end, c.head.open = next.start, next.end, !h.last
	return nil
}

// Unique returns a number above zero that it has returned for no cell in the
// image, provided that a cell is written before the next call.
func (c *Cells) Unique() uint64 {
	return c.nextSerial<<27 - uint64(c.headRoom())
}
