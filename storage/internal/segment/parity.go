package segment

import "github.com/tpckv/tpckv/internal/sector"

// Only its summary says what a chunk holds, so from [ParityFormat] on each chunk
// has a parity record, which makes up for a bad sector in its header or summary.
// The records fill the segment from its end, the first chunk's last:
//
//	| chunk 0 | chunk 1 | free | record 1 | record 0 |
//
//	record: | padding | the summary's [sector.Parity] | the header again |
//
// So either copy of one header leads to both copies of the next. Records are
// aligned as chunks are, and share no page with one.

// minProtectedUnits is how many units of alignment a segment needs for parity
// records, which would take too much of a smaller one.
const minProtectedUnits = 32

// protects reports whether segments of a format have parity records.
func (l Layout) protects(format int) bool {
	return format >= ParityFormat && l.alignment() >= sector.Size && l.SegmentSize() >= minProtectedUnits*l.alignment()
}

// parityWidth is a little more than the longest run of bad bytes that a summary
// survives: 32 KiB by default.
func (l Layout) parityWidth() int {
	return int(max(2*l.alignment(), l.SegmentSize()/64/l.alignment()*l.alignment()))
}

func (l Layout) paritySize(summaryLen int) int { return sector.ParitySize(summaryLen, l.parityWidth()) }

// recordSize returns what the parity record for a summary takes.
func (l Layout) recordSize(summaryLen int) int64 {
	return l.align(int64(l.paritySize(summaryLen) + headerSize))
}

// maxRecord returns the room that a segment of a format keeps for the record of
// its open chunk.
func (l Layout) maxRecord(format int) int64 {
	if !l.protects(format) {
		return 0
	}
	return l.recordSize(int(l.SegmentSize()))
}

func (l Layout) encodeRecord(h header, summary []byte) []byte {
	size := int(l.recordSize(len(summary)))
	parity := sector.NewParity(l.parityWidth())
	parity.Add(summary)
	b := parity.Append(make([]byte, size-headerSize-l.paritySize(len(summary)), size))[:size]
	h.encode(b[size-headerSize:])
	return b
}
