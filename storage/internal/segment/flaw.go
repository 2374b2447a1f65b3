package segment

import (
	"errors"
	"slices"
)

// Damage to a segment is never written over, since a crash could tear that
// write. Instead the segment is flawed, and Mend moves all that is in it.

// maxFaults bounds the damage that is remembered until TakeFaults.
const maxFaults = 1024

// TakeFaults returns the damage that has been worked around since the last
// call. None of it has cost a value.
func (c *Cells) TakeFaults() []*Damage {
	c.mu.Lock()
	defer c.mu.Unlock()
	faults := c.faults
	c.faults = nil
	return faults
}

func (c *Cells) noteFault(d *Damage) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.faults) < maxFaults && !slices.ContainsFunc(c.faults, func(old *Damage) bool { return old.Offset == d.Offset }) {
		c.faults = append(c.faults, d)
	}
}

// segmentAt returns the segment that has an offset of the image, or nil. The
// caller holds mu.
func (c *Cells) segmentAt(offset int64) *segmentUse {
	offset -= c.layout.SegmentOffset(0)
	if n := offset / c.layout.SegmentSize(); offset >= 0 && n < int64(len(c.segments)) {
		return &c.segments[n]
	}
	return nil
}

// workedAround notes damage to a segment that something else has made up for.
func (c *Cells) workedAround(d *Damage) {
	c.noteFault(d)
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.segmentAt(d.Offset); s != nil {
		s.flawed, c.mayBeFlawed = true, true
	}
}

// distrust notes that the disk could not read an offset. Bad sectors come in
// groups, so new data should go elsewhere. The segment keeps its disk, or the
// file system would hand the same sectors out again.
func (c *Cells) distrust(offset int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.segments) == 0 { // the layout may not be known yet
		return
	}
	if s := c.segmentAt(offset); s != nil {
		s.suspect = true
	}
}

// Flawed returns a segment whose damage Mend would get rid of, or -1.
func (c *Cells) Flawed() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.mayBeFlawed {
		return -1
	}
	flawed := func(s segmentUse) bool { return s.state == stateInUse && s.flawed }
	c.mayBeFlawed = slices.ContainsFunc(c.segments, flawed)
	return slices.IndexFunc(c.segments, func(s segmentUse) bool { return flawed(s) && !s.stuck() })
}

// IsFlawed reports whether an offset lies in a segment that is still flawed.
func (c *Cells) IsFlawed(offset int64) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	s := c.segmentAt(offset)
	return s != nil && s.state == stateInUse && s.flawed
}

// Outdated returns a segment that lacks the parity which the image's format
// calls for, or -1. The head comes first, as the others are moved to it.
func (c *Cells) Outdated() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if !c.layout.protects(c.format) {
		return -1
	}
	outdated := func(s segmentUse) bool { return s.state == stateInUse && s.format < c.format && !s.stuck() }
	if c.head.open && outdated(c.segments[c.head.segment]) {
		return c.head.segment
	}
	return slices.IndexFunc(c.segments, outdated)
}

// Mend moves what is live in a segment, however much that is, or fails with
// ErrFull. It asks for more room than cleaning does, since it may gain none.
func (c *Cells) Mend(n int) error {
	if err := c.ensure(c.roomToClean(n), 4); err != nil {
		return err
	}
	return c.clean(n, false)
}

// A Labeler returns the labels of cells from what their owner knows of them. It
// may leave out those that it cannot account for.
type Labeler func(wanted func(ID) bool) (map[ID][]byte, error)

// SetLabeler gives the cleaner the means to empty a segment whose summary is
// lost. It must come before any cleaning.
func (c *Cells) SetLabeler(l Labeler) { c.labeler = l }

// moveUnlisted moves the live cells of a segment that no readable summary lists.
// The table in memory still has their places.
func (c *Cells) moveUnlisted(n int) error {
	wanted := func(id ID) bool { return c.isLive(id) && int(c.placeOf(key{kindData, id}).segment) == n }
	if c.labeler == nil {
		return errors.New("a summary is lost, and nothing else has its labels")
	}
	labels, err := c.labeler(wanted)
	for id := ID(1); int(id) < len(c.pages)*pageIDs && err == nil; id++ {
		if k := (key{kindData, id}); wanted(id) {
			err = c.move(entry{key: k, place: *c.placeOf(k), label: labels[id]})
		}
	}
	return err
}
