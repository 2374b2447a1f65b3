package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// An empty slave that comes under the name of an absent one replaces it. That is
// how an operator replaces a disk. But it also happens by mistake: a volume is not
// mounted yet, or two slaves are given one name. This file limits the harm.

// maxRivals bounds the stores that are remembered for asking for one name.
const maxRivals = 8

// holderOf returns the index of the member that has a name, or -1.
func (c *Catalog) holderOf(name string) int {
	return slices.IndexFunc(c.Members, func(m Member) bool { return m.Name == name && !m.Leaving })
}

// replaced returns the entry of the store in Replaced, or nil.
func (c *Catalog) replaced(store string) *ReplacedSlave {
	if i := slices.IndexFunc(c.Replaced, func(x ReplacedSlave) bool { return x.Store == store }); i >= 0 {
		return &c.Replaced[i]
	}
	return nil
}

func (c *Catalog) wasReplaced(store string) bool { return c.replaced(store) != nil }

// replace takes the name from the member with index i, and gives it to the store.
func (c *Catalog) replace(i int, store string) {
	old := &c.Members[i]
	old.Leaving = true
	c.Replaced = slices.DeleteFunc(c.Replaced, func(id ReplacedSlave) bool { return id.Store == store })
	c.Replaced = append(c.Replaced[max(0, len(c.Replaced)-maxReplaced+1):], ReplacedSlave{Identity: Identity{old.Name, old.Store}})
}

// absent reports whether m is not connected, and has had time to connect.
func (c *Coordinator) absent(m *member) bool {
	return m.link == nil && (m.first != nil || !c.inGrace())
}

// refuseNamesake turns a slave away whose name belongs to holder, which is connected.
func (c *Coordinator) refuseNamesake(l *link, holder *member) {
	name, store := kv.Quote(l.hello.Name), l.hello.Store
	if c.catalog.wasReplaced(store) {
		c.hangUp(l, fmt.Sprintf("another slave named %s is connected, and has replaced this one; if that is a mistake, stop the other", name))
		return
	}
	c.hangUp(l, fmt.Sprintf("another slave named %s is connected", name))
	if holder == nil || holder.link == nil || !holder.link.reported || holder.askedAboutRival || slices.Contains(holder.rivals, store) {
		return
	}
	// The holder's machine may have failed just now, and be back with an empty disk.
	// Only an answer shows that both slaves run at once.
	holder.askedAboutRival = true
	holder.link.send(&Read{Query: holder.link.ask(func(a *Answer) {
		holder.askedAboutRival = false
		if a.Code == kv.OK {
			holder.rivals = append(holder.rivals[max(0, len(holder.rivals)-maxRivals+1):], store)
			c.warn("name used twice", holder.Name, "a second slave is running under this name; give it another --name, or stop it")
		}
	})}, 0)
}

// refuseRival turns away a slave that has run beside holder under its name. It is
// a mistake, and must not replace holder during a restart.
func (c *Coordinator) refuseRival(l *link) {
	c.hangUp(l, fmt.Sprintf("another slave named %s was connected while this one ran, and may only be restarting; "+
		"to replace it now, run 'kvctl member remove' with that name", kv.Quote(l.hello.Name)))
}

// restoreReplaced gives a slave that was replaced its name back, if it is up and
// its replacement is not. Otherwise it would hand its data to a slave that is gone.
func (c *Coordinator) restoreReplaced(a *amendment) {
	for _, m := range c.members {
		if !m.Leaving || !m.up || !a.wasReplaced(m.Store) {
			continue
		}
		i := a.holderOf(m.Name)
		if i < 0 || c.member(a.Members[i].ID) == nil || !c.absent(c.member(a.Members[i].ID)) {
			continue
		}
		a.replace(i, m.Store)
		a.member(m.ID).Leaving = false
		a.then(func() {
			c.warn("slave restored", m.Name, "it is back with its data, and the slave that replaced it is down")
		})
	}
}
