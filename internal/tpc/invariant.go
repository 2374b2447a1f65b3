package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// The invariants of the protocol. The simulator calls the Check methods after
// every step. The servers test those marked with a star where they must hold, and
// stop rather than store or send what breaks one.
//
// The catalog
//
//	C1*  Once formed, every partition has an in-sync replica, and each is a member.
//	C2*  A verdict never changes, and leaves only when its in-sync participants have ACKed.
//	C3*  A slave joins an in-sync set only with a sealed copy, or by an accepted loss.
//	C4*  The level, the marks and the last slave id never fall.
//	C5*  No two members share an id or a store, and no two that stay share a name.
//
// The coordinator
//
//	M1*  A batch goes to every in-sync replica of its partitions. Those are up, and at least MinCopies.
//	M2*  A batch is announced as void only when that verdict is recorded.
//	M3   At most two batches are undecided. They are in order of id, and share no key.
//	M4   A batch is at most one of these: being voted on, in doubt, or settling.
//	M5   No batch that is being voted on has a key of a batch in doubt that can still stand.
//	M6   A slave that is read from is up, in sync there, and not known to have lost data.
//	M7   A settlement waits only for in-sync slaves, and for at least one.
//	M8   Catch-up never writes to a partition for which its target is in sync.
//
// The participant
//
//	S1*  It never commits a transaction on which it voted no.
//	S2   Its records are in order of id, and none is above the high-water mark or in a gap.
//	S3   Its gaps are in order, and only of partitions for which it is in sync.
//	S4   It has no old copy, and nothing to set aside, where it is in sync.
//	S5   Messages that wait for a sync keep their order.

// A BrokenInvariant is a bug in this package. It is the value of a panic, or the
// error of a Check.
type BrokenInvariant string

func (b BrokenInvariant) Error() string { return "invariant " + string(b) }

func broken(format string, args ...any) error { return BrokenInvariant(fmt.Sprintf(format, args...)) }

// mustHold stops the process if err is not nil.
func mustHold(err error) {
	if err != nil {
		panic(err)
	}
}

// checkAmendment tests C1 to C5 on a catalog that is about to be written.
func (c *Coordinator) checkAmendment(next *Catalog) error {
	old := c.catalog
	if !old.Accepts(next) || next.LastID < old.LastID {
		return broken("C4: catalog %d of level %d cannot follow catalog %d of level %d", next.Index, next.Level, old.Index, old.Level)
	}
	for i, m := range next.Members {
		twin := func(x Member) bool {
			return x.ID == m.ID || x.Store == m.Store || x.Name == m.Name && !x.Leaving && !m.Leaving
		}
		if before := old.member(m.ID); before != nil && m.Mark < before.Mark || slices.ContainsFunc(next.Members[:i], twin) {
			return broken("C4 or C5: slave %d has a lower mark, or a twin", m.ID)
		}
	}
	for _, v := range old.Verdicts {
		same := func(x Verdict) bool {
			return x.Batch == v.Batch && x.Void == v.Void && slices.Equal(x.Aborted, v.Aborted)
		}
		if !slices.ContainsFunc(next.Verdicts, same) && (next.hasVerdict(v.Batch) || c.settlement(v.Batch) != nil) {
			return broken("C2: the verdict on batch %d is changed, or dropped early", v.Batch)
		}
	}
	for p, ids := range next.InSync {
		if len(ids) == 0 || slices.ContainsFunc(ids, func(id SlaveID) bool { return !c.mayBeInSync(next, id, Partition(p)) }) {
			return broken("C1 or C3: partition %d would have the replicas %v", p, ids)
		}
	}
	return nil
}

func (c *Coordinator) mayBeInSync(next *Catalog, id SlaveID, p Partition) bool {
	switch m := c.member(id); {
	case next.member(id) == nil:
		return false
	case !c.catalog.formed() || m.inSync.Has(p) || next.lostAt(p) > c.catalog.lostAt(p):
		return true
	default:
		return m.transferOf(p) != nil && m.transferOf(p).sealed != 0
	}
}

// checkBallots tests M1 on a batch that is about to be sent.
func (c *Coordinator) checkBallots(b *batch) error {
	for p := range b.partitions.All() {
		voters := countFunc(b.ballots, func(x ballot) bool { return x.partitions.Has(p) && x.member.up })
		if voters != len(c.catalog.InSync[p]) || voters < c.catalog.MinCopies {
			return broken("M1: batch %d has %d voters in partition %d, whose replicas are %v", b.id, voters, p, c.catalog.InSync[p])
		}
	}
	return nil
}

// checkVerdict tests M2 on an outcome that is about to be announced. That of an
// earlier master can also come from a slave.
func (c *Coordinator) checkVerdict(s *settlement) error {
	if s.Void && s.batch != nil && !c.catalog.hasVerdict(s.Batch) {
		return broken("M2: batch %d is void with no verdict", s.Batch)
	}
	return nil
}

