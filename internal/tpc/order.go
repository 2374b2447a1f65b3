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
		i := a.holderOf(name)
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
		a.Replaced = slices.DeleteFunc(a.Replaced, func(id ReplacedSlave) bool { return id.Name == name })
		return nil
	}, done)
}
