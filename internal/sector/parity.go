package sector

import (
	"crypto/subtle"
	"encoding/binary"
	"hash/crc32"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Parity is built from some data, and can then restore any run of damaged bytes
// in it that is a sector shorter than the parity is wide. It can also restore
// scattered sectors, unless two of them are a multiple of the width apart.
//
// Think of the data as written in rows of that width. Encoded parity is:
//
//	| the rows, XORed together | CRC-32C of each 512 bytes of the data: 4 each |
//
// The checksums say which pieces are damaged, and the other pieces of the same
// column then give each one back. Data that fits in one row is simply copied.
type Parity struct {
	width  int
	length int
	row    []byte
	sums   []uint32
}

// NewParity returns the parity of no data. The width is a multiple of [Size].
func NewParity(width int) *Parity { return &Parity{width: width} }

// ParitySize returns the length of the encoded parity of n bytes.
func ParitySize(n, width int) int { return min(n, width) + crc32.Size*((n+Size-1)/Size) }

// Len returns how many bytes have been added.
func (p *Parity) Len() int { return p.length }

// Reset forgets what has been added.
func (p *Parity) Reset() { p.length, p.row, p.sums = 0, p.row[:0], p.sums[:0] }

// Add appends to the data.
func (p *Parity) Add(data []byte) {
	for len(data) > 0 {
		if p.length%Size == 0 {
			p.sums = append(p.sums, 0)
		}
		piece := data[:min(len(data), Size-p.length%Size)]
		sum := &p.sums[len(p.sums)-1]
		*sum = crc32.Update(*sum, castagnoli, piece)
		if p.length < p.width {
			p.row = append(p.row, piece...)
		} else {
			column := p.row[p.length%p.width:]
			subtle.XORBytes(column, column, piece)
		}
		p.length, data = p.length+len(piece), data[len(piece):]
	}
}

// Append appends the encoded parity to b.
func (p *Parity) Append(b []byte) []byte {
	b = append(b, p.row...)
	for _, sum := range p.sums {
		b = binary.LittleEndian.AppendUint32(b, sum)
	}
	return b
}

// A Repair is a piece of data that [Restore] has changed.
type Repair struct {
	Offset   int
	WasBlank bool // it held only zeros
}

// Restore repairs in data what its encoded parity can. It changes a piece only
// to bytes that pass that piece's checksum, so damaged parity does no harm.
func Restore(data, encoded []byte, width int) (repairs []Repair) {
	if len(encoded) != ParitySize(len(data), width) {
		return nil
	}
	row, sums := encoded[:min(len(data), width)], encoded[min(len(data), width):]
	pieceAt := func(b []byte, at int) []byte { return b[at:min(at+Size, len(b))] }
	for at := 0; at < len(data); at += Size {
		piece, sum := pieceAt(data, at), binary.LittleEndian.Uint32(sums[at/Size*crc32.Size:])
		if crc32.Checksum(piece, castagnoli) == sum {
			continue
		}
		var restored [Size]byte
		copy(restored[:], pieceAt(row, at%width))
		for other := at % width; other < len(data); other += width {
			if other != at {
				subtle.XORBytes(restored[:], restored[:], pieceAt(data, other))
			}
		}
		if crc32.Checksum(restored[:len(piece)], castagnoli) == sum {
			repairs = append(repairs, Repair{at, Blank(piece)})
			copy(piece, restored[:])
		}
	}
	return repairs
}

// DamagedRange returns from where and up to where data fails the checksums in its
// encoded parity. The bytes before and after that range are intact.
func DamagedRange(data, encoded []byte, width int) (from, to int) {
	if len(encoded) != ParitySize(len(data), width) {
		return 0, len(data)
	}
	from, to = len(data), len(data)
	sums := encoded[min(len(data), width):]
	for at := 0; at < len(data); at += Size {
		end := min(at+Size, len(data))
		if crc32.Checksum(data[at:end], castagnoli) != binary.LittleEndian.Uint32(sums[at/Size*crc32.Size:]) {
			from, to = min(from, at), end
		}
	}
	return from, to
}
