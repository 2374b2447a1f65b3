package segment

import (
	"cmp"
	"errors"
	"io/fs"
	"math"
	"slices"

	"github.com/tpckv/tpckv/disk"
)

// Salvage opens, for reading only, what is left of an image. Without a
// superblock it tries the layouts in guesses.
//
// A cell that was listed in a lost summary is missing, and an older cell with
// the same id may stand in its place: see [Cells.MayBeStale].
func Salvage(fsys disk.FS, path string, guesses []Layout) (*Cells, error) {
	file, err := fsys.Open(path, disk.ReadOnly)
	c := &Cells{path: path, layout: guesses[0], policy: Policy{ReadOnly: true}, epoch: 1, salvage: &salvage{}}
	if errors.Is(err, fs.ErrNotExist) {
		c.salvage.lose(c.damage(0, "the file is missing"), anySerial)
		return c, nil
	} else if err != nil {
		return nil, err
	}
	c.file = file
	if err := c.recoverWhatIsLeft(guesses); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return c, nil
}

// Missing reports whether Salvage found no image at all.
func (c *Cells) Missing() bool { return c.file == nil }

// salvage is what has been lost of an image.
type salvage struct {
	losses []*Damage
	newest uint64 // the serial of the newest segment with a loss
}

// anySerial stands for a loss that may be newer than every cell.
const anySerial = math.MaxUint64

func (s *salvage) lose(d *Damage, serial uint64) {
	if !slices.ContainsFunc(s.losses, func(old *Damage) bool { return old.Offset == d.Offset }) {
		s.losses = append(s.losses, d)
	}
	s.newest = max(s.newest, serial)
}

// loseIfDamage returns any error that is not damage.
func (s *salvage) loseIfDamage(err error, serial uint64) error {
	if d, ok := errors.AsType[*Damage](err); ok {
		s.lose(d, serial)
		return nil
	}
	return err
}

// Losses returns the damage that Salvage could not make up for.
func (c *Cells) Losses() []*Damage { return c.salvage.losses }

// MayBeStale reports whether a later cell with this id may have been lost.
func (c *Cells) MayBeStale(id ID) bool { return c.olderThanLoss(c.placeOf(key{kindData, id})) }

// PayloadMayBeStale reports the same of the payload.
func (c *Cells) PayloadMayBeStale() bool {
	return c.salvage.newest == anySerial || slices.ContainsFunc(c.pieces, func(p place) bool { return c.olderThanLoss(&p) })
}

func (c *Cells) olderThanLoss(p *place) bool {
	return p == nil || !p.exists() || c.segments[p.segment].serial <= c.salvage.newest
}

func (c *Cells) recoverWhatIsLeft(guesses []Layout) error {
	size, err := c.file.Size()
	if err != nil {
		return err
	}
	_, err = c.readSuperblock()
	if errors.Is(err, ErrDamaged) {
		c.salvage.lose(c.damage(0, "every copy of the superblock fails its checksum"), anySerial)
		err = c.guessLayout(guesses, size)
	}
	if err == nil {
		err = c.salvage.loseIfDamage(c.readSlots(), anySerial)
	}
	if err != nil {
		return err
	}
	k := c.newest()
	if k.number == 0 { // every segment that has a chunk is taken, whatever its age
		k = &checkpoint{segments: c.layout.segmentsIn(size)}
	}
	c.head, c.pieces = k.head, make([]place, c.layout.piecesIn(k.payloadLen))
	for n := range k.segments {
		c.addSegment(stateUnknown)
		if k.number > 0 && !k.holds(n) {
			continue
		}
		err := c.loadSerial(n)
		if k.number == 0 && errors.Is(err, ErrDamaged) {
			continue // it may just be free
		}
		if err := c.salvage.loseIfDamage(err, anySerial); err != nil {
			return err
		}
	}
	if err := c.salvageTable(k.number > 0); err != nil || len(c.salvage.losses) > 0 || c.addsUpTo(k) {
		return err
	}
	// Every checksum holds, so the disk has lost a write, and kept older bytes.
	c.salvage.lose(c.mismatch(), anySerial)
	return nil
}

