package sim

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// These are an operator's commands and mistakes, which come among the faults.
var commands = []fault{
	{"new slave", func(w *world, _ *slave, _ time.Duration) {
		if len(w.slaves) < maxSlaves {
			w.addSlave()
		}
	}},
	{"removal", func(w *world, s *slave, _ time.Duration) { w.remove(s) }},
	{"volume not mounted", func(w *world, s *slave, d time.Duration) { w.startOnEmptyDisk(s, 2*d) }},
	{"no volume mounted", func(w *world, _ *slave, d time.Duration) {
		for _, s := range slices.Clone(w.slaves) {
			w.startOnEmptyDisk(s, takeover+d)
		}
	}},
	{"two slaves with one name", func(w *world, s *slave, d time.Duration) {
		if w.addNamesake(s, longestFault) {
			w.after(d, func() { s.stop(s.disk.Kill, d) })
		}
	}},
	{"accept-loss", func(w *world, _ *slave, _ time.Duration) {
		if w.daring >= destroysAll {
			w.askToAcceptLoss()
		}
	}},
	{"rebuild", func(w *world, _ *slave, _ time.Duration) { w.rebuild() }},
	{"verify", func(w *world, _ *slave, _ time.Duration) {
		w.command(func(m *master) { m.Verify(callTimeout, func(kv.Verification, error) {}) })
	}},
}

// command gives the leader something to do, unless it is dead.
func (w *world) command(do func(*master)) {
	m := w.leader()
	m.run(func() { m.input(func() { do(m) }) })
}

// staying returns the slaves that the operator means to keep.
func (w *world) staying() []*slave {
	return slices.DeleteFunc(slices.Clone(w.slaves), func(s *slave) bool { return s.removed || s.gone || s.namesake })
}

// remove keeps enough slaves for the cluster to become healthy again.
func (w *world) remove(s *slave) {
	if staying := w.staying(); len(staying) > w.shape.replicas && slices.Contains(staying, s) {
		s.removed = true
		w.command(func(m *master) { m.Remove(s.name, func(error) {}) })
	}
}

// addNamesake runs an empty slave under s's name for a while.
func (w *world) addNamesake(s *slave, d time.Duration) bool {
	if !slices.Contains(w.staying(), s) || len(w.slaves) >= 2*maxSlaves {
		return false
	}
	twin := w.addSlaveNamed(s.name)
	twin.namesake = true
	w.after(d, twin.vanish)
	return true
}

func (w *world) startOnEmptyDisk(s *slave, d time.Duration) {
	if s.off || !w.addNamesake(s, d) {
		return
	}
	s.off = true
	s.stop(s.disk.Kill, 0)
	w.after(d, s.switchOn)
}

func (s *slave) switchOn() {
	if !s.gone {
		s.off = false
		s.start()
	}
}

// askToAcceptLoss does not wait for the answer: the catalog shows what was accepted.
func (w *world) askToAcceptLoss() {
	w.command(func(m *master) {
		m.PlanLoss(func([]kv.LossChoice, error) {})
		m.AcceptLoss(func([]kv.LossChoice, error) {})
	})
}

// replaceLostSlaves starts an empty slave for each that is gone for good.
func (w *world) replaceLostSlaves() {
	for _, s := range w.slaves {
		if s.gone && !s.namesake {
			s.wipe()
			s.gone, s.off = false, false
		}
	}
}

// replaceBrokenSlaves empties the slaves that cannot open their stores, if no other runs.
func (w *world) replaceBrokenSlaves() {
	if slices.ContainsFunc(w.staying(), (*slave).working) {
		return
	}
	for _, s := range w.staying() {
		if s.broken != nil && !s.life.dead {
			s.wipe()
		}
	}
}

// needsOperator reports whether some partition has no in-sync replica that can be
// trusted, and never will. Only then may the cluster wait for accept-loss.
func (w *world) needsOperator() bool {
	for p := range w.shape.everyPartition().All() {
		left := slices.DeleteFunc(slices.Clone(w.slaves), func(s *slave) bool { return s.gone })
		if !w.canBeTrusted(p, left) {
			return true
		}
	}
	return w.excused != ""
}

// rebuild loses every master's data, and makes a new catalog from the slaves'.
func (w *world) rebuild() {
	w.mastersLost = true
	for _, m := range w.masters {
		m.crash()
	}
	w.pass(silence) // a write to the lost catalog may have been under way
	cat := w.interviewSlaves()
	w.mastersLost = false
	if cat != nil {
		w.logf("REBUILD: in sync %v, verdicts %v", cat.InSync, cat.Verdicts)
		w.summary.Events["rebuilt"]++
		w.catalog = cat
		w.checkSoundCopiesLeft()
	}
	w.elect()
}

// interviewSlaves hears the slaves in any order, until no more are needed. It returns
// nil if that takes too long: the operator then finds the masters' disks again.
func (w *world) interviewSlaves() (cat *tpc.Catalog) {
	var hellos []*tpc.Hello
	heard := map[*slave]bool{}
	for deadline := w.now + longestFault; w.now < deadline; w.pass(tick) {
		for _, i := range w.rng.Perm(len(w.slaves)) {
			s := w.slaves[i]
			if heard[s] || !s.working() || s.deaf || s.mute {
				continue
			}
			s.breakConnection()
			heard[s], hellos = true, append(hellos, s.hello())
			if cat, missing := tpc.Rebuild(hellos); cat != nil && len(missing) == 0 {
				w.auditRebuild(cat, hellos)
				return cat
			}
		}
	}
	return nil
}

// auditRebuild has the limits of a rebuild: it knows only what the slaves that it
// has heard still have.
func (w *world) auditRebuild(cat *tpc.Catalog, hellos []*tpc.Hello) {
	var newest uint64
	for _, h := range hellos {
		if h.Catalog != nil {
			newest = max(newest, h.Catalog.Index)
		}
		if w.facts(h.Store).harmedIn != 0 {
			w.excuse("the catalog is rebuilt from a slave that has lost part of its log")
		}
	}
	w.history.forgetVerdictsAfter(newest)
	if !slices.Equal(cat.Losses, w.catalog.Losses) {
		w.excuse("the catalog is rebuilt without the slave that was chosen after a loss")
	}
	// A slave that was admitted in a lost catalog is refused, and the operator empties it.
	for _, s := range w.slaves {
		member := func(m tpc.Member) bool { return m.Store == s.store }
		replaced := func(id tpc.ReplacedSlave) bool { return id.Store == s.store }
		if !s.gone && !s.removed && !slices.ContainsFunc(cat.Members, member) && !slices.ContainsFunc(cat.Replaced, replaced) {
			s.wipe()
		}
	}
}
