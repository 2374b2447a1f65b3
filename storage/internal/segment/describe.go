package segment

// SlotInfo describes a checkpoint slot. Its number is 0 if it cannot be used.
type SlotInfo struct {
	Offset int64
	Number uint64
	Mark   uint64
}

// Info describes a segment.
type Info struct {
	Offset  int64
	InUse   bool
	Retired bool
	Head    bool
	Serial  uint64
	Live    int64
}

// Describe returns the checkpoint slots and the table of segment use.
func (c *Cells) Describe() (slots [2]SlotInfo, segments []Info) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for n, k := range c.slots {
		slots[n] = SlotInfo{Offset: c.layout.slotOffset(n), Number: k.number, Mark: k.mark}
	}
	for n, s := range c.segments {
		segments = append(segments, Info{
			Offset: c.layout.SegmentOffset(n), Serial: s.serial, Live: s.live,
			InUse: s.state == stateInUse, Retired: s.state == stateRetired, Head: c.head.is(n),
		})
	}
	return slots, segments
}

// Segments returns how many segments the image has, in any state.
func (c *Cells) Segments() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.segments)
}

// Torn returns the superblock or the checkpoint slot, if any, that opening found half written.
func (c *Cells) Torn() []*Damage { return c.torn }

// Counters count work done since the image was opened.
type Counters struct {
	Written     int64 // bytes written to segments
	Stored      int64 // bytes of cells among them, new or moved
	Moved       int64 // bytes of cells that the cleaner moved
	Cleaned     int64 // segments
	Checkpoints int64
}

// Usage says how full the image is.
type Usage struct {
	Counters
	Live, Allocated int64
	Unpromised      int64 // what Reserve would grant, given disk enough
	Backed          int64 // what it would grant with no more disk
	Surplus         bool  // the promises would hold with a segment less
	InUse, Retired  int
	Limit           int // segments
}

// Usage returns the current figures.
func (c *Cells) Usage() Usage {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return Usage{
		Counters:   c.counters,
		Live:       c.live,
		Allocated:  c.layout.SegmentOffset(c.allocated()),
		Unpromised: c.unpromised(c.maxSegments),
		Backed:     c.unpromised(c.allocated() - c.ballast),
		Surplus:    c.unpromised(c.allocated()-1) >= 0,
		InUse:      c.counts[stateInUse],
		Retired:    c.counts[stateRetired],
		Limit:      c.maxSegments,
	}
}

// Yield returns the bytes that Reserve would grant for so much free disk.
func (c *Cells) Yield(disk int64) int64 {
	return disk / c.layout.SegmentSize() * c.superblock().quota()
}
