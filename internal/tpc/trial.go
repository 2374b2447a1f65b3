package tpc

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// A slow slave that has been evicted is kept out until it passes a trial. The
// master sends it one probe after another, each of which costs it a log record
// and a sync, as a vote does. No client waits for a probe.
//
// Meanwhile its transfers go on, but never reach the step that pauses a
// partition. Each rests after a round, and later copies what has changed since.
// So the slave is nearly current when it passes, or when it is needed.

const (
	// The first trial lasts trialGrowth times Config.SlowAfter, and each relapse
	// multiplies that by trialGrowth. A slave that is slow every few seconds would
	// otherwise return between its bad spells, and stall the writes at each of them.
	trialGrowth = 4
	maxTrial    = 10 * time.Minute

	// forgiveAfter is how long after a passed trial slowness is no longer a relapse.
	forgiveAfter = time.Hour

	// The copies come from slaves that serve clients, and may go on for days. So a
	// slave that is kept out gets few at a time, and not every version of a hot key.
	maxTrialTransfers = 2
	restTime          = 500 * time.Millisecond
)

// A trial is the time for which a slow slave must keep pace. A slave that could
// not be evicted is judged by its votes, and one that is kept out by probes.
type trial struct {
	length   time.Duration
	steady   time.Duration // for which it has kept pace
	passedAt time.Duration

	// keptOut says that none of the slave's transfers may pause a partition or end.
	keptOut bool
}

// probing is a link's part in a trial.
type probing struct {
	waiting bool
	sentAt  time.Duration // by the link's age
	synced  bool          // the last probe that was answered had succeeded
}

// A rest is a transfer's wait for its next round.
type rest struct {
	resting bool
	since   time.Duration
}

func (c *Coordinator) lengthenTrial(m *member) {
	t := &m.pace.trial
	if t.length == 0 || c.uptime-t.passedAt >= forgiveAfter {
		t.length = c.config.SlowAfter
	}
	t.length, t.steady = min(trialGrowth*t.length, maxTrial), 0
}

// continueTrial counts one tick of a slow slave's trial.
func (c *Coordinator) continueTrial(m *member, elapsed time.Duration, late bool) {
	p := &m.pace
	if !p.slow {
		return
	}
	probed := m.up && m.inSync == 0 && p.keptOut
	if probed && !m.link.probe.waiting {
		c.sendProbe(m.link)
	}
	tested := m.up && m.inSync != 0 || probed && m.link.probe.synced
	switch {
	// The trial allows half the delay that evicts. With the same limit for both, a
	// slave that is close to it would pass and be evicted by turns.
	case !tested, late && 2*p.delays.sum >= c.config.SlowAfter:
		p.steady = 0
	case late:
	case p.steady < p.length:
		p.steady += elapsed
	default:
		p.slow, p.delays, p.passedAt, c.changed = false, delayWindow{}, c.uptime, true
		c.inform("slave keeps pace", m.Name, "for %v; it no longer counts as slow", p.length)
	}
}

// sendProbe uses an Install without pieces, which slaves of every release know.
func (c *Coordinator) sendProbe(l *link) {
	l.probe.waiting, l.probe.sentAt = true, l.age
	query := l.ask(func(a *Answer) {
		l.probe.waiting, l.probe.synced = false, a.Code == kv.OK
	})
	l.send(&Install{Query: query, ID: c.nextID(), Sync: true}, 0)
}

// lateInTrial holds m's probe against the time that its peers take for a batch.
// Against a fixed time, no slave could return while the whole cluster is slow.
func (c *Coordinator) lateInTrial(m *member) bool {
	l := m.link
	if !m.pace.keptOut || !l.probe.waiting {
		return false
	}
	peerTime := c.batchTime
	if len(c.voting) > 0 {
		peerTime = max(peerTime, c.voting[0].netAge())
	}
	return l.age-l.probe.sentAt >= allowedTime(peerTime)
}

// netAge is b's age without the time that its size explains. After one huge
// batch, any slave would otherwise seem to keep pace.
func (b *batch) netAge() time.Duration { return max(0, b.age-timeFor(b.size)) }

// setKeptOut must not run during a catalog write, which may be adding m to the
// in-sync set on the strength of a transfer that this would abandon.
func (c *Coordinator) setKeptOut(m *member, keptOut bool) {
	m.pace.keptOut = keptOut
	if !keptOut {
		return
	}
	// A closing transfer cannot simply lift its pause. The answer to its last sync may
	// be on the way, and would put m in sync without the writes made in between.
	for _, t := range slices.Clone(m.transfers) {
		if t.closing {
			c.abandon(t, kv.Unavailable)
		}
	}
}

// awaitsSlowSlave reports whether a slow slave has been called back and is about
// to join. Writes that lack a copy then wait for it. They would otherwise fail
// when one slave dies, only because another had been evicted for its speed.
func (c *Coordinator) awaitsSlowSlave() bool {
	return slices.ContainsFunc(c.members, func(m *member) bool {
		return m.up && m.pace.slow && !m.pace.keptOut && m.problem == "" && m.assigned&^m.inSync&c.readable != 0
	})
}

// hasRoomForTransfer reports whether m may begin another transfer.
func (m *member) hasRoomForTransfer() bool {
	if !m.pace.keptOut {
		return m.activeTransfers() < maxTransfers
	}
	// A frozen slave gets none. They would fail with its session, and take with them
	// the backlogs that spare it a comparison of all its keys.
	comparing := countFunc(m.transfers, func(t *transfer) bool { return t.comparing })
	return m.link.probe.synced && comparing < maxTrialTransfers
}

func (m *member) activeTransfers() int {
	return countFunc(m.transfers, func(t *transfer) bool { return !t.rest.resting })
}

// mustWait reports whether t may take no step. Only advance begins a round that
// can be the last, and this keeps it from doing so for a slave that is kept out.
func (t *transfer) mustWait() bool {
	return t.rest.resting || t.target.pace.keptOut && t.left == 0 && !t.comparing
}

// scheduleTransfers lets the transfers of a slave that is kept out take turns,
// and wakes them, a few at a time, once it may return.
func (c *Coordinator) scheduleTransfers(m *member) {
	if !m.pace.keptOut {
		for _, t := range m.transfers {
			if t.rest.resting && m.activeTransfers() < maxTransfers {
				t.rest.resting, t.round = false, 0
			}
		}
		return
	}
	for _, t := range slices.Clone(m.transfers) {
		switch {
		case t.overrun():
			// Writes do not wait for this slave, so its backlog would grow without bound.
			c.abandon(t, kv.Unavailable)
		case t.mustWait() && !t.busy && !t.rest.resting:
			t.rest = rest{resting: true, since: c.uptime}
		}
	}
	active := countFunc(m.transfers, func(t *transfer) bool { return !t.rest.resting && !t.comparing })
	for ; active < maxTrialTransfers; active++ {
		t := c.longestRested(m)
		if t == nil {
			return
		}
		t.rest.resting, t.round, t.left = false, 0, len(t.backlog.spans)
	}
}

// longestRested returns the transfer whose turn it is to copy, or nil.
func (c *Coordinator) longestRested(m *member) (next *transfer) {
	for _, t := range m.transfers {
		due := t.rest.resting && c.uptime-t.rest.since >= restTime && len(t.backlog.spans) > 0
		if due && (next == nil || t.rest.since < next.rest.since) {
			next = t
		}
	}
	return next
}
