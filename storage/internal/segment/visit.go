package segment

import (
	"cmp"
	"errors"
	"slices"

	"github.com/tpckv/tpckv/internal/sector"
)

// A chunkPlace says where in its segment a chunk begins, and where its parity
// record ends.
type chunkPlace struct {
	segment    int
	start, end int64
}

func (c *Cells) firstChunk(segment int) chunkPlace {
	return chunkPlace{segment: segment, end: c.layout.SegmentSize()}
}

// after returns the place of the chunk that follows one with this header.
func (c *Cells) after(at chunkPlace, h header) chunkPlace {
	at.start += c.layout.align(h.size())
	if h.format >= ParityFormat {
		at.end -= c.layout.recordSize(int(h.summaryLen))
	}
	return at
}

// readHeader returns a chunk's header, from either copy or with a flipped bit corrected.
func (c *Cells) readHeader(at chunkPlace) (header, error) {
	base := c.layout.SegmentOffset(at.segment)
	first, second := make([]byte, headerSize), make([]byte, headerSize)
	if _, err := c.readAround(first, base+at.start); err != nil {
		return header{}, err
	}
	h, ok := decodeHeader(first)
	if ok {
		return h, nil
	}
	if correctHeader(first) {
		h, ok = decodeHeader(first)
	}
	if !ok {
		if _, err := c.readAround(second, base+at.end-headerSize); err != nil {
			return header{}, err
		}
		h, ok = decodeHeader(second)
		ok = ok && c.layout.protects(h.format)
	}
	damage := c.damage(base+at.start, "a chunk header fails its checksum")
	if !ok {
		return header{}, damage
	}
	c.workedAround(damage)
	return h, nil
}

// visitChunks calls fn for each chunk that has been written to a segment in use.
// It returns the place after the last one that it came to.
func (c *Cells) visitChunks(n int, fn func(chunkPlace, header) error) (chunkPlace, error) {
	end := c.layout.SegmentSize()
	if c.head.is(n) {
		end = c.head.start
	}
	at := c.firstChunk(n)
	for last := false; !last && at.start < end; {
		h, err := c.readHeader(at)
		if err != nil {
			return at, err
		}
		next := c.after(at, h)
		if h.serial != c.use(n).serial || next.start > min(end, next.end) {
			return at, c.damage(c.layout.SegmentOffset(n)+at.start, "a chunk does not belong to its segment")
		}
		if err := fn(at, h); err != nil {
			return at, err
		}
		at, last = next, h.last
	}
	return at, nil
}

// visitSegment calls fn for each cell in a segment that is in use, live or dead.
// Damage that hides cells goes to lost, which may return nil to go on.
func (c *Cells) visitSegment(n int, lost func(*Damage) error, fn func(entry) error) error {
	var stop error // is never taken for damage to the segment
	visit := func(e entry) error {
		stop = fn(e)
		return stop
	}
	sort := func(err error) error {
		if d, ok := errors.AsType[*Damage](err); ok && stop == nil {
			stop = lost(d)
			return stop
		}
		return err
	}
	next, err := c.visitChunks(n, func(at chunkPlace, h header) error { return sort(c.visitChunk(at, h, visit)) })
	if err := sort(err); err != nil || !c.head.is(n) {
		return err
	}
	if c.head.end == 0 { // the image is being opened
		c.head.end, c.head.format = next.end, c.use(n).format
	}
	if len(c.summary) == 0 {
		return nil
	}
	return c.visitSummary(c.summary, n, c.head.start, int64(len(c.head.chunk)-headerSize), fn)
}

func (c *Cells) visitChunk(at chunkPlace, h header, fn func(entry) error) error {
	summary, err := c.readSummary(at, h)
	defer c.recycle(summary)
	if c.salvage != nil && errors.Is(err, ErrDamaged) {
		return cmp.Or(c.visitRemains(at, h, summary, fn), err)
	} else if err != nil {
		return err
	}
	return c.visitSummary(summary, at.segment, at.start, int64(h.dataLen), fn)
}

// goOn is how a running store deals with a lost summary: memory has all it said.
func (c *Cells) goOn(d *Damage) error {
	c.workedAround(d)
	return nil
}

// recycle keeps a summary's memory for the next.
func (c *Cells) recycle(summary []byte) { c.spareSummary = summary[:0] }

func (c *Cells) summaryOffset(at chunkPlace, h header) int64 {
	return c.layout.SegmentOffset(at.segment) + at.start + headerSize + int64(h.dataLen)
}

// readSummary returns a chunk's summary, with what its parity restores.
func (c *Cells) readSummary(at chunkPlace, h header) ([]byte, error) {
	summary := slices.Grow(c.spareSummary, int(h.summaryLen))[:h.summaryLen]
	c.spareSummary = nil // since the caller may visit another meanwhile
	offset := c.summaryOffset(at, h)
	unreadable, err := c.readAround(summary, offset)
	if err != nil || checksum(summary) == h.summarySum && len(unreadable) == 0 {
		return summary, err
	}
	if h.format >= ParityFormat {
		parity, err := c.readParity(at, h)
		if err != nil {
			return summary, err
		}
		sector.Restore(summary, parity, c.layout.parityWidth())
	}
	damage := c.damage(offset, "a summary of %d bytes fails its checksum", len(summary))
	confirm := func(b []byte) bool { return guard(b) == h.summaryGuard }
	if checksum(summary) == h.summarySum && confirm(summary) || correct(summary, h.summarySum, confirm) {
		c.workedAround(damage)
		return summary, nil
	}
	return summary, damage
}

func (c *Cells) readParity(at chunkPlace, h header) ([]byte, error) {
	parity := make([]byte, c.layout.paritySize(int(h.summaryLen)))
	_, err := c.readAround(parity, c.layout.SegmentOffset(at.segment)+at.end-headerSize-int64(len(parity)))
	return parity, err
}

// Scan calls fn for each live cell. The label is valid only during the call.
func (c *Cells) Scan(fn func(id ID, label []byte) error) error { return c.scan(c.loseSummary, fn) }

// ScanReadable is Scan without the cells whose summaries are lost. Since a
// failure may pass, it then looks once more, and fn may see a cell twice.
func (c *Cells) ScanReadable(fn func(id ID, label []byte) error) error {
	missed := false
	miss := func(d *Damage) error {
		missed = true
		return c.goOn(d)
	}
	lost := func(int) func(*Damage) error { return miss }
	if err := c.scan(lost, fn); err != nil || !missed {
		return err
	}
	if err := c.probe(); err != nil {
		return err
	}
	return c.scan(lost, fn)
}

func (c *Cells) scan(lost func(segment int) func(*Damage) error, fn func(id ID, label []byte) error) error {
	for _, n := range c.inState(stateInUse) {
		err := c.visitSegment(n, lost(n), func(e entry) error {
			if e.kind != kindData || !c.current(e) {
				return nil
			}
			return fn(e.id, e.label)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