// Check tests the invariants that are too costly to test in a server.
func (c *Coordinator) Check() error {
	if c.stopped != nil {
		return nil
	}
	for _, check := range []func() error{c.checkVoting, c.checkSettling, c.checkSlaves} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (c *Coordinator) checkVoting() error {
	for i, b := range c.voting {
		switch {
		case i >= maxVoting || i > 0 && (b.id <= c.voting[i-1].id || shareAKey(b, c.voting[i-1])):
			return broken("M3: batch %d is undecided beside batch %d", b.id, c.voting[i-1].id)
		case c.settlement(b.id) != nil || c.doubts.find(b.id) != nil:
			return broken("M4: batch %d is being voted on, and is decided or in doubt", b.id)
		case slices.ContainsFunc(c.doubts.batches, func(d *doubt) bool { return d.hasAKeyOf(b) && c.canStand(d) }):
			return broken("M5: batch %d has a key that is in doubt", b.id)
		}
	}
	return nil
}

func (d *doubt) hasAKeyOf(b *batch) bool {
	return slices.ContainsFunc(d.records, func(r heldRecord) bool {
		return slices.ContainsFunc(b.txns, func(t *txn) bool { return overlap(t.keys, r.Keys) })
	})
}

// canStand is false for a batch that a slave reports after the others have gone on without it.
func (c *Coordinator) canStand(d *doubt) bool {
	for p := range (d.partitions & c.reached).All() {
		if !c.standsIn(c.catalog, d, p) {
			return false
		}
	}
	return d.partitions&c.catalog.lostAfter(d.id) == 0
}

func overlap(a, b []KeyHash) bool {
	return slices.ContainsFunc(a, func(key KeyHash) bool { return slices.Contains(b, key) })
}

func shareAKey(a, b *batch) bool {
	for _, t := range a.txns {
		for _, other := range b.txns {
			if overlap(t.keys, other.keys) {
				return true
			}
		}
	}
	return false
}

func (c *Coordinator) checkSettling() error {
	for _, s := range c.settling {
		if c.settlement(s.Batch) != s || c.doubts.find(s.Batch) != nil {
			return broken("M4: batch %d is settling twice, or is also in doubt", s.Batch)
		}
		if len(s.waiting) == 0 || slices.ContainsFunc(s.waiting, func(m *member) bool { return m.inSync&s.Partitions == 0 }) {
			return broken("M7: batch %d waits for nobody, or for a slave that is not in sync", s.Batch)
		}
	}
	return nil
}

func (c *Coordinator) checkSlaves() error {
	for _, s := range c.sources {
		if m := s.link.member; !m.up || m.link != s.link || m.lost != 0 || s.partitions&^m.inSync != 0 {
			return broken("M6: slave %d is read from", m.ID)
		}
	}
	for _, m := range c.members {
		if slices.ContainsFunc(m.transfers, func(t *transfer) bool { return m.inSync.Has(t.partition) }) {
			return broken("M8: slave %d is catching up where it is in sync", m.ID)
		}
	}
	return nil
}

// checkOutcome tests S1. The outcome comes from outside, so it costs only the session.
func (r *Record) checkOutcome(o *Outcome) error {
	for _, t := range r.Txns {
		if t.No && o.Commits(t.ID) {
			return fmt.Errorf("%w: %w", ErrSession, broken("S1: the master commits transaction %d, on which this slave voted no", t.ID))
		}
	}
	return nil
}

// Check tests the invariants that are too costly to test in a server.
func (p *Participant) Check() error {
	var last kv.Version
	for _, r := range p.records {
		gap := gaps(p.state.Gaps).at(r.Batch)
		if r.Batch <= last || r.Batch > p.store.LastID() || gap.Partitions != 0 && !gap.Merged {
			return broken("S2: the record of batch %d is out of place", r.Batch)
		}
		last = r.Batch
	}
	inSync := p.inSync()
	for i, g := range p.state.Gaps {
		if g.Partitions&^inSync != 0 || g.Before < g.After || i > 0 && g.After < p.state.Gaps[i-1].Before {
			return broken("S3: the gaps are %v", p.state.Gaps)
		}
	}
	if slices.ContainsFunc(p.state.OldCopies, func(x Copy) bool { return x.Partitions&inSync != 0 }) ||
		slices.ContainsFunc(p.state.Unsaved, func(n Name) bool { return inSync.Has(n.Partition()) }) {
		return broken("S4: the old copies are %v, and %q is unsaved", p.state.OldCopies, p.state.Unsaved)
	}
	if !slices.IsSortedFunc(p.unsynced, func(a, b unsynced) int { return int(a.ticket - b.ticket) }) {
		return broken("S5: the messages that wait for a sync are out of order")
	}
	return nil
}
