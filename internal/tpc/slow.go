package tpc

import (
	"fmt"
	"slices"
	"time"
)

// This file finds the slaves that keep the votes waiting, and evicts them.
// trial.go is how they return. Both decide only who is in sync and when, so no
// guarantee depends on the times that they measure.
//
// All these times are sums of ticks, and a late tick counts as at most two. A
// master that was paused would otherwise blame the slave whose vote it read last.

const (
	// A slave is late once it has taken peerFactor times as long as its peers, plus
	// lateMargin. Some slave is always the last to vote. Without the margin, one that
	// is a millisecond further away would be evicted under any steady load.
	peerFactor = 2
	lateMargin = TickInterval

	// excusedRate is the speed, in bytes a second, at which a slave is expected to
	// get through a message. Replicas do not write a large value back at the same
	// moment, so the small batches that follow it wait for each of them in turn.
	excusedRate = 32 << 20

	// maxReadExcuse is how long a slave is excused for a read of unknown size.
	maxReadExcuse = 2 * time.Second

	// On a starved machine, and above all with large values, a sound slave can stop
	// for half a second, pulses included. Only the rarity of that tells it from a slow
	// slave. So for strainMemory after a sign of strain, a slave must be late
	// strainFactor times as long, within as many windows. The signs are a message
	// above largeMessage, and a pause of the master itself above longPause.
	longPause    = PulseInterval
	largeMessage = 2 * maxBatchBytes
	strainMemory = 10 * time.Second
	strainFactor = 4
)

// pace is what the master knows of one slave's speed.
type pace struct {
	delays delayWindow

	slow bool // it has been late for Config.SlowAfter, and has not passed a trial since
	trial
}

// A delayWindow adds up the recent time for which a slave was late.
type delayWindow struct {
	delays []delay // at most one for each tick
	sum    time.Duration
}

type delay struct{ length, until time.Duration }

func (w *delayWindow) add(d delay) {
	w.delays = append(w.delays, d)
	w.sum += d.length
}

func (w *delayWindow) expire(now time.Duration) {
	w.delays = slices.DeleteFunc(w.delays, func(d delay) bool { return d.until <= now })
	w.sum = 0
	for _, d := range w.delays {
		w.sum += d.length
	}
}

// slowWindow is the time within which delays add up: one second, unless
// SlowAfter would not fit in that.
func (c Config) slowWindow() time.Duration { return c.SlowAfter.Truncate(time.Second) + time.Second }

// allowedTime is how long a slave may take for what its peers did in peerTime.
func allowedTime(peerTime time.Duration) time.Duration { return peerFactor*peerTime + lateMargin }

// timeFor is how long a slave is excused for a message of so many bytes. It is
// rounded down, or each small read would excuse the whole tick that follows it.
func timeFor(bytes int) time.Duration {
	return (time.Duration(bytes) * time.Second / excusedRate).Truncate(TickInterval)
}

// watchPace judges each slave on the tick that has just passed. It runs before
// the batches and the links grow older by that tick, so that only a whole tick
// of waiting counts against a slave.
func (c *Coordinator) watchPace(elapsed time.Duration) {
	if c.config.SlowAfter < 0 {
		return
	}
	for _, m := range c.members {
		m.pace.delays.expire(c.uptime)
		late := c.isLate(m)
		if late {
			c.noteDelay(m, elapsed)
		}
		c.continueTrial(m, elapsed, late)
		c.scheduleTransfers(m)
	}
	for _, b := range c.voting {
		b.age += elapsed
	}
}

func (c *Coordinator) isLate(m *member) bool {
	if !m.up || m.link.age < m.link.excusedUntil || m.link.mayBeReadingMuch() {
		return false
	}
	lateToVote := slices.ContainsFunc(c.voting, func(b *batch) bool { return b.waitsTooLongFor(m) })
	return lateToVote || c.lateInTrial(m) || m.frozenInPause()
}

// mayBeReadingMuch reports whether the slave lives, and is at work on a client's
// read. Only one replica gets a read, and its votes wait behind it. The master
// learns the size only with the answer, and by then it would have evicted a sound
// slave for reading a large value. A slave cannot hide behind this for long, since
// reads avoid it once it is overdue.
func (l *link) mayBeReadingMuch() bool {
	if l.missedPulse() {
		return false
	}
	return slices.ContainsFunc(l.queries, func(q query) bool {
		_, isRead := q.question.(*Read)
		waited := l.age - q.askedAt
		return isRead && waited >= lateMargin && waited < maxReadExcuse
	})
}

// notePause takes the whole time since the last tick.
func (c *Coordinator) notePause(elapsed time.Duration) {
	if elapsed > longPause {
		c.starvedUntil = c.uptime + strainMemory
	}
}

// noteSize takes the size of a message to or from the slave.
func (l *link) noteSize(bytes int) {
	if bytes > largeMessage {
		l.largeUntil = l.age + strainMemory
	}
}

