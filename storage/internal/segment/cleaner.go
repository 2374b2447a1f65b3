package segment

import (
	"errors"

	"github.com/tpckv/tpckv/internal/sector"
)

// Clean empties one segment if free segments are few or dead bytes are many, and
// reports whether it did. An urgent call takes any gain at all.
//
// The segment is retired. It is free after two checkpoints and [Cells.Reclaim].
func (c *Cells) Clean(urgent bool) (bool, error) {
	n := c.pickVictim(urgent)
	if n < 0 {
		return false, nil
	}
	err := c.clean(n, urgent)
	if errors.Is(err, ErrFull) {
		return false, nil
	}
	return err == nil, err
}

// clean empties a segment. Cells that the disk cannot read stay where they are,
// since it may read them another time, and their segment with them. Only an
// urgent call gives them up for the sake of the room.
func (c *Cells) clean(n int, urgent bool) error {
	live := c.use(n).live
	if live > 0 || c.head.is(n) {
		if err := c.evacuate(n, urgent); err != nil {
			return err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &c.segments[n]
	s.unmoved = s.live
	c.counters.Moved += live - s.live
	if s.live == 0 {
		c.setState(n, stateRetired)
		s.neededBy = c.newest().number
		c.counters.Cleaned++
	}
	return nil
}

// ensure sees to it that n bytes and then so many checkpoints can be written.
func (c *Cells) ensure(n, checkpoints int64) error {
	for {
		c.mu.RLock()
		enough := c.available() >= n+checkpoints*c.checkpointCost()
		c.mu.RUnlock()
		if enough {
			return nil
		}
		if err := c.Extend(); err != nil {
			return err
		}
	}
}

func (c *Cells) wantsCleaning() bool {
	size := c.layout.SegmentSize()
	used := int64(c.counts[stateInUse])*size - c.headRoom()
	dead := used - c.live
	return c.maxSegments-c.counts[stateInUse] < c.policy.MinFree ||
		dead >= size && float64(dead) > c.policy.DeadShare*float64(used)
}

// pickVictim returns the segment to clean, or -1. It weighs the space to be
// gained and how long that is likely to stay free against the bytes to be read
// and written. When it is urgent, only the space counts.
func (c *Cells) pickVictim(urgent bool) int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if !urgent && !c.wantsCleaning() {
		return -1
	}
	victim, best := -1, 0.0
	for n, s := range c.segments {
		if s.state != stateInUse || c.head.is(n) || s.live >= c.sureFit() || s.stuck() && !urgent {
			continue
		}
		live := float64(s.live) / float64(c.layout.SegmentSize())
		score := 1 - live
		if !urgent {
			// What the cleaner itself has just filled would only be moved in circles.
			if score < c.policy.DeadShare || s.serial > c.lastChange && s.live > 0 {
				continue
			}
			score *= float64(c.nextSerial-s.serial) / (1 + live)
		}
		if score > best {
			victim, best = n, score
		}
	}
	return victim
}

// evacuate moves the live cells of a segment to the head.
func (c *Cells) evacuate(n int, urgent bool) error {
	if err := c.ensure(c.roomToClean(n), 2); err != nil {
		return err
	}
	if c.head.is(n) {
		if err := c.closeChunk(true); err != nil {
			return err
		}
	}
	unreadable, err := c.readVictim(n)
	if err != nil {
		return err
	}
	c.dropTableCells(n)
	left, summaryLost := int64(0), false
	lost := func(d *Damage) error {
		summaryLost = true
		return c.goOn(d)
	}
	err = c.visitSegment(n, lost, func(e entry) error {
		switch {
		case !c.current(e):
			return nil
		case !urgent && c.isUnreadable(e, unreadable):
			left += e.charge()
			return nil
		}
		return c.move(e)
	})
	// With a lost summary nothing may stay, or the next opening would need it.
	if live := c.use(n).live; err != nil || live == 0 || live == left && !summaryLost {
		return err
	}
	return c.moveUnlisted(n)
}

// readVictim reads a segment that is to be emptied. What cannot be read may be
// given up for good, so a failure counts only if it recurs on a disk that works.
func (c *Cells) readVictim(n int) (unreadable sector.Ranges, err error) {
	if c.victim == nil {
		c.victim = make([]byte, c.layout.SegmentSize())
	}
	unreadable, err = c.readAround(c.victim, c.layout.SegmentOffset(n))
	if err != nil || len(unreadable) == 0 {
		return nil, err
	}
	if err := c.probe(); err != nil {
		return nil, err
	}
	base := c.layout.SegmentOffset(n)
	var confirmed sector.Ranges
	for _, r := range unreadable {
		again, err := c.readAround(c.victim[r.From-base:r.To-base], r.From)
		if err != nil {
			return nil, err
		}
		confirmed = append(confirmed, again...)
	}
	return confirmed, nil
}

func (c *Cells) isUnreadable(e entry, unreadable sector.Ranges) bool {
	from := c.offset(e.place)
	return unreadable.Overlaps(from, from+int64(e.length)) && checksum(c.victim[e.offset:][:e.length]) != e.sum
}

// move copies a cell of the victim to the head. It keeps its old checksum, so a
// damaged one neither stops the cleaner nor passes for good.
func (c *Cells) move(e entry) error {
	data := c.victim[e.offset:][:e.length]
	if c.use(int(e.segment)).flawed && checksum(data) != e.sum {
		correct(data, e.sum, endsInGuard)
	}
	return c.store(e.key, e.label, data, e.sum)
}

// dropTableCells has the next checkpoint write, from memory, the pages and the
// payload that lie in a segment. The segment is not reused before then.
func (c *Cells) dropTableCells(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	drop := func(p *place) bool {
		if !p.exists() || int(p.segment) != n {
			return false
		}
		c.account(*p, -1)
		*p = place{}
		return true
	}
	for _, p := range c.pages {
		p.dirty = drop(&p.stored) || p.dirty
	}
	for i := range c.pieces {
		c.payloadMoved = drop(&c.pieces[i]) || c.payloadMoved
	}
}

// roomToClean returns what emptying a segment takes of the room that is available.
func (c *Cells) roomToClean(n int) int64 {
	if c.head.is(n) {
		return c.use(n).live + c.headRoom()
	}
	return c.use(n).live
}

// NextEpoch ends the current epoch and returns the new one. A reader who
// begins in an epoch may read every cell that is freed in it or later.
func (c *Cells) NextEpoch() uint64 {
	c.epoch++
	return c.epoch
}

// Reclaim lets what was freed before the horizon be used again, and reports
// whether that made a segment free. No reader of an earlier epoch may remain,
// nor any call of Read that began before the last call of Clean.
func (c *Cells) Reclaim(horizon uint64) bool {
	for len(c.freed) > 0 && c.freed[0].epoch < horizon {
		c.unused = append(c.unused, c.freed[0].ids...)
		c.freed[0] = freedIDs{}
		c.freed = c.freed[1:]
	}
	gained := false
	for _, n := range c.inState(stateRetired) {
		if s := c.use(n); s.neededBy < c.older().number && s.lastFree < horizon {
			free := stateSpare
			if s.suspect {
				free = stateSetAside
			}
			c.settle(n, n+1, free)
			gained = true
		}
	}
	return gained
}

// Retired counts the cleaned segments that wait for a checkpoint, and those
// that wait only for readers.
func (c *Cells) Retired() (forCheckpoint, forReaders int) {
	for _, n := range c.inState(stateRetired) {
		if c.use(n).neededBy < c.older().number {
			forReaders++
		} else {
			forCheckpoint++
		}
	}
	return forCheckpoint, forReaders
}
