package sim

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
)

// Some safeguards are needed only after several mishaps in a row, which single
// faults at random would take many thousands of seeds to line up. These faults
// line them up, and leave the details to chance.

var plots = []fault{
	{"seesaw", func(w *world, s *slave, _ time.Duration) { w.seesaw(s) }},
	{"relapse", func(w *world, _ *slave, _ time.Duration) { w.relapse() }},
	{"straggler", func(w *world, s *slave, d time.Duration) {
		w.strand(s)
		s.stop(s.disk.PowerCut, takeover)
		w.pass(2 * d)
	}},
	{"one machine after another", func(w *world, s *slave, d time.Duration) { w.rollingOutage(s, d) }},
	{"damage behind a slave's back", func(w *world, s *slave, d time.Duration) { w.damageWhileDown(s, d) }},
	{"dissent", func(w *world, s *slave, d time.Duration) { w.dissent(s, d) }},
	{"lost vote", func(w *world, s *slave, d time.Duration) { w.damageLastVote(s, d) }},
	{"lost outcome", func(w *world, s *slave, _ time.Duration) { w.loseLastOutcome(s) }},
	{"refusal and crash", func(w *world, s *slave, d time.Duration) {
		w.while(&w.hurried, silence+d)
		w.pass(tick)
		w.aftershocks = 1
		w.while(&s.refusing, d)
	}},
	{"many elections", func(w *world, _ *slave, _ time.Duration) {
		for range 6 + w.rng.IntN(6) {
			w.leader().crash()
			w.elect()
			w.pass(tpc.PulseInterval + 2*tick)
		}
	}},
	{"refusal and rebuild", func(w *world, _ *slave, _ time.Duration) { w.loseVerdict() }},
	{"marker", func(w *world, s *slave, _ time.Duration) { w.writeBesideMarkers(s) }},
	{"disaster", func(w *world, s *slave, d time.Duration) { w.disaster(s, d) }},
	{"void and forgotten", func(w *world, s *slave, d time.Duration) { w.loseVoidOutcome(s, d) }},
}

func (w *world) blackout(d time.Duration) {
	for _, m := range w.masters {
		m.crash()
	}
	for _, s := range w.slaves {
		s.stop(s.disk.PowerCut, w.between(0, d))
	}
}

// tempt marks a moment at which little is on disk yet: a batch has just been
// called void, or a replica has just joined.
func (w *world) tempt() {
	if w.chance(w.aftershocks) {
		w.aftershocks /= 2 // so that the cluster gets somewhere
		w.after(w.between(0, 2*time.Millisecond), func() {
			w.logf("FAULT aftershock")
			w.blackout(pick(w, []time.Duration{silence, longestFault}))
		})
	}
}

// temptMaster marks a moment at which a batch cannot stand, and has no verdict yet.
func (w *world) temptMaster() {
	if w.chance(w.aftershocks / 2) {
		w.after(0, w.leader().crash)
	}
}

// takeover is how long a new master takes to go on without some slaves, and to
// serve a few requests.
const takeover = silence + grace + 100*time.Millisecond

// strand has the master die with a batch that these slaves never got. Clients
// then only read for a while, since a write would have the absent evicted.
func (w *world) strand(slaves ...*slave) {
	for _, s := range slaves {
		s.deaf = true
	}
	sent := len(w.history.batches)
	w.until(silence/2, func() bool { return len(w.history.batches) > sent })
	w.pass(w.between(0, 2*tick))
	for _, s := range slaves {
		s.deaf = false
	}
	w.leader().crash()
	w.while(&w.lull, longestFault)
}

// seesaw has the next master reach few slaves but one that lacks a batch, and
// the master after it all but that one.
func (w *world) seesaw(lacking *slave) {
	w.strand(lacking)
	lacking.breakConnection()
	for _, s := range w.slaves {
		if s != lacking && w.chance(0.9) {
			s.stop(s.disk.Kill, takeover)
		}
	}
	w.pass(takeover)
	w.leader().crash()
	lacking.stop(lacking.disk.Kill, takeover)
	w.pass(takeover)
}

// relapse has the slaves go over to a new master, and then back to the old one,
// which has not learnt that it is deposed.
func (w *world) relapse() {
	old := w.leader()
	w.lull = true
	w.pass(tick)
	old.cutOff = true
	w.elect()
	for _, m := range []*master{w.leader(), old} {
		w.lure = m
		for _, s := range w.slaves {
			s.breakConnection()
		}
		w.pass(w.between(silence/3, silence/2))
	}
	w.lure, w.lull = nil, false
}

