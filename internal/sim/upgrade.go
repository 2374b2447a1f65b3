package sim

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
)

// An upgrade says which members still run the first release. An old slave runs
// today's participant, but leaves the level out of its Hello. One follower
// stands for all the masters besides the leader.
type upgrade struct {
	oldSlaves   []bool // by place in world.slaves; those that are added later are new
	oldFollower bool
}

// drawOldMembers makes some members old in some runs. It comes before the
// cluster starts.
func (w *world) drawOldMembers() {
	if !w.chance(0.3) {
		return
	}
	w.oldFollower = w.chance(0.5)
	w.oldSlaves = make([]bool, w.shape.slaves)
	for i := range w.oldSlaves {
		w.oldSlaves[i] = w.chance(0.7)
	}
}

func (s *slave) isOld() bool {
	i := slices.Index(s.w.slaves, s)
	return i < len(s.w.oldSlaves) && s.w.oldSlaves[i]
}

// upgradeWithin restarts each old member with the new program, at a random time.
func (w *world) upgradeWithin(d time.Duration) {
	w.after(w.between(0, d), func() { w.oldFollower = false })
	for i, s := range w.slaves {
		if !s.isOld() {
			continue
		}
		w.after(w.between(0, d), func() {
			w.logf("UPGRADE %s", s.name)
			w.oldSlaves[i] = false
			s.stop(s.disk.Kill, w.between(0, silence))
		})
	}
}

// newestLevel returns the level that the slave's program puts in its Hello.
func (s *slave) newestLevel() tpc.Level {
	if s.isOld() {
		return 0
	}
	return tpc.NewestLevel
}

func (w *world) masterLevels() []tpc.ServerLevel {
	follower := tpc.ServerLevel{Name: "follower", Up: true, Newest: tpc.NewestLevel}
	if w.oldFollower {
		follower.Newest = 0
	}
	return []tpc.ServerLevel{{Name: "leader", Up: true, Newest: tpc.NewestLevel}, follower}
}

// checkRaise fails if next raises the level while one of its members is old.
func (w *world) checkRaise(next *tpc.Catalog) {
	if next.Level == w.catalog.Level {
		return
	}
	if w.oldFollower {
		w.fail("the level rises to %d while a master is old", next.Level)
	}
	for _, s := range w.slaves {
		if s.isOld() && slices.ContainsFunc(next.Members, func(m tpc.Member) bool { return m.Store == s.store }) {
			w.fail("the level rises to %d while %s is old", next.Level, s.name)
		}
	}
	if len(w.history.calls) > 0 {
		w.summary.Events["level raised under load"]++
	}
}

// awaitNewestLevel demands that the level rise once all members are new.
func (w *world) awaitNewestLevel() {
	if !w.poll(func() bool { return w.catalog.Level == tpc.NewestLevel }) {
		w.fail("the level does not rise: %+v", w.leader().Status().LevelBlockers)
	}
}
