package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// An amendment is the next catalog, with all that waits for it. Nothing is said
// or sent on its strength until it is recorded, and no batch is dispatched
// meanwhile.
type amendment struct {
	*Catalog
	effects   []func()
	evictions []eviction
	joins     []*transfer
}

type eviction struct {
	member     *member
	partitions PartitionSet
	why        string
}

// then runs effect once the amendment is recorded. One that has no effect is
// not written.
func (a *amendment) then(effect func()) { a.effects = append(a.effects, effect) }

// evict takes m out of p's in-sync set, unless it is the last there.
func (a *amendment) evict(m *member, p Partition, why string) {
	if len(a.InSync[p]) == 1 || !slices.Contains(a.InSync[p], m.ID) {
		return
	}
	a.Catalog.evict(m.ID, p)
	i := slices.IndexFunc(a.evictions, func(e eviction) bool { return e.member == m && e.why == why })
	if i < 0 {
		i, a.evictions = len(a.evictions), append(a.evictions, eviction{member: m, why: why})
	}
	a.evictions[i].partitions |= p.set()
}

// decide records a verdict, unless the batch has one.
func (a *amendment) decide(v Verdict) {
	if !a.hasVerdict(v.Batch) {
		a.Verdicts = append(a.Verdicts, v)
	}
}

// reconcile compares what is with what should be. It opens the sessions that
// are ready, and gathers all that the catalog must first record into one write.
func (c *Coordinator) reconcile() {
	c.openSessions()
	c.changed = false
	c.assess()
	c.assureSlaves()

	a := &amendment{Catalog: c.catalog.next()}
	c.retireVerdicts(a)
	c.admitNewcomers(a)
	c.restoreReplaced(a)
	c.takeOrders(a)
	if c.catalog.formed() {
		c.evictLost(a)
		c.evictForgetful(a)
		c.evictSlow(a)
		c.voidTroubled(a)
		c.evictAbsent(a)
		c.decideDoubts(a)
		c.cutOffUnknown(a)
		c.joinCaughtUp(a)
		c.releaseSurplus(a)
		c.noteAbsences(a)
	}
	c.dropLeavers(a)
	c.form(a)
	c.raiseLevel(a)
	if len(a.effects) == 0 && len(a.evictions) == 0 {
		c.planTransfers()
		return
	}
	for i := range a.Members {
		if m := c.member(a.Members[i].ID); m != nil {
			a.Members[i].Mark = m.Mark
			if a.Members[i].Diverged != 0 {
				a.Members[i].Diverged &^= a.inSyncFor(m.ID)
			}
		}
	}
	mustHold(c.checkAmendment(a.Catalog))
	c.amendment, c.out.Catalog = a, a.Catalog
}

// Recorded says that the catalog of the last Output is durable.
func (c *Coordinator) Recorded() {
	a := c.amendment
	if a == nil || c.stopped != nil {
		return
	}
	c.amendment = nil
	for _, e := range a.evictions {
		c.beginBacklogs(e.member, e.partitions)
	}
	c.install(a.Catalog)
	c.refuseOldSlaves()
	for _, l := range c.links {
		if l.member != nil && a.member(l.member.ID) != nil {
			l.send(&Placement{Catalog: a.Catalog}, 0)
		}
	}
	for _, e := range a.evictions {
		c.reportEviction(e)
	}
	for _, effect := range a.effects {
		effect()
	}
	c.retireSettled()
	c.assess()
}

const whySurplus = "other slaves have taken them over"

func (c *Coordinator) reportEviction(e eviction) {
	partitions := count(e.partitions.Len(), "partition")
	if e.why == whySurplus {
		c.inform("slave released", e.member.Name, "from %s: %s", partitions, e.why)
	} else {
		c.out.Counts.Evictions++
		c.warn("slave evicted", e.member.Name, "from %s: %s", partitions, e.why)
	}
}

