package tpc

import (
	"slices"
	"strings"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// A batch is transactions with consecutive ids, the first of which is its own.
type batch struct {
	id         kv.Version
	now        int64
	txns       []*txn
	partitions PartitionSet
	size       int
	traced     bool
	keys       map[KeyHash]bool // made when first needed

	ballots []ballot
	void    bool          // it will not stand, whatever else arrives
	age     time.Duration // since it was sent
}

// A ballot is one participant's share of a batch.
type ballot struct {
	member     *member
	link       *link
	partitions PartitionSet
	vote       *Vote
	took       time.Duration // the batch's age when the vote came
}

// txn returns the transaction with this id, or nil.
func (b *batch) txn(id kv.Version) *txn {
	if id < b.id || id-b.id >= kv.Version(len(b.txns)) {
		return nil
	}
	return b.txns[id-b.id]
}

func (b *batch) ballotOf(m *member) *ballot {
	for i := range b.ballots {
		if b.ballots[i].member == m {
			return &b.ballots[i]
		}
	}
	return nil
}

func (b *batch) voted() bool {
	return !slices.ContainsFunc(b.ballots, func(x ballot) bool { return x.vote == nil })
}

// troubled reports whether b can no longer stand.
func (b *batch) troubled() bool {
	return b.void || slices.ContainsFunc(b.ballots, func(x ballot) bool { return x.vote == nil && x.link.closed })
}

// awaited says what b is waiting for.
func (b *batch) awaited() string {
	var names []string
	for _, x := range b.ballots {
		if x.vote == nil {
			names = append(names, kv.Printable(x.member.Name))
		}
	}
	if len(names) == 0 || b.void {
		return "a verdict"
	}
	return "the vote of slave " + strings.Join(names, ", ")
}

func (c *Coordinator) votingOn(id kv.Version) *batch {
	for _, b := range c.voting {
		if b.id == id {
			return b
		}
	}
	return nil
}

func (c *Coordinator) onVote(m *member, v *Vote) {
	if v.Refused == kv.OK {
		m.Mark = max(m.Mark, v.Batch)
	}
	b := c.votingOn(v.Batch)
	if b == nil {
		return
	}
	ballot := b.ballotOf(m)
	ballot.vote, ballot.took = v, b.age
	b.traceVote(ballot)
	for len(c.voting) > 0 && c.voting[0].voted() && !c.voting[0].void {
		b := c.voting[0]
		if b.void = !b.unanimous() || !c.tally(b); b.void {
			c.changed = true
			return
		}
		c.voting = slices.Delete(c.voting, 0, 1)
		c.batchTime = b.netAge()
		c.stand(b)
	}
}

func (b *batch) traceVote(x *ballot) {
	if !b.traced {
		return
	}
	for _, t := range b.txns {
		switch {
		case t.partitions&x.partitions == 0:
		case x.vote.Refused != kv.OK || slices.ContainsFunc(x.vote.Noes, func(no No) bool { return no.Txn == t.id }):
			t.record("RECEIVE", x.member, "VOTE-ABORT")
		default:
			t.record("RECEIVE", x.member, "VOTE-COMMIT")
		}
	}
}

func digestOf(digests []Digest, p Partition) (uint64, bool) {
	for _, d := range digests {
		if d.Partition == p {
			return d.Sum, true
		}
	}
	return 0, false
}

// unanimous reports whether every participant logged the batch, and the
// replicas of each partition voted alike.
func (b *batch) unanimous() bool {
	var sums [MaxPartitions]uint64
	var seen PartitionSet
	for _, x := range b.ballots {
		var voted PartitionSet
		for _, d := range x.vote.Digests {
			if d.Partition >= MaxPartitions || seen.Has(d.Partition) && sums[d.Partition] != d.Sum {
				return false
			}
			sums[d.Partition] = d.Sum
			voted |= d.Partition.set()
		}
		crowded := slices.ContainsFunc(x.vote.Noes, func(no No) bool { return no.Code == kv.Unavailable })
		if seen |= voted; voted != x.partitions || crowded {
			return false
		}
	}
	return true
}

// tally gathers each transaction's results and its first no. It reports whether
// every answer is within the limit, which no slave can know alone.
func (c *Coordinator) tally(b *batch) bool {
	n := 0
	for _, t := range b.txns {
		n += len(t.ops)
	}
	results := make([]kv.Result, n)
	for _, t := range b.txns {
		t.results, results = results[:len(t.ops):len(t.ops)], results[len(t.ops):]
		for i := range t.ops {
			if op := &t.ops[i]; blind(op) {
				t.results[i] = kv.Result{Version: t.id, Size: int64(len(op.Value)), Expiry: expiryAfter(op, b.now, 0)}
			}
		}
	}
	var seen PartitionSet
	for i := range b.ballots {
		if x := &b.ballots[i]; x.partitions&^seen != 0 {
			seen |= x.partitions
			c.tallyBallot(b, x)
		}
	}
	return !slices.ContainsFunc(b.txns, (*txn).returnsTooMuch)
}

func (t *txn) returnsTooMuch() bool { return t.no == nil && valueBytes(t.results) > kv.MaxTxnSize }

func valueBytes(results []kv.Result) (n int) {
	for i := range results {
		n += len(results[i].Value)
	}
	return n
}

func (c *Coordinator) tallyBallot(b *batch, x *ballot) {
	ops := opFinder{c: c, batch: b, partitions: x.partitions}
	for i := range x.vote.Results {
		r := &x.vote.Results[i]
		if t, op := ops.find(r.Txn, r.Op); op >= 0 {
			t.results[op] = r.Result
		}
	}
	for _, no := range x.vote.Noes {
		// A no that blames one operation says more than one that blames none.
		if t, op := ops.find(no.Txn, no.Op); t != nil && (t.no == nil || uint(op) < uint(t.no.Op)) {
			t.no, t.noBy = &No{no.Txn, op, no.Code}, x.member
		}
	}
}

// An opFinder turns an index into a slave's Part into one into the transaction.
type opFinder struct {
	c          *Coordinator
	batch      *batch
	partitions PartitionSet

	last    *txn
	indexes []int
}

// find returns nil for no such transaction, and -1 for no such operation.
func (f *opFinder) find(id kv.Version, op int) (*txn, int) {
	t := f.batch.txn(id)
	switch {
	case t == nil || op < 0 || op >= len(t.ops):
		return t, -1
	case t.partitions&^f.partitions == 0:
		return t, op
	case t != f.last:
		f.last, f.indexes = t, f.c.share(t.keys, f.partitions)
	}
	if op >= len(f.indexes) {
		return t, -1
	}
	return t, f.indexes[op]
}

// stand acts on a batch that stands. Its votes are its record: the master
// writes nothing.
func (c *Coordinator) stand(b *batch) {
	s := &settlement{Verdict: Verdict{Outcome: Outcome{Batch: b.id}, Partitions: b.partitions}, batch: b}
	for _, t := range b.txns {
		t.voidedBy = nil // the voters have that verdict on their disks
		if t.no != nil {
			s.Aborted = append(s.Aborted, t.id)
		} else {
			c.commit(t)
		}
		if t.traced {
			s.traced = append(s.traced, t)
		}
	}
	c.settle(s)
	for _, t := range b.txns {
		if t.no != nil && t.sawExpiry() {
			s.traced = slices.DeleteFunc(s.traced, func(other *txn) bool { return other == t })
			c.answerOnceExpired(t, b.now)
		} else if !t.traced {
			t.answer()
		}
	}
	s.releaseTracesIfDone()
	c.queue.stuck = false
}

// commit passes a committed transaction to all that follows the data.
func (c *Coordinator) commit(t *txn) {
	for i := range t.ops {
		if op, r := &t.ops[i], &t.results[i]; wrote(op, r) {
			c.cache.update(t.keys[i], op, r)
			delete(c.unrepairable, t.keys[i])
		}
	}
	for _, m := range c.members {
		c.noteMissed(m, t, m.backlogged)
	}
	c.out.Commits = append(c.out.Commits, Commit{t.id, t.ops, t.results})
}

// wrote reports whether op, in a committed transaction, changed anything.
func wrote(op *kv.Op, r *kv.Result) bool { return r.Expired || op.Kind.Writes() && r.Code == kv.OK }
