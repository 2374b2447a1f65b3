package segment

import (
	"errors"
	"fmt"

	"github.com/tpckv/tpckv/disk"
)

// Extend takes a segment's worth of disk, or fails with ErrFull.
func (c *Cells) Extend() error {
	err := c.takeDisk()
	if errors.Is(err, ErrFull) && c.recallSetAside() {
		return nil
	}
	return err
}

// recallSetAside makes a segment spare that has had a bad sector, if there is one.
func (c *Cells) recallSetAside() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.first(stateSetAside)
	if n >= 0 {
		c.setState(n, stateSpare)
	}
	return n >= 0
}

func (c *Cells) takeDisk() error {
	for {
		n, was := c.claimFree()
		if n < 0 {
			return c.atCapacity()
		}
		err := c.file.Allocate(c.layout.SegmentOffset(n), c.layout.SegmentSize())
		if err == nil {
			c.settle(n, n+1, stateSpare)
			return nil
		}
		if errors.Is(err, disk.ErrNoSpace) {
			err = c.punch(n, n+1) // a failed allocation may keep part of the range
		}
		if err != nil {
			return err
		}
		if was != stateUnknown {
			return fmt.Errorf("%w: %s: %w", ErrFull, c.path, disk.ErrNoSpace)
		}
	}
}

// claimFree marks as busy the free segment most likely to have its disk already.
// An image that is larger than its capacity may use its length, to shrink.
func (c *Cells) claimFree() (n int, was state) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n = c.first(stateUnknown); n < 0 {
		n = c.first(stateHole)
	}
	if n < 0 && len(c.segments) >= c.maxSegments {
		return -1, stateHole
	} else if n < 0 {
		n = c.addSegment(stateHole)
	}
	was = c.segments[n].state
	c.setState(n, stateBusy)
	return n, was
}

func (c *Cells) settle(from, to int, s state) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for n := from; n < to; n++ {
		c.setState(n, s)
	}
}

// SortFree deals with the segments that were free when the image was opened. It
// keeps the disk of those that the promises need, which a full disk might not
// give again, and gives back the rest. It must come before any concurrent use.
func (c *Cells) SortFree() error {
	for c.counts[stateUnknown] > 0 && !c.canSpare(0, c.ballast) {
		if err := c.Extend(); errors.Is(err, ErrFull) {
			break
		} else if err != nil {
			return err
		}
	}
	for from := 0; c.counts[stateUnknown] > 0; from++ {
		to := from
		for to < len(c.segments) && c.segments[to].state == stateUnknown {
			to++
		}
		if to > from {
			if err := c.punch(from, to); err != nil {
				return err
			}
		}
	}
	return nil
}

// Trim gives a free segment back to the operating system, and reports whether
// there was one to spare. An urgent call may give back the ballast.
func (c *Cells) Trim(urgent bool) (bool, error) {
	ballast := c.ballast
	if urgent {
		ballast = 0
	}
	n := c.claimSurplus(ballast)
	if n < 0 {
		return false, nil
	}
	return true, c.punch(n, n+1)
}

func (c *Cells) punch(from, to int) error {
	err := c.file.PunchHole(c.layout.SegmentOffset(from), int64(to-from)*c.layout.SegmentSize())
	c.settle(from, to, stateHole)
	if errors.Is(err, disk.ErrNoSpace) { // a file system may need space to split an extent
		return nil
	}
	return err
}

// canSpare reports whether all promises hold with n fewer spare segments.
func (c *Cells) canSpare(n, ballast int) bool {
	return c.unpromised(c.allocated()-n-ballast) >= 0 && c.room() >= int64(n+1)*c.sureFit()
}

// claimSurplus marks as busy the last spare segment, or returns -1 if it is needed.
func (c *Cells) claimSurplus(ballast int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts[stateSpare] == 0 || !c.canSpare(1, ballast) {
		return -1
	}
	n := len(c.segments) - 1
	for c.segments[n].state != stateSpare {
		n--
	}
	c.setState(n, stateBusy)
	return n
}
