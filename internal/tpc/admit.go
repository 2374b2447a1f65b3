package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// maxLinks bounds the sessions, those of slaves not yet admitted included.
const maxLinks = 2 * MaxSlaves

// maxName bounds a slave's name and its id, which go into the catalog.
const maxName = 1024

// Connect begins a session with the slave that said hello.
func (c *Coordinator) Connect(s Session, hello *Hello) {
	l := &link{session: s, hello: hello}
	c.links = append(c.links, l)
	c.changed = true
	m := c.memberWithStore(hello.Store)
	switch reason := c.objection(hello, m); {
	case reason != "":
		c.hangUp(l, reason)
		if m != nil && m.link == nil && m.lost == 0 && c.checkSlaveLevel(hello) != nil {
			m.problem = reason // for Status
		}
		if m != nil && m.inSync != 0 && c.olderThan(hello.Catalog) {
			c.outdate(m, reason)
		}
	case hello.Broken != "":
		c.onBroken(l, m)
	case m != nil:
		c.fence(l, m)
	}
}

func (c *Coordinator) olderThan(cat *Catalog) bool {
	return cat != nil && cat.Cluster == c.catalog.Cluster && cat.Index > c.catalog.Index
}

// outdate turns all slaves away once one that is in sync has shown a newer
// catalog. Otherwise a slave that was evicted long ago could pass for current,
// and the master could write catalogs until its own looked the newest.
func (c *Coordinator) outdate(witness *member, why string) {
	if c.outdated != nil || c.stopped != nil {
		return
	}
	c.outdated = kv.Errorf(kv.Unavailable, "%s", why)
	c.warn("catalog out of date", witness.Name, "%s", why)
	c.cache.clear()
	for len(c.links) > 0 {
		c.hangUp(c.links[0], why)
	}
}

func (c *Coordinator) memberWithStore(store string) *member {
	for _, m := range c.members {
		if m.Store == store {
			return m
		}
	}
	return nil
}

// objection returns the reason to turn a slave away, if there is one. m is its
// membership, or nil.
func (c *Coordinator) objection(h *Hello, m *member) string {
	tooOld := c.checkSlaveLevel(h)
	switch cat := c.catalog; {
	case c.stopped != nil:
		return c.stopped.Message
	case len(c.links) > maxLinks:
		return "too many slaves are connected"
	case h.Name == "" || h.Store == "":
		return "the slave has no name or no id"
	case len(h.Name) > maxName || len(h.Store) > maxName:
		return fmt.Sprintf("the slave's name or id is over the limit of %d bytes", maxName)
	case h.Cluster != "" && h.Cluster != cat.Cluster:
		return fmt.Sprintf("the slave belongs to cluster %s, and this master to cluster %s", kv.Printable(h.Cluster), cat.Cluster)
	case c.outdated != nil:
		return c.outdated.Message
	case c.olderThan(h.Catalog), h.Epoch > cat.Epoch || h.Epoch == cat.Epoch && m != nil && !m.fenced:
		return fmt.Sprintf("the slave has seen a newer catalog (epoch %d) than this master has (epoch %d): "+
			"the master has been deposed, or was started from an old copy of its data", h.Epoch, cat.Epoch)
	case m == nil && h.Cluster != "" && !cat.wasReplaced(h.Store):
		return "the slave was removed from this cluster; to join again, start it with an empty data directory"
	case m != nil && m.link != nil:
		return "a slave with the same data is still connected"
	case tooOld != nil:
		return tooOld.Error()
	}
	return ""
}

func (c *Coordinator) fence(l *link, m *member) {
	l.member, m.link, m.fenced = m, l, true
	l.send(&Fence{Slave: m.ID, Catalog: c.catalog}, 0)
}

// onBroken lets a slave that cannot open its store start afresh, once no
// partition depends on it.
func (c *Coordinator) onBroken(l *link, m *member) {
	if m == nil || m.inSync == 0 && m.assigned&^c.readable == 0 {
		c.refuse(l, &Refusal{Reason: "the slave's store is damaged, and other slaves have all its data", Reset: true})
		return
	}
	c.hangUp(l, "the slave's store is damaged; its files must stay until other slaves are known to have all its data")
	// Where no other replica is up, it only counts as down. The cause may pass, as a full
	// disk does, and the others may be gone for good.
	why := "its store cannot be opened: " + kv.Printable(l.hello.Broken)
	if m.problem != why && m.inSync&c.reached == 0 {
		c.warn("slave lost data", m.Name, "%s", why)
	}
	m.problem = why
	c.lose(m, c.reached, why)
}

// admitNewcomers gives each slave that is no member a place in the catalog. One
// that comes under the name of an absent one replaces it.
func (c *Coordinator) admitNewcomers(a *amendment) {
	for _, l := range slices.Clone(c.links) {
		if l.member != nil {
			continue
		}
		i := a.holderOf(l.hello.Name)
		var namesake *member
		if i >= 0 {
			namesake = c.member(a.Members[i].ID)
		}
		switch m := c.memberWithStore(l.hello.Store); {
		case m != nil && m.link == nil:
			c.fence(l, m)
		case i >= 0 && (namesake == nil || namesake.link != nil) || m != nil:
			c.refuseNamesake(l, namesake)
		case slices.ContainsFunc(a.Members, func(m Member) bool { return m.Store == l.hello.Store }):
			c.hangUp(l, "a slave with the same data is still connected")
		case len(a.Members) >= MaxSlaves:
			c.hangUp(l, fmt.Sprintf("the cluster has %d slaves, which is the limit", MaxSlaves))
		case namesake == nil:
			c.admit(a, l.hello)
		case slices.Contains(namesake.rivals, l.hello.Store) && !namesake.Away && l.hello.Cluster == "":
			c.refuseRival(l)
		case c.absent(namesake):
			a.then(func() { c.warn("slave replaced", namesake.Name, "a slave with other data has come under its name") })
			c.admit(a, l.hello)
			a.replace(i, l.hello.Store)
		}
	}
}

func (c *Coordinator) admit(a *amendment, hello *Hello) {
	a.LastID++
	id := a.LastID
	entry := Member{ID: id, Name: hello.Name, Store: hello.Store}
	if former := a.replaced(hello.Store); former != nil {
		entry.Diverged = former.Diverged
	}
	a.Members = append(a.Members, entry)
	a.then(func() {
		if hello.Cluster == "" {
			c.inform("slave joined", hello.Name, "it is new")
			return
		}
		c.member(id).fenced = true // this master may have fenced it under its former id
		c.inform("slave joined", hello.Name, "it had been replaced, and is back")
	})
}

// form puts every partition's first replicas in sync, empty as they are.
func (c *Coordinator) form(a *amendment) {
	if a.formed() || countFunc(a.Members, func(m Member) bool { return !m.Leaving }) < a.Slaves {
		return
	}
	for p := range a.everyPartition().All() {
		a.InSync = append(a.InSync, a.placement(p))
	}
	a.then(func() { c.inform("cluster formed", "", "with %s", count(len(a.Members), "slave")) })
}