// retireVerdicts drops those that every participant still in sync has ACKed.
func (c *Coordinator) retireVerdicts(a *amendment) {
	a.Verdicts = slices.DeleteFunc(a.Verdicts, func(v Verdict) bool { return c.settlement(v.Batch) == nil })
	if len(a.Verdicts) < len(c.catalog.Verdicts) {
		a.then(func() {})
	}
}

// evictLost may go below MinCopies: a replica that has lost data is no copy.
func (c *Coordinator) evictLost(a *amendment) {
	for _, m := range c.members {
		for p := range m.lost.All() {
			a.evict(m, p, m.problem)
		}
	}
}

// evictAbsent evicts slaves that are down, if something is waiting that can
// then go on. An idle cluster keeps them, so that a restart costs no catch-up.
func (c *Coordinator) evictAbsent(a *amendment) {
	needed := c.queue.needsEviction || len(c.doubts.batches) > 0
	c.queue.needsEviction = false
	for p := range c.reached.All() {
		replicas := c.replicas(a.Catalog, p)
		up := countFunc(replicas, (*member).isUp)
		if up == 0 || up == len(replicas) || c.hangsOnAbsent(a.Catalog, p) {
			continue
		}
		for _, m := range replicas {
			switch {
			case m.up:
			case needed && up >= a.MinCopies:
				a.evict(m, p, m.problem)
			case m.Leaving && c.absent(m) && c.complete.Has(p):
				a.evict(m, p, whySurplus)
			case m.Leaving && c.absent(m) && !c.worthWaitingFor(p):
				a.evict(m, p, "it is down, and has been removed or replaced")
			}
		}
	}
}

// worthWaitingFor reports whether a removed or replaced slave should stay in sync for
// p while it is down and others have yet to copy p. It may have been replaced only
// because its volume was not mounted. But at the first level, a batch in doubt
// would then keep the others from catching up.
func (c *Coordinator) worthWaitingFor(p Partition) bool {
	return c.Level() >= LevelVerdictDigests || !c.doubts.partitions.Has(p)
}

// releaseSurplus takes a partition from slaves that it is no longer assigned
// to, once all those that it is assigned to have it.
func (c *Coordinator) releaseSurplus(a *amendment) {
	if len(a.effects) > 0 || len(a.evictions) > 0 {
		return // c.complete may be about to change
	}
	for _, m := range c.members {
		for p := range (m.inSync &^ m.assigned & c.complete & c.readable &^ c.doubts.partitions).All() {
			if len(a.InSync[p]) > a.MinCopies {
				a.evict(m, p, whySurplus)
			}
		}
	}
}

// noteAbsences moves the partitions of a slave that stays down to others, and
// back when it returns.
func (c *Coordinator) noteAbsences(a *amendment) {
	for _, m := range c.members {
		switch entry := a.member(m.ID); {
		case m.Away && m.up:
			entry.Away = false
			a.then(func() { c.inform("slave back", m.Name, "it takes its partitions again") })
		case !m.Away && !m.up && c.readable != 0 && c.uptime-m.downSince >= c.config.ReplaceAfter:
			entry.Away = true
			a.then(func() {
				c.warn("slave away", m.Name, "down for %v; spare slaves, if any, take its partitions", c.config.ReplaceAfter)
			})
		}
	}
}

func (c *Coordinator) dropLeavers(a *amendment) {
	for _, m := range c.members {
		if !m.Leaving || !a.member(m.ID).Leaving || a.inSyncFor(m.ID) != 0 {
			continue
		}
		if former := a.replaced(m.Store); former != nil {
			former.Diverged = a.member(m.ID).Diverged
		}
		a.Members = slices.DeleteFunc(a.Members, func(entry Member) bool { return entry.ID == m.ID })
		a.then(func() {
			c.inform("slave removed", m.Name, "its store %s holds nothing that the cluster needs", kv.Printable(m.Store))
			if m.up = false; m.link != nil {
				c.hangUp(m.link, "the slave was removed from this cluster")
			}
		})
	}
}