// rollingOutage has one slave miss some writes. Then the master and another slave
// fail for long with a batch in doubt, and the first returns.
func (w *world) rollingOutage(first *slave, d time.Duration) {
	first.stop(first.disk.Kill, silence+d)
	w.pass(silence)
	w.until(d, func() bool { return w.victim().syncing })
	w.pass(w.between(0, 6*time.Millisecond))
	w.leader().crash()
	if second := w.victim(); second != first {
		second.switchOff()
	}
}

// damageWhileDown has s miss a few writes, while values go bad on all the others.
func (w *world) damageWhileDown(s *slave, d time.Duration) {
	s.stop(s.disk.Kill, takeover+d)
	w.awaitVotes()
	w.while(&w.lull, longestFault)
	w.pass(2 * tick)
	w.damageEverywhere()
	if other := w.victim(); other != s && w.chance(0.7) && w.mayDestroy(other) {
		other.wipe()
	}
	w.pass(takeover)
	w.leader().crash()
}

// writeBesideMarkers has s catch up while the only intact replica is down. Then s misses
// the repair, and the writes that follow it.
func (w *world) writeBesideMarkers(s *slave) {
	s.stop(s.disk.Kill, silence)
	w.pass(silence - 3*tick)
	w.lull = true
	w.pass(2 * tick)
	intact := w.victim()
	intact.stop(intact.disk.Kill, silence)
	w.damageEverywhere()
	w.pass(silence - tick)
	s.stop(s.disk.Kill, takeover)
	w.pass(silence)
	w.lull = false
}

// loseVerdict cuts all slaves off while they sync their votes. The master gives up on
// the batch, and then all masters lose their data.
func (w *world) loseVerdict() {
	w.until(silence, func() bool { return slices.ContainsFunc(w.slaves, func(s *slave) bool { return s.syncing }) })
	w.pass(2 * time.Millisecond)
	for _, s := range w.slaves {
		w.while(&s.deaf, silence+4*tick)
		w.while(&s.mute, silence+4*tick)
	}
	w.pass(silence + 3*tick)
	w.rebuild()
}

// dissent has the master die just as a full slave has voted unlike the others. That
// slave is away for about as long as the next master waits.
func (w *world) dissent(s *slave, d time.Duration) {
	w.cramp(s, longestFault/2+d)
	noes := s.fullVotes
	if !w.until(longestFault/2, func() bool { return s.fullVotes > noes }) {
		return
	}
	w.pass(w.between(0, time.Millisecond))
	w.leader().crash()
	if w.chance(0.4) {
		w.reportAndFail(func(other *slave) bool { return other == s })
		return
	}
	s.stop(s.disk.Kill, w.between(grace, takeover))
	for _, other := range w.slaves {
		if other != s && w.chance(0.5) { // so that it does not ACK at once
			w.after(w.between(grace, takeover)-tick, func() { w.while(&other.hung, silence) })
		}
	}
}

// disaster leaves slaves with copies of all ages, destroys the in-sync ones of some
// partition, and accepts the loss.
func (w *world) disaster(stale *slave, d time.Duration) {
	stale.switchOff()
	w.pass(w.between(0, silence))
	if other := w.victim(); w.chance(0.6) && w.mayDestroy(other) && other != stale {
		other.wipe()
		w.until(3*silence, func() bool { return other.copying != 0 })
		w.pass(w.between(0, tick))
	}
	w.awaitVotes()
	if w.chance(0.7) {
		w.leader().crash()
	}
	stores := inSyncStores(w.catalog, tpc.Partition(w.rng.IntN(w.shape.partitions)))
	for _, s := range w.slaves {
		switch {
		case s == stale || !slices.Contains(stores, s.store):
		case w.chance(0.5):
			s.vanish()
		default:
			s.switchOff()
		}
	}
	stale.switchOn()
	w.pass(takeover + d/4)
	w.askToAcceptLoss()
}

// loseVoidOutcome has a batch found void that only one slave got. When that verdict
// has left the catalog, that slave loses the outcome, and the others cut their logs.
func (w *world) loseVoidOutcome(holder *slave, d time.Duration) {
	others := slices.DeleteFunc(slices.Clone(w.slaves), func(s *slave) bool { return s == holder })
	w.strand(others...)
	for _, s := range others {
		s.breakConnection()
	}
	w.pass(tick)
	old := holder.snapshot()
	w.pass(takeover)
	w.leader().crash()
	w.rollBack(holder, old, false)
	for _, s := range others {
		s.stop(s.tearTail, w.between(0, d/4))
	}
}

func (s *slave) breakConnection() {
	if c := s.conn; c != nil {
		s.life.run(func() { s.onClosed(c) })
	}
}
