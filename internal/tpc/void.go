package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// maxSetbacks is how many void batches a transaction may cause before it fails.
const maxSetbacks = 3

// voidTroubled makes every undecided batch void if one of them cannot stand, so
// that their transactions are tried again in the same order. Nobody hears of it
// before it is recorded: with all its votes on disk, a successor would
// otherwise find that the batch stands.
func (c *Coordinator) voidTroubled(a *amendment) {
	if !slices.ContainsFunc(c.voting, (*batch).troubled) {
		return
	}
	failures := map[*txn]*kv.Error{}
	for _, b := range c.voting {
		if b.voted() && b.void {
			c.inquire(a, b, failures)
		}
		b.void = true
		a.decide(b.voidVerdict())
	}
	c.queue.needsEviction = true
	a.then(func() {
		var again []*txn
		for _, b := range c.voting {
			s := &settlement{Verdict: b.voidVerdict(), batch: b}
			c.settle(s)
			for _, t := range b.txns {
				t.voidedBy = s
				c.cache.forget(t.keys) // a read, like a refusal, must wait until a slave has the verdict
				if err := failures[t]; err != nil {
					t.fail(err)
				} else if t.done != nil {
					again = append(again, t)
				}
			}
		}
		c.out.Counts.VoidBatches += int64(len(c.voting))
		c.voting = nil
		c.queue.retry(again)
	})
}

func (b *batch) voidVerdict() Verdict {
	return Verdict{Outcome: Outcome{Batch: b.id, Void: true}, Partitions: b.partitions}
}

// inquire finds out why a batch with all its votes did not stand, and removes
// the cause: by eviction, by repair, or by failing a transaction.
func (c *Coordinator) inquire(a *amendment, b *batch, failures map[*txn]*kv.Error) {
	explained := false
	for i := range b.ballots {
		x := &b.ballots[i]
		ops := opFinder{c: c, batch: b, partitions: x.partitions}
		for _, no := range x.objections(b) {
			t, op := ops.find(no.Txn, no.Op)
			if no.Op = op; t != nil && !c.remedy(a, x, t, no, len(b.txns) == 1) {
				failures[t] = t.whyRefused(no, x.member)
			}
			explained = true
		}
	}
	for _, t := range b.txns {
		if t.returnsTooMuch() {
			failures[t], explained = errReturnsTooMuch, true
		}
	}
	if !explained {
		c.onDivergence(a, b, failures)
	}
}

// objections returns the noes that come from the slave's own state, and not
// from the data.
func (x *ballot) objections(b *batch) (noes []No) {
	for _, t := range b.txns {
		if x.vote.Refused != kv.OK && t.partitions&x.partitions != 0 {
			noes = append(noes, No{t.id, -1, x.vote.Refused})
		}
	}
	for _, no := range x.vote.Noes {
		if slices.Contains([]kv.Code{kv.Full, kv.Damaged, kv.Unavailable, kv.TooLarge}, no.Code) {
			noes = append(noes, no)
		}
	}
	return noes
}

// remedy deals with a slave's objection to t, and reports whether t may try again.
func (c *Coordinator) remedy(a *amendment, x *ballot, t *txn, no No, wasAlone bool) bool {
	m, refused := x.member, x.vote.Refused != kv.OK
	switch {
	case no.Code == kv.Full && (wasAlone || !refused):
		return c.evictFull(a, m, t)
	case no.Code == kv.TooLarge && !refused:
		return false
	case no.Code == kv.Damaged && no.Op >= 0:
		op, p := &t.ops[no.Op], c.partitionOf(t.keys[no.Op])
		c.repair(m, subject(p, op))
		if op.Kind == kv.OpPublish {
			c.repair(m, uploadName(p, op))
		}
	case !wasAlone:
		t.alone = true
		return true
	}
	t.setbacks++
	return t.setbacks < maxSetbacks
}

// onDivergence handles replicas that read different data without any error,
// which no fault that is planned for can cause. A majority is believed.
func (c *Coordinator) onDivergence(a *amendment, b *batch, failures map[*txn]*kv.Error) {
	for p := range b.partitions.All() {
		sums, replicas := map[uint64]int{}, 0
		for _, x := range b.ballots {
			if sum, ok := digestOf(x.vote.Digests, p); ok {
				sums[sum]++
				replicas++
			}
		}
		if len(sums) < 2 {
			continue
		}
		c.warn("replicas disagree", "", "on partition %d, in batch %d", p, b.id)
		majority := slices.ContainsFunc(b.ballots, func(x ballot) bool {
			sum, ok := digestOf(x.vote.Digests, p)
			return ok && 2*sums[sum] > replicas
		})
		for _, x := range b.ballots {
			if sum, ok := digestOf(x.vote.Digests, p); ok && majority && 2*sums[sum] <= replicas {
				a.evict(x.member, p, "it disagrees with the other replicas")
				a.member(x.member.ID).Diverged |= p.set()
			}
		}
		for _, t := range b.txns {
			if t.partitions.Has(p) && !t.survivesDivergence(majority, len(b.txns) == 1) {
				failures[t] = kv.Errorf(kv.Damaged, "the replicas of partition %d disagree: run kvctl verify", p)
			}
		}
	}
}

// survivesDivergence reports whether t may try again. Without a majority the
// cause stays, and only a batch of its own can show that t is what meets it.
func (t *txn) survivesDivergence(majority, wasAlone bool) bool {
	if !majority {
		t.alone = true
		return !wasAlone
	}
	t.setbacks++
	return t.setbacks < maxSetbacks
}
