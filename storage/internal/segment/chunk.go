package segment

// A segment is a run of chunks. A chunk ends at a checkpoint or when its
// segment is full, and is written once, in one piece:
//
//	| header | data of each cell, packed | summary | padding |
//
// The header:
//
//	| stamp: 12 | serial: 8 | data length: 4 | summary length: 4 |
//	| checksum of the summary: 4 | its guard: 4 | 1 in a segment's last chunk: 1 |
//
// Its stamp has [ParityFormat] if the chunk has a parity record. The serial counts the segments ever begun, and so orders them. The summary
// has an entry for each cell, in order:
//
//	| kind: 1 | id: 4 | data length: 2 | label length: 2 | checksum of the data: 4 | label |
const (
	headerSize = stampSize + 25
	entrySize  = 13
)

type kind uint8

const (
	kindData    kind = iota
	kindPage         // the bitmap of a page of the table; the id is its number
	kindPayload      // a block of a checkpoint's payload; the id is its number
)

type key struct {
	kind kind
	id   ID
}

type entry struct {
	key
	place
	label []byte
}

type header struct {
	format              int // the same throughout a segment
	serial              uint64
	dataLen, summaryLen uint32
	summarySum          uint32
	summaryGuard        uint32
	last                bool
}

// encode fills the first headerSize bytes of b.
func (h header) encode(b []byte) {
	b = appendStamp(b[:0], chunkMagic, h.format)
	b = le.AppendUint64(b, h.serial)
	b = le.AppendUint32(b, h.dataLen)
	b = le.AppendUint32(b, h.summaryLen)
	b = le.AppendUint32(b, h.summarySum)
	b = le.AppendUint32(b, h.summaryGuard)
	last := byte(0)
	if h.last {
		last = 1
	}
	seal(append(b, last))
}

func (h header) size() int64 { return headerSize + int64(h.dataLen) + int64(h.summaryLen) }

func decodeHeader(b []byte) (h header, ok bool) {
	if len(b) != headerSize || !intact(b, chunkMagic) || version(b) < FirstFormat || version(b) > NewestFormat {
		return h, false
	}
	return header{
		format:       version(b),
		serial:       le.Uint64(b[12:]),
		dataLen:      le.Uint32(b[20:]),
		summaryLen:   le.Uint32(b[24:]),
		summarySum:   le.Uint32(b[28:]),
		summaryGuard: le.Uint32(b[32:]),
		last:         b[36] == 1,
	}, true
}

func appendEntry(b []byte, k key, p place, label []byte) []byte {
	b = append(b, byte(k.kind))
	b = le.AppendUint32(b, uint32(k.id))
	b = le.AppendUint16(b, p.length)
	b = le.AppendUint16(b, p.labelLen)
	b = le.AppendUint32(b, p.sum)
	return append(b, label...)
}

// visitSummary calls fn for each entry in the summary of the chunk that begins
// at start in segment n, except for those that a later entry hides.
//
// Cells without data share an offset with their neighbors. If such a cell is
// freed and its id is used again in the same chunk, both entries have the same
// place, and the table cannot tell the dead one from the live one. Only the
// last can be live, so the others are left out.
func (c *Cells) visitSummary(summary []byte, n int, start, dataLen int64, fn func(entry) error) error {
	var remaining map[key]int // entries without data that are still to come
	err := c.decodeSummary(summary, n, start, dataLen, func(e entry) error {
		if e.length == 0 {
			if remaining == nil {
				remaining = map[key]int{}
			}
			remaining[e.key]++
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.decodeSummary(summary, n, start, dataLen, func(e entry) error {
		if e.length == 0 {
			remaining[e.key]--
			if remaining[e.key] > 0 {
				return nil
			}
		}
		return fn(e)
	})
}

// decodeSummary calls fn for every entry of a summary.
func (c *Cells) decodeSummary(summary []byte, n int, start, dataLen int64, fn func(entry) error) error {
	offset := start + headerSize
	end := offset + dataLen
	for len(summary) >= entrySize {
		e := entry{
			key: key{kind(summary[0]), ID(le.Uint32(summary[1:]))},
			place: place{
				segment: uint32(n), offset: uint32(offset), sum: le.Uint32(summary[9:]),
				length: le.Uint16(summary[5:]), labelLen: le.Uint16(summary[7:]),
			},
		}
		size := entrySize + int(e.labelLen)
		offset += int64(e.length)
		if size > len(summary) || offset > end || int(e.length)+int(e.labelLen) > c.layout.MaxCell() {
			break
		}
		e.label, summary = summary[entrySize:size], summary[size:]
		if err := fn(e); err != nil {
			return err
		}
	}
	if len(summary) > 0 || offset != end {
		return c.damage(c.layout.SegmentOffset(n)+end, "a summary does not fit its chunk")
	}
	return nil
}
