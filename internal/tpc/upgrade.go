package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// This file is how the coordinator raises the cluster's Level.

// SetMasters tells the coordinator about every master of the group, itself
// included. Call it again whenever that may have changed. The level is not
// raised before the first call.
func (c *Coordinator) SetMasters(masters []ServerLevel) {
	if !slices.Equal(masters, c.masters) {
		c.masters, c.changed = masters, true
	}
}

// Level returns the cluster's level, as last recorded.
func (c *Coordinator) Level() Level { return c.catalog.Level.OrFirst() }

// raiseLevel raises the level to the highest that every member supports. It
// comes after all changes to a's members, so that it counts a slave that joins
// in the same write.
func (c *Coordinator) raiseLevel(a *amendment) {
	// A new cluster that raised its level before it had all its slaves would turn
	// away the rest of them, if they are old.
	if c.Level() == NewestLevel || !a.formed() || len(c.masters) == 0 {
		return
	}
	level := NewestLevel
	for _, server := range slices.Concat(c.masters, c.slaveLevels(a.Catalog)) {
		level = min(level, server.allows())
	}
	if level <= c.Level() {
		return
	}
	a.Level = level
	a.then(func() {
		c.inform("level raised", "", "to %d; servers that do not know it are refused from now on", level)
	})
}

// slaveLevels describes the members of cat, which may have been admitted just now.
func (c *Coordinator) slaveLevels(cat *Catalog) []ServerLevel {
	levels := make([]ServerLevel, len(cat.Members))
	for i, entry := range cat.Members {
		levels[i].Name = entry.Name
		if m := c.member(entry.ID); m != nil {
			levels[i].Name = c.label(m)
		}
		if j := slices.IndexFunc(c.links, func(l *link) bool { return l.hello.Store == entry.Store }); j >= 0 {
			levels[i].Up, levels[i].Newest = true, c.links[j].hello.Level
		}
	}
	return levels
}

// refuseOldSlaves hangs up on the slaves that do not know the recorded level.
// One can connect with an old program while the raise is being written. It would
// ignore the level in the new catalog, and vote by the old rules.
func (c *Coordinator) refuseOldSlaves() {
	for _, l := range slices.Clone(c.links) {
		if err := c.checkSlaveLevel(l.hello); err != nil {
			c.hangUp(l, err.Error())
		}
	}
}

func (c *Coordinator) checkSlaveLevel(h *Hello) error {
	return c.Level().CheckServer("the slave", h.Level)
}

// levelBlockers lists the members that keep the cluster below NewestLevel.
func (c *Coordinator) levelBlockers() []kv.LevelBlocker {
	if c.Level() == NewestLevel {
		return []kv.LevelBlocker{}
	}
	blockers := appendBlockers([]kv.LevelBlocker{}, "master", c.masters)
	return appendBlockers(blockers, "slave", c.slaveLevels(c.catalog))
}

func appendBlockers(blockers []kv.LevelBlocker, role string, servers []ServerLevel) []kv.LevelBlocker {
	for _, s := range servers {
		switch {
		case !s.Up:
			blockers = append(blockers, kv.LevelBlocker{Role: role, Name: s.Name, Reason: "it is down"})
		case s.allows() < NewestLevel:
			blockers = append(blockers, kv.LevelBlocker{Role: role, Name: s.Name, Reason: fmt.Sprintf("its program knows only up to level %d", s.allows())})
		}
	}
	return blockers
}