// addsUpTo reports whether the segments and the live cells are those that k counts.
func (c *Cells) addsUpTo(k *checkpoint) bool {
	var serials uint64
	for _, n := range c.inState(stateInUse) {
		serials += c.segments[n].serial
	}
	for n, p := range c.pages {
		c.account(p.stored, +1)
		for i := range p.places {
			if c.isLive(ID(n*pageIDs + i)) {
				c.account(p.places[i], +1)
			}
		}
	}
	for _, p := range c.pieces {
		c.account(p, +1)
	}
	return serials == k.serialSum && c.live == k.live
}

func (l Layout) segmentsIn(imageSize int64) int {
	return int((imageSize - l.SegmentOffset(0) + l.SegmentSize() - 1) / l.SegmentSize())
}

// guessLayout takes the first of the layouts under which the most segments begin with a chunk.
func (c *Cells) guessLayout(guesses []Layout, imageSize int64) error {
	best, most := guesses[0], 0
	for _, c.layout = range guesses {
		serials := map[uint64]bool{}
		for n := range c.layout.segmentsIn(imageSize) {
			if h, err := c.readHeader(c.firstChunk(n)); err == nil {
				serials[h.serial] = true
			} else if !errors.Is(err, ErrDamaged) {
				return err
			}
		}
		if len(serials) > most {
			best, most = c.layout, len(serials)
		}
	}
	c.layout, c.format = best, FirstFormat
	return nil
}

// salvageTable follows the summaries in the order in which they were written. A
// cell that is newer than its page's bitmap counts as live, since the bitmap
// that says so may be lost.
func (c *Cells) salvageTable(piecesKnown bool) error {
	pieces := map[ID][]byte{}
	damaged := map[key]error{} // the table cells whose newest copy cannot be read
	visit := func(e entry) error {
		if e.kind == kindData {
			c.growTable(int(e.id / pageIDs))
			*c.placeOf(e.key) = e.place
			if !c.isLive(e.id) {
				c.flipLive(e.id)
			}
			return nil
		}
		b, err := c.tableBytes(e)
		damaged[e.key] = err
		if err != nil && !errors.Is(err, ErrDamaged) {
			return err
		}
		if e.kind == kindPayload {
			pieces[e.id] = slices.Clone(b)
		} else {
			c.growTable(int(e.id))
			copy(c.pages[e.id].live[:], b)
		}
		if p := c.placeOf(e.key); p != nil {
			*p = e.place
		}
		return nil
	}
	for _, n := range c.oldestFirst() {
		if err := c.visitSegment(n, c.loseSummary(n), visit); err != nil {
			return err
		}
	}
	for n, p := range c.pages {
		if err := damaged[key{kindPage, ID(n)}]; err != nil {
			_ = c.salvage.loseIfDamage(err, c.segments[p.stored.segment].serial) // it is damage
		}
	}
	for id := ID(0); pieces[id] != nil && (int(id) < len(c.pieces) || !piecesKnown); id++ {
		c.payload = append(c.payload, pieces[id]...)
		if len(pieces[id]) < c.layout.BlockSize {
			break
		}
	}
	for n := range c.pieces {
		if err := damaged[key{kindPayload, ID(n)}]; err != nil {
			c.pieces[n], c.payload = place{}, nil
		}
	}
	return nil
}

// loseSummary is how a salvaged image deals with a lost summary in segment n.
// Any other fails.
func (c *Cells) loseSummary(n int) func(*Damage) error {
	return func(d *Damage) error {
		if c.salvage == nil {
			return d
		}
		c.salvage.lose(d, cmp.Or(c.use(n).serial, anySerial))
		return nil
	}
}
