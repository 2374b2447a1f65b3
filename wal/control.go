package wal

import (
	"errors"
	"sync"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/sector"
)

// secondCopy is the offset of the state's second copy, in a block of its own.
const secondCopy = 4096

// control is the file that holds what the log files cannot say about themselves:
// which of them must exist, and how many tails were cut. It never grows, so it
// can be written on a full disk.
//
// The first copy is written and synced before the second, so one of them is
// always whole, and the first, if whole, is the newer. Nothing is done on the
// strength of a change until both have it, so either can be lost.
type control struct {
	mu      sync.Mutex
	file    disk.File
	state   state
	failure error
}

// controlCopy is the state that was read from a control file.
type controlCopy struct {
	state
	off   int64        // where it was found
	other *DamageError // what is wrong with the other copy, if anything
	torn  bool         // a crash during its writing would explain that
}

// summary returns what the control file adds to a Summary.
func (c controlCopy) summary() Summary {
	return Summary{Tail: c.tail, Head: c.tail, Cuts: c.cuts, ControlDamage: c.other, ControlTorn: c.torn}
}

func readControl(file disk.File, path string) (controlCopy, error) {
	b := make([]byte, secondCopy+labelSize)
	unreadable, err := sector.ReadAround(file, b, 0)
	if err != nil {
		return controlCopy{}, err
	}
	decode := func(off int64) (state, error) {
		if unreadable.Overlaps(off, off+labelSize) {
			return state{}, &DamageError{path, off, reasonUnreadable}
		}
		return decodeState(b[off:], path, off)
	}
	torn := func(off int64) bool { return !unreadable.Overlaps(off, off+labelSize) && looksTorn(b[off:]) }
	first, firstErr := decode(0)
	second, secondErr := decode(secondCopy)
	var damage *DamageError
	switch {
	case firstErr == nil:
		errors.As(secondErr, &damage)
		return controlCopy{first, 0, damage, damage != nil && torn(secondCopy)}, nil
	case !errors.As(firstErr, &damage):
		return controlCopy{}, firstErr
	}
	return controlCopy{second, secondCopy, damage, torn(0)}, secondErr
}

// looksTorn reports whether a bad copy is more than one bit away from a good one.
// A write changes a field and the checksum, so a tear spoils many bits or none.
func looksTorn(b []byte) bool {
	for bit := range 8 * labelSize {
		b[bit/8] ^= 1 << (bit % 8)
		_, err := decodeState(b, "", 0)
		b[bit/8] ^= 1 << (bit % 8)
		if err == nil {
			return false
		}
	}
	return true
}

// createControl makes the control file of a new log, all at once.
func createControl(d directory) error {
	label := state{salt: disk.Random(d.fs)}.encode()
	b := make([]byte, secondCopy+sector.PageSize)
	copy(b, label)
	copy(b[secondCopy:], label)
	file, err := d.fs.Open(d.join(spareName), disk.Create)
	if err != nil {
		return err
	}
	if err := errors.Join(writeAndSync(file, b, 0), file.Close()); err != nil {
		return err
	}
	return d.install(controlName)
}

// settle makes both copies durably equal to the one at off. After a crash or a
// failed sync, either may read well and yet not be on the disk.
func (c *control) settle(off int64) error { return c.write(off, secondCopy-off) }

// update changes the state in both copies.
func (c *control) update(change func(*state)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.state
	if change(&c.state); c.state == old {
		return c.failure
	}
	return c.write(0, secondCopy)
}

// noteNewest records a new file. One copy will do: the other stays true.
func (c *control) noteNewest(base Position) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.newest = base
	return c.write(0)
}

// noteSynced records that the log is synced up to a position, in the same way.
func (c *control) noteSynced(synced Position) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.synced = synced
	return c.write(0)
}

// verify reads both copies from the disk, and writes them again if one is bad.
func (c *control) verify(path string) (*DamageError, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	disk.DropCache(c.file, 0, 2*secondCopy)
	found, err := readControl(c.file, path)
	damage, bothBad := asDamage(err)
	if !bothBad {
		damage = found.other
	}
	if damage == nil {
		return nil, err
	}
	// The bad copy goes first, so that a crash cannot leave both bad.
	return damage, c.write(secondCopy-found.off, found.off)
}

func (c *control) write(offsets ...int64) error {
	for _, off := range offsets {
		if c.failure == nil {
			c.failure = c.writeCopy(off)
		}
	}
	return c.failure
}

// writeCopy writes a whole page, which also replaces a bad sector.
func (c *control) writeCopy(off int64) error {
	page := make([]byte, sector.PageSize)
	copy(page, c.state.encode())
	_, err := c.file.WriteAt(page, off)
	if errors.Is(err, disk.ErrNoSpace) {
		// The first release's file ends with the second copy. If the disk's blocks are
		// smaller than a page, the rest of that page needs space.
		_, err = c.file.WriteAt(page[:labelSize], off)
	}
	if err != nil {
		return err
	}
	return c.file.Sync()
}
