package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// This file is how a master finds out that an in-sync slave lacks a write.

// A testimony is what a slave said of earlier epochs when it first reported to
// this master.
type testimony struct {
	inSync PartitionSet // at that time
	gaps   gaps
	voided []kv.Version

	// unbroken is the part of inSync that the slave has not left since. Elsewhere
	// its gaps say nothing of its data.
	unbroken PartitionSet
}

func (c *Coordinator) testimonyOf(m *member, r *Report) *testimony {
	t := &testimony{inSync: m.inSync, unbroken: m.inSync, gaps: r.Gaps, voided: r.Voided}
	// A slave of the first release keeps no gaps, but the latest follows from its report.
	start := kv.MakeVersion(c.catalog.Epoch, 0)
	if n := len(r.Gaps); r.LastID < start && (n == 0 || r.Gaps[n-1].Before < start) {
		t.gaps = t.gaps.with(Gap{After: r.LastID, Before: start, Partitions: m.inSync, Unsure: r.Unsure})
	}
	return t
}

// missed returns the partitions in which the slave should have any batch with this
// id, and has not logged it or has lost it.
func (t *testimony) missed(id kv.Version) PartitionSet {
	if g := t.gaps.at(id); !g.Merged {
		return g.Partitions & t.unbroken
	}
	return 0
}

// passed reports whether the slave, which lacks this batch of p, knew its outcome.
func (t *testimony) passed(id kv.Version, p Partition) bool {
	return t.inSync.Has(p) && (!t.gaps.at(id).Partitions.Has(p) || slices.Contains(t.voided, id))
}

// unsureOf reports whether the slave may have lost a vote in p.
func (t *testimony) unsureOf(p Partition) bool {
	return slices.ContainsFunc(t.gaps, func(g Gap) bool { return g.Unsure && (g.Partitions & t.unbroken).Has(p) })
}

func (m *member) forgetGaps(partitions PartitionSet) {
	if m.first != nil {
		m.first.unbroken &^= partitions
	}
}

// takeMarks notes what a slave knows of its peers.
func (c *Coordinator) takeMarks(marks []Mark) {
	for _, mark := range marks {
		peer := c.member(mark.Slave)
		if peer == nil || mark.ID.Epoch() >= c.catalog.Epoch {
			continue
		}
		peer.Mark = max(peer.Mark, mark.ID)
		if !slices.Contains(peer.witnessed, mark.ID) && len(peer.witnessed) < MaxSlaves {
			peer.witnessed = append(peer.witnessed, mark.ID)
		}
	}
}

// findLosses holds what each slave has reported against all that this master knows.
// It comes before sessions are opened, so a slave that lacks a write serves no read.
func (c *Coordinator) findLosses() {
	for _, m := range c.members {
		t := m.first
		if t == nil && m.report != nil {
			t = c.testimonyOf(m, m.report)
		}
		if t != nil {
			c.checkAge(m, t)
			c.checkDecided(m, t)
		}
		if m.report != nil {
			c.checkRecords(m, m.report.Batches)
		}
	}
}

// checkAge finds a slave that has less than it had synced. Its high-water mark is
// not enough: the slave can have taken later writes before a witness reported.
func (c *Coordinator) checkAge(m *member, t *testimony) {
	if r := m.report; r != nil && r.LastID < m.Mark {
		c.lose(m, m.inSync, fmt.Sprintf("its data is older than it was: it came with id %d, and had synced %d", r.LastID, m.Mark))
	}
	for _, id := range m.witnessed {
		if missed := t.missed(id) &^ c.catalog.lostAfter(id); missed != 0 {
			c.lose(m, missed, fmt.Sprintf("its data is older than it was: it lacks id %d, which it had synced", id))
		}
	}
}

// checkDecided finds a slave that lacks a batch of an earlier epoch that stands.
func (c *Coordinator) checkDecided(m *member, t *testimony) {
	for _, s := range c.settling {
		if missed := t.missed(s.Batch) & c.boundBy(s); missed != 0 {
			c.lose(m, missed, fmt.Sprintf("it lacks batch %d, which stands", s.Batch))
		}
	}
}

// boundBy returns the partitions whose in-sync replicas must have s's batch.
func (c *Coordinator) boundBy(s *settlement) PartitionSet {
	if s.Void {
		return 0
	}
	return s.Partitions &^ c.catalog.lostAfter(s.Batch)
}

// checkRecords finds a slave that holds a batch as prepared, and cannot be told
// its outcome.
func (c *Coordinator) checkRecords(m *member, records []Record) {
	for i := range records {
		r := &records[i]
		s := c.settlement(r.Batch)
		switch {
		case r.Outcome != nil || r.Partitions&m.inSync == 0:
		case s != nil && s.differsFrom(r):
			c.lose(m, r.Partitions, fmt.Sprintf("it voted differently on batch %d, which stands", r.Batch))
		case m.first != nil && !c.knows(r.Batch):
			c.lose(m, r.Partitions&^c.catalog.lostAfter(r.Batch), fmt.Sprintf("it has lost the outcome of batch %d, which it had acknowledged", r.Batch))
		}
	}
}

// differsFrom reports whether the verdict was given on votes unlike r's.
func (v *Verdict) differsFrom(r *Record) bool {
	return slices.ContainsFunc(r.Digests, func(own Digest) bool {
		sum, known := digestOf(v.Digests, own.Partition)
		return known && sum != own.Sum
	})
}

// knows reports whether a batch is still this master's concern.
func (c *Coordinator) knows(id kv.Version) bool {
	return c.settlement(id) != nil || c.doubts.find(id) != nil || c.votingOn(id) != nil
}

// lose notes that m may lack acknowledged writes in these partitions.
func (c *Coordinator) lose(m *member, partitions PartitionSet, why string) {
	partitions &= m.inSync
	m.dropBacklogs(c.catalog.everyPartition())
	if partitions&^m.lost == 0 {
		return
	}
	m.lost, m.problem, c.changed = m.lost|partitions, why, true
	c.warn("slave lost data", m.Name, "%s", why)
	if m.up {
		c.hangUp(m.link, why)
	}
	c.distrust(partitions)
}

// distrust drops all that was read or copied from these partitions.
func (c *Coordinator) distrust(partitions PartitionSet) {
	c.cache.clear()
	for _, t := range c.transfers() {
		if partitions.Has(t.partition) {
			c.abandon(t, kv.Unavailable)
		}
	}
	if c.amendment != nil {
		for _, t := range c.amendment.joins {
			t.distrusted = t.distrusted || partitions.Has(t.partition)
		}
	}
}
