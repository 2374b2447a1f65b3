package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// The bounds on what waits, and on what is sent at once. A batch always takes
// at least one transaction, however large.
const (
	maxQueueTxns  = 1 << 16
	maxQueueBytes = 256 << 20
	maxBatchTxns  = 4096
	maxBatchBytes = 4 << 20
	maxVoting     = 2
)

// A writeQueue holds the transactions that are not in a batch, oldest first.
type writeQueue struct {
	txns []*txn
	size int

	needsEviction bool // one waits for a slave that is down
	stuck         bool // some wait for an undecided batch: do not look again before that
}

func (c *Coordinator) enqueue(t *txn) {
	switch q := &c.queue; {
	case c.stopped != nil:
		t.fail(c.stopped)
	case len(q.txns) >= maxQueueTxns || q.size+t.size > maxQueueBytes:
		t.fail(kv.Errorf(kv.Unavailable, "the master is overloaded: %d transactions are waiting", len(q.txns)))
	default:
		q.txns = append(q.txns, t)
		q.size += t.size
	}
}

// retry puts transactions back in front of all that came after them.
func (q *writeQueue) retry(txns []*txn) {
	for _, t := range txns {
		q.size += t.size
	}
	q.txns = append(slices.Clip(txns), q.txns...)
}

// keep drops the transactions for which f is false.
func (q *writeQueue) keep(f func(*txn) bool) {
	q.txns = slices.DeleteFunc(q.txns, func(t *txn) bool {
		if f(t) {
			return false
		}
		q.size -= t.size
		return true
	})
}

func (c *Coordinator) expireWrites() {
	c.queue.keep(func(t *txn) bool {
		if t.deadline <= c.uptime && t.done != nil {
			err := c.obstacle(t)
			if err == nil {
				err = kv.Errorf(kv.Unavailable, "timed out waiting for earlier transactions")
			}
			t.fail(err)
		}
		return t.done != nil
	})
	for _, b := range c.voting {
		for _, t := range b.txns {
			if t.deadline <= c.uptime && t.done != nil {
				t.fail(kv.Errorf(kv.Unknown, "the outcome is unknown: timed out waiting for %s", b.awaited()))
			}
		}
	}
	for _, s := range c.settling {
		if slices.ContainsFunc(s.traced, func(t *txn) bool { return t.deadline <= c.uptime }) {
			s.releaseTraces()
		}
	}
}

// obstacle returns what keeps t from any batch until the cluster changes.
func (c *Coordinator) obstacle(t *txn) *kv.Error {
	if blocked := t.partitions &^ c.writable; blocked != 0 {
		if hopeless := blocked &^ c.evictable; hopeless != 0 {
			blocked = hopeless
		}
		return c.whyBlocked(blocked, true)
	}
	if anyIn(t.keys, c.doubts.keys) {
		return c.whyInDoubt()
	}
	return c.whyNotTaken(t)
}

func anyIn(keys []KeyHash, set map[KeyHash]bool) bool {
	return len(set) > 0 && slices.ContainsFunc(keys, func(key KeyHash) bool { return set[key] })
}

// dispatch sends what is waiting. With nothing under way that is at once, so a
// lone request waits for no timer. A second batch overlaps the first one's sync
// only if it is as large: smaller ones would cost more syncs than they hide.
func (c *Coordinator) dispatch() {
	for len(c.queue.txns) > 0 && c.amendment == nil && len(c.voting) < maxVoting {
		if len(c.voting) > 0 {
			last := c.voting[len(c.voting)-1]
			if c.queue.stuck || c.queue.size < last.size || last.size >= maxBatchBytes || last.troubled() {
				return
			}
		}
		b := c.gather()
		if len(b.txns) == 0 {
			return
		}
		c.send(b)
	}
}

// A gathering picks the next batch from the queue, in order.
type gathering struct {
	*Coordinator
	batch  *batch
	closed bool

	// What later transactions must not overtake, or cannot yet read.
	keys    map[KeyHash]bool
	streams map[uint64]bool
}

func (c *Coordinator) gather() *batch {
	g := gathering{Coordinator: c, batch: &batch{}}
	if len(c.repairs) > 0 {
		g.block(c.repairs[0].key)
	}
	c.queue.stuck = false
	c.queue.keep(g.consider)
	return g.batch
}

