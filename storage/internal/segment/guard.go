package segment

import "hash/crc32"

// What many bytes depend on can be read through one flipped bit: the checksum
// that fails also tells which bit it was. Worse damage could pass for that by
// chance, so such bytes have a guard as well, a second checksum by another
// polynomial (CRC-32/IEEE), which the corrected bytes must pass too.
//
// The bit is not written back, since a crash could tear that write. Instead its
// segment is flawed, and the cleaner moves all that is in it.

// GuardSize is what [Cells.WriteGuarded] adds to the data of a cell.
const GuardSize = 4

func guard(b []byte) uint32 { return crc32.ChecksumIEEE(b) }

func appendGuard(b []byte) []byte { return le.AppendUint32(b, guard(b)) }

func endsInGuard(b []byte) bool {
	n := len(b) - GuardSize
	return n >= 0 && le.Uint32(b[n:]) == guard(b[:n])
}

func flip(b []byte, bit int) { b[bit/8] ^= 1 << (bit % 8) }

// correct flips the one bit that gives b the checksum sum, if there is one and
// confirm accepts the result.
func correct(b []byte, sum uint32, confirm func([]byte) bool) bool {
	syndrome, effect := checksum(b)^sum, uint32(1)
	for bit := 8*len(b) - 1; bit >= 0; bit-- {
		if effect = effect>>1 ^ crc32.Castagnoli&-(effect&1); effect != syndrome {
			continue
		}
		if flip(b, bit); confirm(b) {
			return true
		}
		flip(b, bit)
	}
	return false
}

// correctHeader tries every bit, since a header holds its own checksum.
func correctHeader(b []byte) bool {
	for bit := range 8 * len(b) {
		if flip(b, bit); intact(b, chunkMagic) {
			return true
		}
		flip(b, bit)
	}
	return false
}

// WriteGuarded is Write for a cell that is to outlast a flipped bit. It may
// append to data.
func (c *Cells) WriteGuarded(label, data []byte) (ID, error) {
	return c.Write(label, appendGuard(data))
}

// ReadGuarded returns the data that WriteGuarded was given.
func (c *Cells) ReadGuarded(id ID) ([]byte, error) {
	b, p, err := c.fetch(id, nil)
	if err != nil {
		return nil, err
	}
	if checksum(b) != p.sum {
		if !correct(b, p.sum, endsInGuard) {
			return nil, c.badCell(p)
		}
		c.workedAround(c.damage(c.offset(p), "a cell has a flipped bit"))
	}
	if len(b) < GuardSize {
		return nil, c.Blame(id, "a cell is too short for its guard")
	}
	return b[:len(b)-GuardSize], nil
}
