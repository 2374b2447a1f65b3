package segment

import (
	"errors"

	"github.com/tpckv/tpckv/internal/sector"
)

// visitRemains calls fn for the entries before and after the damage in a summary
// that its parity cannot restore. The parity's checksums still say where that is.
func (c *Cells) visitRemains(at chunkPlace, h header, summary []byte, fn func(entry) error) error {
	if h.format < ParityFormat {
		return nil
	}
	parity, err := c.readParity(at, h)
	if err != nil {
		return err
	}
	from, to := sector.DamagedRange(summary, parity, c.layout.parityWidth())
	length, dataLen := wholeEntries(summary[:from])
	if err := c.visitSummary(summary[:length], at.segment, at.start, dataLen, fn); err != nil {
		return err
	}
	// Where the next entry begins is lost too. It is one from which entries fill
	// the rest exactly, and whose data has its checksum.
	for rest := summary[to:]; len(rest) >= entrySize; rest = rest[1:] {
		length, dataLen := wholeEntries(rest)
		if length != len(rest) || dataLen > int64(h.dataLen) || le.Uint16(rest[5:]) == 0 {
			continue
		}
		first := make([]byte, le.Uint16(rest[5:]))
		start := at.start + int64(h.dataLen) - dataLen
		err := c.readAt(first, c.layout.SegmentOffset(at.segment)+start+headerSize)
		if err == nil && checksum(first) == le.Uint32(rest[9:]) {
			return c.visitSummary(rest, at.segment, start, dataLen, fn)
		} else if err != nil && !errors.Is(err, ErrDamaged) {
			return err
		}
	}
	return nil
}

// wholeEntries returns the length of the entries with which b begins, and of their data.
func wholeEntries(b []byte) (length int, dataLen int64) {
	for len(b) >= entrySize && kind(b[0]) <= kindPayload {
		size := entrySize + int(le.Uint16(b[7:]))
		if size > len(b) {
			break
		}
		length, dataLen, b = length+size, dataLen+int64(le.Uint16(b[5:])), b[size:]
	}
	return length, dataLen
}
