package wal

import (
	"errors"
	"sync"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/sector"
)

// parityMargin is the free disk that parity leaves alone, since the records need
// it more.
const parityMargin = 4 * firstFileSize

// protector is the state of writing parity. That is done in the background, from
// the operating system's cache, so that it adds nothing to a sync.
type protector struct {
	mu     sync.Mutex // is taken after freeMu, and before the log's other locks
	base   Position   // of the file that is being covered
	stripe int64      // the offset in it of the stripe
	parity *sector.Parity

	// Some of the stripe could not be read, and parity has zeros in its place. It
	// is not written, or it would "restore" those over bytes that are sound.
	incomplete bool

	// The bytes before suspect are not fresh from a write, and
	// may have been damaged since their parity was first made.
	suspect Position
}

// restart has the parity made again from the stripe that holds at.
func (p *protector) restart(bases []Position, at, synced Position) {
	p.base = bases[max(fileOf(bases, at), 0)]
	p.stripe = offsetIn(p.base, max(at, p.base)) / stripeSize * stripeSize
	p.parity, p.incomplete, p.suspect = sector.NewParity(parityWidth), false, synced
}

// reset forgets the stripe's parity.
func (p *protector) reset() {
	p.parity.Reset()
	p.incomplete = false
}

// Protect writes the parity of all that is synced, under Options.Parity. Step
// does that only for whole stripes of 256 KiB. It does not sync, and does
// nothing on a disk that is nearly full.
func (l *Log) Protect() error {
	for {
		if worked, err := l.protectStep(false); !worked || err != nil {
			return err
		}
	}
}

// protectStep covers the next stripe, or what there is of it unless it must be whole.
func (l *Log) protectStep(whole bool) (worked bool, err error) {
	p := &l.protector
	p.mu.Lock()
	defer p.mu.Unlock()
	l.mu.Lock()
	bases, synced, err := l.bases, l.synced, l.writable()
	l.mu.Unlock()
	if err != nil || !l.opts.Parity {
		return false, err
	}
	worked, err = l.cover(bases, synced, whole)
	if err != nil && !outOfDescriptors(err) {
		return false, l.fail(err)
	}
	return worked, nil
}

// cover is protectStep for a caller that holds the protector's lock.
func (l *Log) cover(bases []Position, synced Position, whole bool) (worked bool, err error) {
	p := &l.protector
	if p.base < bases[0] { // it has been freed
		p.base, p.stripe = bases[0], 0
		p.reset()
	}
	end, finished := synced, false
	if i := fileOf(bases, p.base); i+1 < len(bases) {
		end, finished = bases[i+1], true
	}
	from := p.stripe + int64(p.parity.Len())
	to := min(offsetIn(p.base, end), p.stripe+stripeSize)
	full := to == p.stripe+stripeSize
	if !full && !finished && (whole || from == to) {
		return false, nil
	}
	if from < to {
		if written, err := l.writeSlot(from, to); !written || err != nil {
			return false, err
		}
	}
	switch {
	case full:
		p.stripe += stripeSize
		p.reset()
	case finished:
		p.base, p.stripe = end, 0
		p.reset()
	}
	return true, nil
}

// writeSlot adds a range of the file to the stripe's parity and writes that,
// unless the disk is nearly full or the stripe cannot be read.
func (l *Log) writeSlot(from, to int64) (written bool, err error) {
	p, d := &l.protector, l.dir
	if free, err := d.fs.Free(d.path); free < parityMargin || err != nil {
		return false, err
	}
	b := make([]byte, to-from)
	whole, err := l.readToCover(b, from)
	if err != nil {
		return false, err
	}
	p.parity.Add(b)
	p.incomplete = p.incomplete || !whole
	if p.incomplete {
		return true, nil
	}

	err = d.withParity(p.base, disk.Create, func(file disk.File) error {
		_, err := file.WriteAt(d.encodeSlot(p.base, p.stripe, p.parity), slotOffset(p.stripe))
		return err
	})
	if errors.Is(err, disk.ErrNoSpace) {
		return true, nil // the stripe goes without
	}
	return true, err
}

// readToCover fills b from the file that is being covered, and reports whether it
// could read it all. If not, Verify finds the damage.
func (l *Log) readToCover(b []byte, from int64) (whole bool, err error) {
	p := &l.protector
	r, err := l.dir.openReader(p.base)
	if isDamage(err) { // the file has gone missing
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer r.file.Close()
	// Parity that is made from damaged bytes would replace the parity that can
	// still restore them.
	if p.base <= p.suspect && from < offsetIn(p.base, p.suspect) {
		r.startRepairing()
	}
	err = r.read(b, from)
	return !r.unreadable(from, from+int64(len(b))), err
}

// dropParity removes the parity of a file that is to be replaced. The caller
// holds the protector's lock.
func (l *Log) dropParity(base Position) error {
	if p := &l.protector; p.base == base {
		p.stripe = 0
		p.reset()
	}
	return l.dir.remove(parityName(base))
}

// finishParity makes the parity of a log that is being closed complete and
// durable. The caller holds the protector's lock.
func (l *Log) finishParity() (err error) {
	if !l.opts.Parity {
		return nil
	}
	for worked := true; worked && err == nil; {
		worked, err = l.cover(l.bases, l.synced, false)
	}
	for i := 0; i < len(l.bases) && err == nil; i++ {
		err = l.dir.withParity(l.bases[i], disk.ReadWrite, disk.File.Sync)
	}
	if err == nil {
		err = l.dir.fs.SyncDir(l.dir.path)
	}
	if errors.Is(err, disk.ErrNoSpace) {
		return nil
	}
	return err
}