func (l *link) carriedLargeValue() bool { return l.age < l.largeUntil }

func (l *link) missedPulse() bool { return l.silent > PulseInterval+lateMargin }

// waitsTooLongFor reports whether m's vote is late beside those of its peers.
func (b *batch) waitsTooLongFor(m *member) bool {
	own := b.ballotOf(m)
	if own == nil || own.vote != nil || b.void {
		return false
	}
	var peerTime time.Duration
	for _, x := range b.ballots {
		if x.vote != nil {
			peerTime = max(peerTime, x.took)
		}
	}
	if b.age < allowedTime(peerTime) {
		return false
	}
	// Only the replicas of the same partition have the same work. A slave that
	// holds the batch's one heavy transaction must not be judged by slaves that
	// hold none of it. And if most replicas are late, the cause is not in m.
	for p := range own.partitions.All() {
		replicas := countFunc(b.ballots, func(x ballot) bool { return x.partitions.Has(p) })
		voted := countFunc(b.ballots, func(x ballot) bool { return x.partitions.Has(p) && x.vote != nil })
		if 2*voted < replicas {
			return false
		}
	}
	return true
}

// frozenInPause reports whether m has missed a pulse while a partition is paused
// for its transfer. No batch waits for m then, and yet the writes do. A long
// sync does not count here: a sound slave may have much copied data to sync.
func (m *member) frozenInPause() bool {
	return m.link.missedPulse() && slices.ContainsFunc(m.transfers, (*transfer).pausing)
}

func (c *Coordinator) noteDelay(m *member, length time.Duration) {
	window := c.config.slowWindow()
	if c.uptime < c.starvedUntil || slices.ContainsFunc(c.links, (*link).carriedLargeValue) {
		length, window = length/strainFactor, window*strainFactor
	}
	m.pace.delays.add(delay{length: length, until: c.uptime + window})
	if !c.overLimit(m) {
		return
	}
	c.changed = true
	if !m.pace.slow {
		m.pace.slow = true
		c.lengthenTrial(m)
		c.warn("slave slow", m.Name, "%s; it counts as slow until it has kept pace for %v", c.whySlow(), m.pace.length)
	}
}

func (c *Coordinator) overLimit(m *member) bool { return m.pace.delays.sum >= c.config.SlowAfter }

func (c *Coordinator) whySlow() string {
	return fmt.Sprintf("it kept writes waiting for %v within %v", c.config.SlowAfter, c.config.slowWindow())
}

// evictSlow evicts the slow slaves that the cluster can do without, and decides
// which stay out. It must come before voidTroubled, which completes the
// eviction, and before joinCaughtUp.
func (c *Coordinator) evictSlow(a *amendment) {
	for _, m := range c.members {
		if m.pace.slow && c.overLimit(m) && c.canSpareSlow(a, m) {
			c.evictFromAll(a, m)
		}
		c.setKeptOut(m, m.pace.slow && a.inSyncFor(m.ID) == 0 && !c.needsSlow(a, m))
	}
}

// canSpareSlow reports whether all of m's partitions have enough faster copies.
// Nearly every batch touches every slave, so to evict m from only some of them
// would cost copies and gain no speed.
func (c *Coordinator) canSpareSlow(a *amendment, m *member) bool {
	// Recovery may need m's report, and evicts by rules of its own.
	if !m.up || m.inSync == 0 || m.inSync&^c.readable != 0 || len(c.doubts.batches) > 0 {
		return false
	}
	// The partitions that m has yet to copy count too. Otherwise m would be evicted
	// from the others, be called back for these, and be evicted again.
	return c.enoughCopies(a, m.inSync|m.assigned, func(peer *member) bool { return peer.up && !peer.pace.slow })
}

// needsSlow reports whether a partition has too few copies without m. A slow
// replica is better than none.
func (c *Coordinator) needsSlow(a *amendment, m *member) bool {
	return !c.enoughCopies(a, m.assigned, func(peer *member) bool { return peer.up })
}

// enoughCopies wants two copies even if one is enough to write: speed is no
// reason to leave the data on a single disk.
func (c *Coordinator) enoughCopies(a *amendment, partitions PartitionSet, counts func(*member) bool) bool {
	for p := range partitions.All() {
		if countFunc(c.replicas(a.Catalog, p), counts) < max(a.MinCopies, 2) {
			return false
		}
	}
	return true
}

// evictFromAll takes a slow slave out of every in-sync set. Its session goes on.
func (c *Coordinator) evictFromAll(a *amendment, m *member) {
	for p := range m.inSync.All() {
		a.evict(m, p, "it is slow")
	}
	// A batch needs the vote of every slave that was asked. It would go on waiting
	// for m, so it is made void, and its transactions are tried again without m.
	for _, b := range c.voting {
		if b.ballotOf(m) != nil {
			b.void = true
		}
	}
	// The trial is judged on what m does from now on.
	m.pace.delays, m.pace.steady = delayWindow{}, 0
	m.link.probe.synced = false
}
