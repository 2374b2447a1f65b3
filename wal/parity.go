package wal

import (
	"errors"
	"hash/crc32"
	"io/fs"
	"maps"
	"slices"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/sector"
)

// A log file may have a parity file beside it, which has a slot for each stripe
// of the log file:
//
//	| label | the stripe's [sector.Parity] | zeros |
//
// The label holds the log's salt, the file's base, the stripe's offset, how many
// of its bytes are covered, and a checksum of the parity. Only synced bytes are
// covered, and those never change. A slot that is missing or torn protects
// nothing, and is no damage.
const (
	stripeSize  = 256 << 10
	parityWidth = 8 << 10
	slotSize    = 12 << 10
)

func slotOffset(stripe int64) int64 { return stripe / stripeSize * slotSize }

func (d directory) encodeSlot(base Position, stripe int64, p *sector.Parity) []byte {
	b := p.Append(make([]byte, labelSize, slotSize))
	sum := crc32.Checksum(b[labelSize:], castagnoli)
	copy(b, encodeLabel(parityMagic, d.salt, uint64(base), uint64(stripe), uint64(p.Len()), uint64(sum)))
	return b[:slotSize]
}

// decodeSlot returns how many bytes a slot covers, which is 0 if it is not sound.
func (d directory) decodeSlot(b []byte, base Position, stripe int64) (covered int, parity []byte) {
	f, err := decodeLabel(b, parityMagic, "", 0)
	if err != nil || f[0] != d.salt || f[1] != uint64(base) || f[2] != uint64(stripe) || f[3] > stripeSize {
		return 0, nil
	}
	parity = b[labelSize:][:sector.ParitySize(int(f[3]), parityWidth)]
	if f[4] != uint64(crc32.Checksum(parity, castagnoli)) {
		return 0, nil
	}
	return int(f[3]), parity
}

// readSlot returns the parity of the stripe at an offset in the file at base.
func (d directory) readSlot(base Position, stripe int64) (covered int, parity []byte, err error) {
	err = d.withParity(base, disk.ReadOnly, func(file disk.File) error {
		b := make([]byte, slotSize)
		_, err := sector.ReadAround(file, b, slotOffset(stripe))
		covered, parity = d.decodeSlot(b, base, stripe)
		return err
	})
	return covered, parity, err
}

// withParity calls fn with the parity file of the log file at base, if there is one.
func (d directory) withParity(base Position, mode disk.Mode, fn func(disk.File) error) error {
	file, err := d.fs.Open(d.join(parityName(base)), mode)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(fn(file), file.Close())
}

// protectedUpTo returns the position that the parity of the file at base proves
// synced. It is the only witness of the last records before a crash.
func (d directory) protectedUpTo(base Position) (Position, error) {
	var size int64
	err := d.withParity(base, disk.ReadOnly, func(file disk.File) (err error) {
		size, err = file.Size()
		return err
	})
	for stripe := (size/slotSize - 1) * stripeSize; stripe >= 0 && err == nil; stripe -= stripeSize {
		var covered int
		if covered, _, err = d.readSlot(base, stripe); covered > 0 {
			return base + Position(max(stripe+int64(covered)-labelSize, 0)), err
		}
	}
	return base, err
}

// A repairer reads a log file around bad sectors, and restores what parity can.
// It changes nothing on the disk.
type repairer struct {
	dir  directory
	file disk.File
	base Position
	size int64

	stripe   []byte // the last that was read
	stripeAt int64

	repairs map[int64]sector.Repair // by the offset of the sector
	lost    sector.Ranges           // unreadable, and not restored
}

func (p *repairer) read(b []byte, off int64) error {
	for len(b) > 0 && off < p.size {
		if at := off / stripeSize * stripeSize; len(p.stripe) == 0 || at != p.stripeAt {
			if err := p.load(at); err != nil {
				return err
			}
		}
		n := copy(b, p.stripe[off-p.stripeAt:])
		b, off = b[n:], off+int64(n)
	}
	clear(b)
	return nil
}

func (p *repairer) load(at int64) error {
	// The parity comes first, so that a live writer has written all that it covers.
	covered, parity, err := p.dir.readSlot(p.base, at)
	if err != nil {
		return err
	}
	length := int(min(stripeSize, p.size-at))
	b := slices.Grow(p.stripe[:0], max(length, covered))[:max(length, covered)]
	p.stripe = b[:0]
	unreadable, err := sector.ReadAround(p.file, b, at)
	if err != nil {
		return err
	}
	if p.repairs == nil {
		p.repairs = map[int64]sector.Repair{}
	}
	for _, repair := range sector.Restore(b[:covered], parity, parityWidth) {
		p.repairs[at+int64(repair.Offset)] = repair
	}
	for _, bad := range unreadable {
		if _, ok := p.repairs[bad.From]; ok {
			bad.From = min(bad.To, at+int64(covered))
		}
		if bad.From < bad.To && !p.lost.Overlaps(bad.From, bad.To) {
			p.lost = append(p.lost, bad)
		}
	}
	p.stripe, p.stripeAt = b[:length], at
	return nil
}

// flaws returns one error for each run of sectors that was restored.
func (p *repairer) flaws() (flaws []*DamageError) {
	for _, off := range slices.Sorted(maps.Keys(p.repairs)) {
		if _, continues := p.repairs[off-sector.Size]; !continues {
			flaws = append(flaws, &DamageError{p.dir.file(p.base), off, "a sector fails its checksum"})
		}
	}
	return flaws
}
