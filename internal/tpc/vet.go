package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// A slave is trusted with the data, but a bug in one must not crash the master,
// spin it, or get into the catalog. So a message that no sound slave could have
// sent ends its session before anything acts on it.

func senseless(m Message) error {
	return fmt.Errorf("%w: it sent a %T that makes no sense", ErrSession, m)
}

// plausibleReport wants ids that have been given, in order, and partitions that
// exist.
func (c *Coordinator) plausibleReport(r *Report) bool {
	var last kv.Version
	for i := range r.Batches {
		b := &r.Batches[i]
		if b.Batch <= last || b.Partitions&^c.catalog.everyPartition() != 0 {
			return false
		}
		if o := b.Outcome; o != nil && (o.Batch != b.Batch || !slices.IsSorted(o.Aborted)) {
			return false
		}
		last = b.Batch
	}
	if len(r.Gaps) > maxGaps || len(r.Voided) > maxVoided {
		return false
	}
	return last <= r.LastID && r.LastID <= c.lastID && !c.skipped(r.LastID)
}

// plausibleVote wants one vote on a batch that l was asked about, which covers
// the partitions that it was asked about.
func (c *Coordinator) plausibleVote(l *link, v *Vote) bool {
	b := c.votingOn(v.Batch)
	if b == nil { // void by now
		return v.Batch <= c.lastID
	}
	x := b.ballotOf(l.member)
	if x == nil || x.link != l || x.vote != nil {
		return false
	}
	var voted PartitionSet
	for _, d := range v.Digests {
		voted |= d.Partition.set()
	}
	if v.Refused != kv.OK {
		return v.Refused < kv.Unknown && len(v.Digests)+len(v.Noes) == 0
	}
	return voted == x.partitions && len(v.Digests) == voted.Len() &&
		!slices.ContainsFunc(v.Noes, func(no No) bool { return b.txn(no.Txn) == nil || no.Code == kv.OK || no.Code >= kv.Unknown }) &&
		!slices.ContainsFunc(v.Results, func(r OpResult) bool { return r.Result.Size < 0 })
}

// A question is a message that can tell whether an Answer that is no failure
// answers it.
type question interface{ answeredBy(*Answer) bool }

func (q *query) plausible(a *Answer) bool {
	if a.Code != kv.OK {
		return a.Code < kv.Unknown && len(a.Pieces) == 0
	}
	return q.question == nil || q.question.answeredBy(a)
}

func (r *Read) answeredBy(a *Answer) bool { return len(a.Results) == len(r.Ops) }

func (l *List) answeredBy(a *Answer) bool {
	last := l.Range.After
	for _, e := range a.Entries {
		if e.Key <= last {
			return false
		}
		last = e.Key
	}
	return len(a.Entries) <= pageLimit(l.Range) && (len(a.Entries) > 0 || !a.More)
}

func (s *Sweep) answeredBy(a *Answer) bool {
	return len(a.Names) <= maxSweep && allIn(a.Names, s.Partitions)
}

func (i *Inspect) answeredBy(a *Answer) bool { return a.Next.Offset == 0 || a.Next.Offset > i.From }

func (c *Compare) answeredBy(a *Answer) bool { return allIn(a.Names, c.Partition.set()) }

func (m *Install) answeredBy(a *Answer) bool {
	sent := func(name Name) bool {
		return slices.ContainsFunc(m.Pieces, func(p Piece) bool { return p.Name == name })
	}
	return countFunc(a.Names, sent) == len(a.Names)
}

func allIn(names []Name, partitions PartitionSet) bool {
	return !slices.ContainsFunc(names, func(n Name) bool { return !n.in(partitions) })
}

func (n Name) in(partitions PartitionSet) bool { return len(n) > 1 && partitions.Has(n.Partition()) }

func (s *Survey) answeredBy(a *Answer) bool {
	if slices.ContainsFunc(a.Items, func(item Item) bool { return !item.Name.in(s.Partition.set()) }) {
		return false
	}
	return a.Next.Name == "" || a.Next.Name > s.From.Name || a.Next.Name == s.From.Name && a.Next.Offset > s.From.Offset
}

// answeredBy wants the spans that were asked for, and some headway.
func (f *Fetch) answeredBy(a *Answer) bool {
	if len(a.Pieces) > len(f.Spans) || len(a.Pieces) == 0 && len(f.Spans) > 0 {
		return false
	}
	for i := range a.Pieces {
		p := &a.Pieces[i]
		if rest, more := p.rest(); p.Span != f.Spans[i] || more && rest.From <= p.From {
			return false
		}
	}
	return true
}
