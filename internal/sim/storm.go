package sim

import (
	"slices"
	"time"
)

// longestFault bounds how long the effects of a fault can be planned ahead.
const longestFault = 6 * silence

// storm strikes for a while with a random few of the kinds of fault, since some
// hide what others would find. Half of the time it waits for a slave to be in
// the middle of a sync, when a batch is undecided.
func (w *world) storm(d time.Duration) {
	kinds := w.drawKinds()
	pace := w.between(20*time.Millisecond, 2*silence)
	w.daring = pick(w, []daring{keepsACopy, keepsACopy, keepsACopy, keepsACopy, keepsACopy, destroysAll, destroysAll, reckless})
	w.aftershocks = pick(w, []float64{0, 0, 0.2, 0.6})
	w.storming = true
	defer func() { w.aftershocks, w.storming = 0, false }()
	end := w.now + d
	if w.chance(0.75) { // a plot gets furthest while all else is well
		w.pass(w.between(0, silence))
		w.strike(pick(w, plots), w.victim())
	}
	for w.now < end {
		w.pass(w.between(0, pace))
		f, s := pick(w, kinds), w.victim()
		if w.chance(0.5) {
			w.until(silence, func() bool { return s.syncing })
			w.pass(w.between(0, 6*time.Millisecond))
		}
		w.strike(f, s)
	}
}

func (w *world) drawKinds() (kinds []fault) {
	for range 2 + w.rng.IntN(6) {
		kinds = append(kinds, pick(w, slices.Concat(faults, quirks, commands, plots)))
	}
	for range pick(w, []int{0, 0, 1, 2, 3}) {
		kinds = append(kinds, pick(w, injuries))
	}
	return kinds
}

// victim returns a slave, which is likely to be one that still has a disk.
func (w *world) victim() *slave {
	s := pick(w, w.slaves)
	for try := 0; s.gone && try < 4; try++ {
		s = pick(w, w.slaves)
	}
	return s
}

func (w *world) strike(f fault, s *slave) {
	w.logf("FAULT %s (%s)", f.name, s.name)
	f.strike(w, s, w.between(0, longestFault/2))
}

// calm lets the faults run out. Some slaves may stay down.
func (w *world) calm() {
	w.pause *= 4
	w.pass(longestFault)
	w.logf("CALM")
	for _, s := range w.slaves {
		s.disk.CutPowerAt(-1)
		s.disk.FailAt(-1)
		s.failsAfterReport = false
	}
	for _, m := range w.masters {
		if m.cutOff || m != w.leader() {
			m.crash()
		}
	}
	if slices.ContainsFunc(w.slaves, func(s *slave) bool { return s.off && !s.namesake }) {
		w.demandProgress()
	}
}

// heal brings back all slaves that have a disk, replaces the others, and demands
// that the cluster recover under load.
func (w *world) heal() {
	w.logf("HEAL")
	w.replaceLostSlaves()
	for _, s := range w.slaves {
		s.switchOn()
	}
	w.awaitHealth()
}

func (w *world) healthy() bool { return !w.leader().dead && w.leader().Status().Healthy }

// poll is until for a condition that is too slow to test after every event.
func (w *world) poll(done func() bool) bool {
	for range 400 {
		if done() {
			return true
		}
		w.pass(50 * time.Millisecond)
	}
	return false
}

// awaitHealth gives no command, unless all sound in-sync copies of a partition are gone.
func (w *world) awaitHealth() {
	asked := w.now
	healed := w.poll(func() bool {
		if w.narrator == nil && w.now > asked+takeover && w.needsOperator() {
			asked = w.now
			w.replaceBrokenSlaves()
			w.askToAcceptLoss()
		}
		return w.healthy()
	})
	if !healed {
		w.fail("the cluster does not heal: %s", w.leader().Status().Problem)
	}
}
