package segment

import (
	"fmt"
)

const (
	// reserveSegments are never promised: one is the head, one takes what the
	// cleaner moves, and one is for checkpoints and shrinking files.
	reserveSegments = 3
	minSegments     = reserveSegments + 2
)

type state uint8

const (
	stateHole    state = iota // free, and takes no disk
	stateUnknown              // free since the image was opened, and may take disk
	stateBusy                 // being allocated or given back
	stateSpare                // free and allocated: writing it needs no more disk
	stateInUse
	stateRetired  // cleaned, but a checkpoint or a reader may still need it
	stateSetAside // free and allocated, but it has had a bad sector, so it is used last
	stateCount
)

// segmentUse is a row in the table of segment use.
type segmentUse struct {
	state    state
	serial   uint64
	live     int64
	lastFree uint64 // the last epoch in which one of its cells was freed
	neededBy uint64 // if retired, the last checkpoint that holds it
	format   int    // of its chunks
	flawed   bool   // something that opening needs is damaged
	suspect  bool   // the disk has failed to read some of it
	unmoved  int64  // the live bytes that the cleaner could not read, and left
}

// stuck reports whether cleaning the segment again would change nothing.
func (s segmentUse) stuck() bool { return s.unmoved > 0 && s.unmoved == s.live }

func (c *Cells) use(n int) segmentUse {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.segments[n]
}

func (c *Cells) setState(n int, s state) {
	c.counts[c.segments[n].state]--
	c.counts[s]++
	c.segments[n].state = s
}

func (c *Cells) addSegment(s state) int {
	c.segments = append(c.segments, segmentUse{state: s})
	c.counts[s]++
	return len(c.segments) - 1
}

// first returns the lowest segment in a state, or -1.
func (c *Cells) first(s state) int {
	for n := 0; c.counts[s] > 0; n++ {
		if c.segments[n].state == s {
			return n
		}
	}
	return -1
}

func (c *Cells) inState(s state) []int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	found := make([]int, 0, c.counts[s])
	for n := 0; len(found) < c.counts[s]; n++ {
		if c.segments[n].state == s {
			found = append(found, n)
		}
	}
	return found
}

// limit returns how many segments the policy and the checkpoint slots allow.
func (l Layout) limit(p Policy) (int, error) {
	n := (l.slotSize() - checkpointSize - 1) * 8
	if p.Capacity > 0 {
		n = int(min(int64(n), (p.Capacity-l.SegmentOffset(0))/l.SegmentSize()))
	}
	if p.Segments > 0 {
		n = min(n, p.Segments)
	}
	if n < minSegments {
		return 0, fmt.Errorf("the capacity is too small: it takes %d segments, or %d bytes", minSegments, l.SegmentOffset(minSegments))
	}
	return n, nil
}

// sureFit is what a fresh segment takes whatever the sizes of the cells.
func (s superblock) sureFit() int64 {
	return s.SegmentSize() - s.maxRecord(s.format) - int64(headerSize+Overhead+s.MaxCell())
}

// quota is the live bytes that a segment is counted on to hold. The rest is
// what lets the cleaner gain room in a full image, at a bounded cost.
func (s superblock) quota() int64 { return (s.sureFit() - s.alignment() - headerSize) / 8 * 7 }

// The callers of these two hold mu, or are the writer.
func (c *Cells) sureFit() int64 { return superblock{c.layout, c.format}.sureFit() }
func (c *Cells) quota() int64   { return superblock{c.layout, c.format}.quota() }

// checkpointCost bounds what the next checkpoint writes to segments.
func (c *Cells) checkpointCost() int64 {
	pages := int64(len(c.pages)+1) * (Overhead + pageIDs/8 + GuardSize)
	payload := c.payloadSize + (c.payloadSize/int64(c.layout.BlockSize)+1)*(Overhead+GuardSize)
	return pages + payload + c.layout.alignment() + headerSize + c.layout.maxRecord(c.format)
}

func (c *Cells) allocated() int {
	return c.counts[stateSpare] + c.counts[stateInUse] + c.counts[stateRetired] + c.counts[stateSetAside]
}

// unpromised returns how many more bytes so many segments could be trusted with.
func (c *Cells) unpromised(segments int) int64 {
	return int64(segments-reserveSegments)*c.quota() - c.live - c.owed - c.checkpointCost()
}

// available returns what can be written before any more cleaning.
func (c *Cells) available() int64 {
	head := max(0, c.headRoom()-int64(Overhead+c.layout.MaxCell()))
	return head + int64(c.counts[stateSpare])*c.sureFit()
}

func (c *Cells) room() int64 { return c.available() - c.sureFit() - 2*c.checkpointCost() }

// Room returns how much may be written now, counting each cell's [Overhead].
// It leaves enough to clean a segment and then take two checkpoints.
func (c *Cells) Room() int64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.room()
}

// ExpectPayload keeps room for a checkpoint with a payload of n bytes.
func (c *Cells) ExpectPayload(n int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.payloadSize = n
}

// Reserve promises that cleaning can make room for n more bytes even if the
// disk fills up, or fails with ErrFull. A privileged caller, who is about to
// free something, may go a little way into the reserve.
func (c *Cells) Reserve(n int64, privileged bool) error {
	need, ballast := n, c.ballast
	if privileged {
		need, ballast = n-c.superblock().quota()/2, 0
	}
	for {
		c.mu.Lock()
		possible := need <= c.unpromised(c.maxSegments)
		fits := possible && (need <= c.unpromised(c.allocated()-ballast) || c.allocated() >= c.maxSegments)
		if fits {
			c.owed += n
		}
		c.mu.Unlock()
		if fits {
			return nil
		}
		if !possible {
			return c.atCapacity()
		}
		if err := c.Extend(); err != nil {
			return err
		}
	}
}

// HoldBallast has the image take n bytes of disk more than it needs, for an
// urgent [Cells.Trim] to give back. It must come before any concurrent use.
func (c *Cells) HoldBallast(n int64) {
	c.ballast = int((n + c.layout.SegmentSize() - 1) / c.layout.SegmentSize())
}

// Release ends a promise, kept or not. A negative n records a promise that
// was made before the image was opened.
func (c *Cells) Release(n int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.owed -= n
}

func (c *Cells) atCapacity() error {
	return fmt.Errorf("%w: %s has reached its capacity of %d bytes", ErrFull, c.path, c.layout.SegmentOffset(c.maxSegments))
}