// consider puts t in the batch, fails it, or reports that it must wait.
func (g *gathering) consider(t *txn) (wait bool) {
	b := g.batch
	if g.closed = g.closed || len(b.txns) > 0 && (t.alone || b.size+t.size > maxBatchBytes); g.closed {
		return true
	}
	if blocked := t.partitions &^ g.writable; blocked != 0 && blocked&^g.evictable == 0 {
		g.queue.needsEviction, g.changed = true, true
		return g.hold(t)
	}
	if err := g.obstacle(t); err != nil {
		if g.unsettled() {
			return g.hold(t)
		}
		t.fail(err)
		return false
	}
	if t.partitions&g.paused != 0 || anyIn(t.keys, g.keys) || g.streams[t.stream] || g.undecided(t.keys) {
		return g.hold(t)
	}
	b.txns = append(b.txns, t)
	b.partitions |= t.partitions
	b.size += t.size
	g.closed = t.alone || len(b.txns) == maxBatchTxns
	if !g.seenWhole(t) {
		g.block(t.keys...)
	}
	return false
}

func (g *gathering) hold(t *txn) bool {
	g.queue.stuck = true
	g.block(t.keys...)
	if t.stream != 0 {
		if g.streams == nil {
			g.streams = map[uint64]bool{}
		}
		g.streams[t.stream] = true
	}
	return true
}

func (g *gathering) block(keys ...KeyHash) {
	if g.keys == nil {
		g.keys = map[KeyHash]bool{}
	}
	for _, key := range keys {
		g.keys[key] = true
	}
}

// seenWhole reports whether each participant of t gets all of it. Its own vote
// then tells a slave t's fate in a batch that stands, so later transactions of
// the batch can build on t.
func (c *Coordinator) seenWhole(t *txn) bool {
	for _, m := range c.members {
		if share := m.inSync & t.partitions; share != 0 && share != t.partitions {
			return false
		}
	}
	return true
}

// undecided reports whether a batch that is being voted on touches these keys.
func (c *Coordinator) undecided(keys []KeyHash) bool {
	for _, b := range c.voting {
		if b.keys == nil {
			b.keys = make(map[KeyHash]bool, len(b.txns))
			for _, t := range b.txns {
				for _, key := range t.keys {
					b.keys[key] = true
				}
			}
		}
		if anyIn(keys, b.keys) {
			return true
		}
	}
	return false
}

// send gives b's transactions their ids, and asks every in-sync replica of its
// partitions to vote.
func (c *Coordinator) send(b *batch) {
	b.id, b.now = c.lastID+1, c.now
	for _, t := range b.txns {
		t.id, t.results, t.no = c.nextID(), nil, nil
		b.now, b.traced = max(b.now, t.notBefore), b.traced || t.traced
	}
	var slaves []SlaveID
	for _, m := range c.members {
		if share := m.inSync & b.partitions; share != 0 {
			b.ballots = append(b.ballots, ballot{member: m, link: m.link, partitions: share})
			slaves = append(slaves, m.ID)
		}
	}
	mustHold(c.checkBallots(b))
	var request *VoteRequest
	for i := range b.ballots {
		ballot := &b.ballots[i]
		if i == 0 || ballot.partitions != b.ballots[i-1].partitions {
			request = &VoteRequest{Batch: b.id, Now: b.now, Partitions: b.partitions, Slaves: slaves, Txns: c.parts(b, ballot.partitions)}
		}
		ballot.link.send(request, b.size)
		ballot.link.unsynced = 0
		for _, part := range request.Txns {
			if t := b.txn(part.ID); t.traced {
				t.record("SEND", ballot.member, describeOps("VOTE-REQUEST", part.Ops))
			}
		}
	}
	c.voting = append(c.voting, b)
	c.out.Batches = append(c.out.Batches, len(b.txns))
}

// parts returns what falls to a slave that has these partitions.
func (c *Coordinator) parts(b *batch, partitions PartitionSet) []Part {
	parts := make([]Part, 0, len(b.txns))
	for _, t := range b.txns {
		switch t.partitions & partitions {
		case 0:
		case t.partitions:
			parts = append(parts, Part{t.id, t.ops})
		default:
			parts = append(parts, Part{t.id, pick(t.ops, c.share(t.keys, partitions))})
		}
	}
	return parts
}

// share returns the indexes of the keys that are in these partitions.
func (c *Coordinator) share(keys []KeyHash, partitions PartitionSet) (indexes []int) {
	for i, key := range keys {
		if partitions.Has(c.partitionOf(key)) {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

func pick(ops []kv.Op, indexes []int) []kv.Op {
	if len(indexes) == len(ops) {
		return ops
	}
	picked := make([]kv.Op, len(indexes))
	for i, index := range indexes {
		picked[i] = ops[index]
	}
	return picked
}
