package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

const maxOrders = MaxSlaves

// An order is an operator's change to the catalog.
type order struct {
	// apply makes the change, or returns why not.
	apply func(*amendment) *kv.Error
	done  func(error)
	taken bool
}

func (c *Coordinator) order(apply func(*amendment) *kv.Error, done func(error)) {
	switch {
	case c.stopped != nil:
		done(c.stopped)
	case c.outdated != nil:
		done(c.outdated)
	case len(c.orders) >= maxOrders:
		done(kv.Errorf(kv.Unavailable, "the master is overloaded: %d changes of membership are waiting", len(c.orders)))
	default:
		c.orders, c.changed = append(c.orders, &order{apply: apply, done: done}), true
	}
}

// takeOrders takes one at a time, so that each sees the effect of the last.
func (c *Coordinator) takeOrders(a *amendment) {
	for len(c.orders) > 0 {
		o := c.orders[0]
		if err := o.apply(a); err != nil {
			c.orders = c.orders[1:]
			o.done(err)
			continue
		}
		o.taken = true
		a.then(func() {
			c.orders = c.orders[1:]
			o.done(nil)
		})
		return
	}
}

func (c *Coordinator) failOrders() {
	for _, o := range c.orders {
		if o.taken {
			o.done(kv.Errorf(kv.Unknown, "the outcome is unknown: %v", c.stopped))
		} else {
			o.done(c.stopped)
		}
	}
	c.orders = nil
}

// Remove begins to move a slave's partitions to others, and calls done once
// that is recorded. The slave leaves Status when it has been drained.
func (c *Coordinator) Remove(name string, done func(error)) {
	c.order(func(a *amendment) *kv.Error {
		i := slices.IndexFunc(a.Members, func(m Member) bool { return m.Name == name && !m.Leaving })
		left := countFunc(a.Members, func(m Member) bool { return !m.Leaving }) - 1
		switch {
		case i < 0 && slices.ContainsFunc(a.Members, func(m Member) bool { return m.Name == name }):
			return nil
		case i < 0:
			return kv.Errorf(kv.NotFound, "no slave is named %s", kv.Quote(name))
		case a.formed() && left < a.MinCopies:
			return kv.Errorf(kv.Invalid, "that would leave %s, and a write needs %d: add a slave first", count(left, "slave"), a.MinCopies)
		}
		a.Members[i].Leaving = true
		return nil
	}, done)
}

// AcceptLoss gives up waiting for the in-sync replicas of each partition that
// has none that can be used, and goes on from the best copy that is left: an
// older one, or none. Acknowledged writes may be lost. done gets the number of
// such partitions.
func (c *Coordinator) AcceptLoss(done func(partitions int, err error)) {
	var accepted PartitionSet
	c.order(func(a *amendment) *kv.Error {
		if c.inGrace() || !c.catalog.formed() {
			return kv.Errorf(kv.Unavailable, "the master has only just started, and slaves may still report: try again")
		}
		var heirs [MaxPartitions]*member
		accepted = a.everyPartition() &^ c.reached
		for p := range accepted.All() {
			if heirs[p] = c.heir(p); heirs[p] == nil {
				return kv.Errorf(kv.Unavailable, "no slave is connected that could take partition %d: start one", p)
			}
		}
		c.distrust(accepted)
		for p := range accepted.All() {
			a.InSync[p] = []SlaveID{heirs[p].ID}
			a.then(func() {
				c.warn("loss accepted", heirs[p].Name, "its copy of partition %d is now the only one", p)
				c.inherit(heirs[p], p)
			})
		}
		return nil
	}, func(err error) { done(accepted.Len(), err) })
}

// heir returns the slave with the best copy of p among those that have reported.
// Of two old copies, that is the one whose slave took part in the later batch.
func (c *Coordinator) heir(p Partition) (best *member) {
	rank := func(m *member) int {
		return slices.Index([]bool{m.inSync.Has(p), m.holds.Has(p), m.assigned.Has(p), true}, true)
	}
	reach := func(m *member) kv.Version {
		if m.report != nil { // it has less than its mark
			return m.report.LastID
		}
		return m.Mark
	}
	for _, m := range c.members {
		if (m.up || m.report != nil) && (best == nil || rank(m) < rank(best) || rank(m) == rank(best) && reach(m) > reach(best)) {
			best = m
		}
	}
	return best
}

// inherit lets m serve p as it is. Its high-water mark is raised past all that
// it is known to have had, or the next master would find it too old again.
func (c *Coordinator) inherit(m *member, p Partition) {
	c.distrust(p.set())
	for _, other := range c.members {
		other.dropBacklogs(p.set())
	}
	if m.lost &^= p.set(); m.lost != 0 || m.link == nil || !m.link.reported {
		return
	}
	if m.report != nil {
		c.open(m, m.report)
	}
	id := c.nextID()
	m.first = &firstReport{lastID: id}
	m.link.send(&Install{Query: m.link.ask(func(*Answer) {}), ID: id, Sync: true}, 0)
}

// Rebuild makes a catalog from the copies that slaves keep, for when every
// master's is lost. It also returns the names of the slaves that are in sync
// somewhere and have not said hello: one of them may have a newer copy. It
// returns nil if no slave has any.
//
// A slave gets each catalog before any batch that depends on it, so the newest
// copy is right about who holds every acknowledged write.
func Rebuild(hellos []*Hello) (cat *Catalog, missing []string) {
	for _, h := range hellos {
		if h.Catalog != nil && (cat == nil || h.Catalog.Cluster == cat.Cluster && h.Catalog.Index > cat.Index) {
			cat = h.Catalog
		}
	}
	if cat == nil {
		return nil, nil
	}
	for _, m := range cat.Members {
		if cat.inSyncFor(m.ID) != 0 && !slices.ContainsFunc(hellos, func(h *Hello) bool { return h.Store == m.Store }) {
			missing = append(missing, m.Name)
		}
	}
	// Masters may have raised epochs that no slave here has heard of.
	const margin = 100
	cat = cat.next()
	cat.Rebuilt = true
	for _, h := range hellos {
		if h.Cluster == cat.Cluster {
			cat.Epoch = max(cat.Epoch, h.Epoch+margin)
		}
	}
	return cat, missing
}
