package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// This file is what a master does about slaves that have no room.

// Intake says which transactions a slave takes. A slave restricts it when its
// file system needs free space even to overwrite, and has none. The numbers are sent.
type Intake uint8

// The intakes, each stricter than the one before.
const (
	TakesAll     Intake = iota // as far as its store has room
	TakesDeletes               // and whatever else stores nothing
	TakesNothing
)

// stores reports whether op needs room beyond the log.
func stores(op kv.Op) bool {
	switch op.Kind {
	case kv.OpDelete, kv.OpDiscard, kv.OpTruncate:
		return false
	default:
		return op.Kind.Writes()
	}
}

func deletes(op kv.Op) bool { return op.Kind.Writes() && !stores(op) }

// onlyDeletes reports whether the caller's operations store nothing.
func (t *txn) onlyDeletes() bool { return !slices.ContainsFunc(t.ops[t.own:], stores) }

// takes reports whether m's intake lets t in.
func (m *member) takes(t *txn) bool {
	switch m.usage.Intake {
	case TakesAll:
		return true
	case TakesDeletes:
		return t.onlyDeletes() || slices.ContainsFunc(t.ops, deletes)
	default:
		return false
	}
}

// whyNotTaken returns the refusal of a slave that does not take t, unless it can
// be evicted. To let the slave refuse t itself would cost a void batch, and so a new
// catalog for the slave to log. A client that kept trying would then use up the
// last space, which the slave needs to go on serving reads.
func (c *Coordinator) whyNotTaken(t *txn) *kv.Error {
	for _, m := range c.members {
		if !m.up || m.takes(t) {
			continue
		}
		for p := range (m.inSync & t.partitions).All() {
			if !c.canSpare(c.catalog, m, p, t) {
				return t.whyFull(m)
			}
		}
	}
	return nil
}

// whyNoWrites returns the refusal that the slaves' intakes give to some write.
func (c *Coordinator) whyNoWrites() *kv.Error {
	return c.whyNotTaken(&txn{ops: []kv.Op{{Kind: kv.OpSet}}, partitions: c.catalog.everyPartition()})
}

// whyFull explains that m has no room for t, and says what to do next.
func (t *txn) whyFull(m *member) *kv.Error {
	name := kv.Printable(m.Name)
	switch {
	case !m.takes(t):
		return kv.Errorf(kv.Full, "%s", m.describeIntake())
	case !t.onlyDeletes() && m.usage.Free >= int64(t.size): // the figure is old, or it is the log that lacks room
		return kv.Errorf(kv.Full, "slave %s is full: it has no room for this write of %d bytes; delete keys, or give it more room", name, t.size)
	case !t.onlyDeletes():
		return kv.Errorf(kv.Full, "slave %s is full: it has room for about %d bytes, and this write has %d; delete keys, or give it more room",
			name, m.usage.Free, t.size)
	case t.own > 0:
		return kv.Errorf(kv.Full, "slave %s is full: it has no room for this delete and its request id; "+
			"delete without a request id, or give it more room", name)
	case len(t.ops) > 1:
		return kv.Errorf(kv.Full, "slave %s is full: it has no room to log %d deletes at once; "+
			"delete fewer keys in one transaction, or give it more room", name, len(t.ops))
	}
	return kv.Errorf(kv.Full, "slave %s is full: it has no room even to log this change; free some space on its disk", name)
}

// describeIntake explains why m does not take all transactions.
func (m *member) describeIntake() string {
	next := "it serves only reads until you free some space on that disk"
	if m.usage.Intake == TakesDeletes {
		next = "delete keys, or free some space on that disk"
	}
	return "slave " + kv.Printable(m.Name) + " is full: its disk has no space left, and its file system needs some even to overwrite; " + next
}

// canSpare reports whether p's other replicas can go on without a slave that has
// no room for t. They do not when they are about as full: that would only trade
// a copy for a few more writes.
func (c *Coordinator) canSpare(cat *Catalog, full *member, p Partition, t *txn) bool {
	// A slave that takes no deletes would keep the others from ever making room.
	blocksDeletes := full.usage.Intake == TakesNothing && t.onlyDeletes()
	canGoOn := func(m *member) bool {
		roomy := m.usage.Free-full.usage.Free > int64(t.size)+(m.usage.Used+m.usage.Free)/10
		return m.up && m.takes(t) && (roomy || blocksDeletes)
	}
	return countFunc(c.replicas(cat, p), canGoOn) >= cat.MinCopies
}

// evictFull evicts a full slave from t's partitions if the others can go on
// without it.
func (c *Coordinator) evictFull(a *amendment, full *member, t *txn) bool {
	partitions := t.partitions & a.inSyncFor(full.ID)
	for p := range partitions.All() {
		if !c.canSpare(a.Catalog, full, p, t) {
			return false
		}
	}
	for p := range partitions.All() {
		a.evict(full, p, "it is full")
	}
	full.setBack(c.uptime, kv.Full)
	return true
}

// onlyRequestID reports whether all that a slave is to write for t is its request
// id. The id has a partition of its own, so that slave cannot tell whether t is a
// delete, which a full store must let through.
func (t *TxnRecord) onlyRequestID() bool {
	return len(t.Writes) > 0 && !slices.ContainsFunc(t.Writes, func(w Write) bool { return !w.Bookkeeping() })
}
