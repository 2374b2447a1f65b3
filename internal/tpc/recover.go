package tpc

import "slices"

// This file is what a master tells a slave that has reported.

func (c *Coordinator) onReport(l *link, r *Report) {
	m := l.member
	l.reported, m.report, m.usage, c.changed = true, r, r.Usage, true
	c.takeMarks(r.Marks)
	for p := range m.lost.All() {
		if len(c.catalog.InSync[p]) == 1 { // it is waited for, and the right disk may be back
			m.lost &^= p.set()
		}
	}
	c.findLosses()
}

// openSessions acts on the reports of the slaves that have lost nothing, or
// have been evicted for it.
func (c *Coordinator) openSessions() {
	c.findLosses()
	for _, m := range c.members {
		if m.report != nil && m.lost == 0 {
			c.open(m, m.report)
			c.findLosses() // it may have brought an outcome
		}
	}
}

func (c *Coordinator) open(m *member, r *Report) {
	firstTime := m.first == nil
	if firstTime {
		m.first = c.testimonyOf(m, r)
	}
	m.report, m.up, m.problem, m.wantsAssure = nil, true, "", r.Unsure || len(r.Gaps) > 0
	m.Mark, m.holds = max(m.Mark, r.LastID), r.Holds|m.inSync
	clear(c.unrepairable)
	c.inform("slave up", m.Name, "in sync for %s", count(m.inSync.Len(), "partition"))
	for _, s := range c.settling {
		if slices.Contains(s.waiting, m) {
			s.tell(m)
		}
	}
	for i := range r.Batches {
		c.recover(m, &r.Batches[i], firstTime)
	}
}

// recover is the recovery table: it takes one batch that a slave remembers.
func (c *Coordinator) recover(m *member, r *Record, firstTime bool) {
	counts := r.Partitions&m.inSync != 0
	s, d := c.settlement(r.Batch), c.doubts.find(r.Batch)
	switch {
	case s != nil && s.batch == nil && !counts:
		// The batch can have been found to stand without this slave's vote. If that vote
		// differed, it would commit other contents under the same versions, and catch-up
		// would not see that.
		m.discard(r)
	case s != nil: // decided: tell it so
		if counts && r.Outcome == nil && !slices.Contains(s.waiting, m) {
			s.waiting = append(s.waiting, m)
		}
		s.tell(m)
	case c.votingOn(r.Batch) != nil: // it will hear with the others
	case d != nil && !firstTime && counts: // its first report stands
	case !firstTime || !counts: // all who matter have ACKed it
		m.discard(r)
	case r.Outcome != nil: // it knows the outcome: pass that on
		c.doubts.remove(r.Batch)
		c.settle(&settlement{Verdict: Verdict{Outcome: *r.Outcome, Partitions: r.Partitions}}, d.holders()...)
	default:
		c.doubts.add(m, r)
	}
}

// discard has m drop a batch that no longer matters to anyone else. If that
// batch stood, catch-up will bring its writes back.
func (m *member) discard(r *Record) {
	if r.Outcome == nil {
		m.link.announce(&Outcome{Batch: r.Batch, Void: true})
		for p := range r.Partitions.All() {
			if b := m.backlogs[p]; b != nil && r.Batch < b.since {
				m.dropBacklogs(p.set())
			}
		}
	}
	m.link.send(&Forget{Batch: r.Batch}, 0)
}

// assureSlaves lets a slave forget its gaps, once every batch that it can have
// missed or lost has been decided.
func (c *Coordinator) assureSlaves() {
	if len(c.doubts.batches) > 0 {
		return
	}
	for _, m := range c.members {
		unheard := func(peer *member) bool { return peer.first == nil && peer.inSync&m.inSync != 0 }
		if m.up && m.wantsAssure && !slices.ContainsFunc(c.members, unheard) {
			m.link.send(&Assure{}, 0)
			m.wantsAssure = false
		}
	}
}
