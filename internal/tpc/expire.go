package tpc

import (
	"maps"
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/steps"
	"github.com/tpckv/tpckv/kv"
)

// An operation in a batch removes a key that it finds expired by the batch's
// time. So to remove keys, the master has a transaction look at them.

const (
	sweepTimeout = 10 * time.Second

	// A name that damage keeps from being removed is left alone for a while. They
	// are too few to fill a slave's answer.
	shunFor    = time.Minute
	maxShunned = maxSweep / 2
)

// A sweeper reclaims the expired keys that nobody reads.
type sweeper struct {
	sweeping  bool
	sweepTurn int
	sweepStep steps.Size // less than a slave's answer while a slave is full

	suspects [][]Name // halves of removals that met damage
	shunned  map[Name]time.Duration
}

// sweep asks the next slave for expired keys, and goes on while there are many.
func (c *Coordinator) sweep() {
	if c.sweeping || len(c.sources) == 0 {
		return
	}
	if n := len(c.suspects) - 1; n >= 0 {
		names := c.suspects[n]
		c.suspects = c.suspects[:n]
		c.removeExpired(names)
		return
	}
	maps.DeleteFunc(c.shunned, func(_ Name, until time.Duration) bool { return until <= c.uptime })
	c.sweepTurn++
	s := c.sources[c.sweepTurn%len(c.sources)]
	if partitions := s.partitions & (c.writable | c.evictable); partitions != 0 {
		c.sweeping = true
		s.link.send(&Sweep{Now: c.now, Partitions: partitions, Query: s.link.ask(func(a *Answer) {
			if c.sweeping = false; a.Code == kv.OK {
				c.removeExpired(a.Names)
			}
		})}, 0)
	}
}

// removeExpired removes names in one transaction, less those that would fail it
// and those that a full slave has no room for. A later sweep finds them again.
func (c *Coordinator) removeExpired(names []Name) {
	names = slices.DeleteFunc(names, func(n Name) bool { return c.shunned[n] != 0 || c.doubts.keys[hashKey(n.Key())] })
	if len(names) == 0 {
		return
	}
	found := len(names)
	names = names[:c.sweepStep.Of(found)]
	ops := make([]kv.Op, len(names))
	for i, name := range names {
		ops[i] = name.statOp()
	}
	c.sweeping = true
	c.enqueue(c.newTxn(ops, c.uptime+sweepTimeout, func(_ kv.Outcome, err error) {
		c.sweeping = false
		retry := c.sweepStep.Adjust(len(names), err)
		switch {
		case kv.CodeOf(err) == kv.Damaged:
			c.suspect(names)
		case retry, err == nil && (found > len(names) || found > maxSweep/4):
			c.sweep()
		}
	}))
}

// suspect narrows a failed removal down to the names that are to blame, so that
// they do not keep the others from expiring.
func (c *Coordinator) suspect(names []Name) {
	if half := len(names) / 2; half > 0 {
		c.suspects = append(c.suspects, names[half:], names[:half:half])
	} else if len(c.shunned) < maxShunned {
		c.shunned[names[0]] = c.uptime + shunFor
		c.warn("expired key not removed", "", "key %s is damaged, or its replicas disagree: run 'kvctl verify', and set or delete the key if it is still named", kv.Quote(names[0].Key()))
	}
}

// sawExpiry reports whether a caller is waiting for an answer that depends on a
// key having expired. A removal that is aborted has none to give but an error.
func (t *txn) sawExpiry() bool {
	return t.done != nil && t.notBefore == 0 && slices.ContainsFunc(t.results, func(r kv.Result) bool { return r.Expired })
}

// answerOnceExpired holds back the answer of a transaction that was aborted
// after it saw an expired key. The abort undid the removal, and a successor with
// a slower clock could still show the key that the answer says is gone.
func (c *Coordinator) answerOnceExpired(t *txn, now int64) {
	var ops []kv.Op
	for i, r := range t.results {
		if op := &t.ops[i]; r.Expired {
			ops = append(ops, subject(c.partitionOf(t.keys[i]), op).statOp())
		}
	}
	removal := c.newTxn(ops, t.deadline, func(_ kv.Outcome, err error) {
		if err != nil {
			t.fail(errNotRemoved(err))
		} else {
			t.answer()
		}
	})
	// It comes before all else on these keys, and at no earlier time.
	removal.notBefore = now
	c.queue.retry([]*txn{removal})
}

func errNotRemoved(cause error) *kv.Error {
	return kv.Errorf(kv.Unavailable, "an expired key could not be removed: %v", cause)
}
