package tpc

import (
	"fmt"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// A Coordinator is the master's half of the protocol, for one epoch.
//
// Requests, frames, ticks and finished catalog writes go in, and only change
// its state. Flush then does all that has become possible, and says what to
// send and write. Each request ends with one call of its done function, from
// within some method: that function must not block, or call the Coordinator.
type Coordinator struct {
	config Config
	out    Output
	spare  Output // the last one handed out, whose slices are used again

	catalog   *Catalog   // as last recorded
	amendment *amendment // being written
	changed   bool       // something has happened that may call for an amendment
	members   []*member  // those of the catalog, in its order
	links     []*link
	masters   []ServerLevel // as last given to SetMasters
	health

	uptime  time.Duration // the sum of all ticks
	lastLap time.Duration
	now     int64 // Unix milliseconds
	lastID  kv.Version
	stopped *kv.Error

	// outdated, unless it is nil, says how the catalog is known not to be the
	// newest. No slave is let in then, so nothing is read or written.
	outdated *kv.Error

	// A write moves through these in turn.
	queue    writeQueue
	voting   []*batch      // undecided, in order of id
	settling []*settlement // decided, and not yet ACKed by all

	batchTime    time.Duration // that the votes on the latest batch took
	starvedUntil time.Duration // this machine has recently been short of processor time

	doubts doubts
	reads  readQueue
	cache  cache
	pins   []*pin
	orders []*order
	sweeper
	copier
}

// NewCoordinator returns the coordinator for cat's epoch, which must have been
// raised for it, and be durable.
func NewCoordinator(cat *Catalog, config Config) *Coordinator {
	c := &Coordinator{config: config.withDefaults(), lastID: cat.EpochStart(config.Random)}
	c.cache = newCache(c.config.CacheSize)
	c.shunned = map[Name]time.Duration{}
	c.install(cat)
	for _, v := range cat.Verdicts {
		c.settle(&settlement{Verdict: v})
	}
	return c
}

// Flush does all the work that is possible at the time now.
func (c *Coordinator) Flush(now time.Time) Output {
	c.now = now.UnixMilli()
	if c.stopped == nil {
		if c.changed && c.amendment == nil {
			c.reconcile()
		}
		c.copy()
		c.startReads()
		c.dispatch()
		if c.changed && c.amendment == nil { // a write may need an eviction
			c.reconcile()
		}
		c.hurryRefusals()
		for _, l := range c.links {
			c.transmit(l)
		}
	}
	out := c.out
	out.Spent = c.spent()
	clear(c.spare.Frames)
	clear(c.spare.Commits)
	c.out, c.spare = Output{Frames: c.spare.Frames[:0], Commits: c.spare.Commits[:0], Batches: c.spare.Batches[:0]}, out
	return out
}

// Tick tells the coordinator that time has passed.
func (c *Coordinator) Tick(elapsed time.Duration) {
	if c.stopped != nil {
		return
	}
	c.uptime += elapsed
	// A late tick means that this machine is paused or starved. That says nothing
	// about a slave, whose pulse may be waiting to be read.
	counted := min(elapsed, 2*TickInterval)
	c.notePause(elapsed)
	c.watchPace(counted)
	c.watchAnswers()
	c.watchLinks(counted)
	c.expireWrites()
	c.expireReads()
	c.refill(elapsed)
	if c.uptime-c.lastLap >= PulseInterval {
		c.lastLap = c.uptime
		c.changed = true
		c.expirePins()
		c.sweep()
	}
}

// Stop answers every request, and hangs up on every slave. Flush still returns
// the frames that say so; nothing else has any effect afterwards.
func (c *Coordinator) Stop(why string) {
	if c.stopped != nil {
		return
	}
	c.stopped = kv.Errorf(kv.Unavailable, "%s", why)
	for len(c.links) > 0 {
		c.hangUp(c.links[0], why)
	}
	for _, b := range c.voting {
		for _, t := range b.txns {
			t.fail(kv.Errorf(kv.Unknown, "the outcome is unknown: %s while the slaves were voting", why))
		}
	}
	for _, t := range c.queue.txns {
		t.fail(c.stopped)
	}
	for _, s := range c.settling {
		s.releaseTraces()
		s.releaseRefusals()
	}
	c.reads.failAll(c.stopped)
	c.failOrders()
	c.queue, c.voting, c.out.Catalog, c.out.Confirm = writeQueue{}, nil, nil, false
}

func (c *Coordinator) nextID() kv.Version {
	c.lastID++
	return c.lastID
}

// spent leaves the driver a billion ids in which to notice.
func (c *Coordinator) spent() bool { return c.lastID.Sequence() > kv.EpochSpan-1_000_000_000 }

// readPoint returns the id up to which all is decided.
func (c *Coordinator) readPoint() kv.Version {
	if len(c.voting) > 0 {
		return c.voting[0].id - 1
	}
	return c.lastID
}

func (c *Coordinator) inGrace() bool { return c.uptime < c.config.Grace }

// unsettled reports whether what blocks a request may be about to pass, so that
// the request should wait rather than fail.
func (c *Coordinator) unsettled() bool {
	return c.outdated == nil && (c.amendment != nil || c.changed || c.inGrace() && c.catalog.formed() || c.awaitsSlowSlave())
}

func (c *Coordinator) inform(what, slave, format string, args ...any) {
	c.out.Events = append(c.out.Events, Event{What: what, Slave: slave, Detail: fmt.Sprintf(format, args...)})
}

func (c *Coordinator) warn(what, slave, format string, args ...any) {
	c.inform(what, slave, format, args...)
	c.out.Events[len(c.out.Events)-1].Warn = true
}

// count writes n and a noun, with an s unless n is 1.
func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
