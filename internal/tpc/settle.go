package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// A settlement is a decided batch whose outcome is not yet on the disk of every
// participant that is still in sync. Until it is, those that have the outcome
// must remember it: to a later master, a batch that one slave holds and another
// has forgotten would look void.
type settlement struct {
	Verdict
	batch   *batch // nil if an earlier master dispatched it
	waiting []*member
	told    []*link
	traced  []*txn // their answers wait for the ACKs

	refusals []heldRefusal
	acked    bool // by at least one in-sync slave
	retired  bool // it is no longer in Coordinator.settling
}

func (c *Coordinator) settlement(id kv.Version) *settlement {
	for _, s := range c.settling {
		if s.Batch == id {
			return s
		}
	}
	return nil
}

// settle announces an outcome to the batch's participants, and to any others
// that hold it.
func (c *Coordinator) settle(s *settlement, holders ...*member) {
	mustHold(c.checkVerdict(s))
	c.settling = append(c.settling, s)
	for _, m := range c.members {
		participant := s.batch != nil && s.batch.ballotOf(m) != nil
		counts := m.inSync&s.Partitions != 0 && (participant || s.batch == nil)
		if counts {
			s.waiting = append(s.waiting, m)
		}
		if m.up && (counts || participant || slices.Contains(holders, m)) {
			s.tell(m)
		}
	}
}

// tell sends m the outcome, once in each session.
func (s *settlement) tell(m *member) {
	if slices.Contains(s.told, m.link) {
		return
	}
	s.told = append(slices.DeleteFunc(s.told, func(l *link) bool { return l.closed }), m.link)
	m.link.announce(&s.Outcome)
	if s.batch != nil && s.batch.traced {
		m.link.flush()
		s.traceOutcome(m)
	}
}

func (s *settlement) traceOutcome(m *member) {
	for _, t := range s.batch.txns {
		switch {
		case s.batch.txn(t.id) != t || !s.batch.concerns(m, t): // tried again since, or elsewhere
		case s.Commits(t.id):
			t.record("SEND", m, "GLOBAL-COMMIT")
		default:
			t.record("SEND", m, "GLOBAL-ABORT")
		}
	}
}

func (b *batch) concerns(m *member, t *txn) bool {
	x := b.ballotOf(m)
	return x != nil && x.partitions&t.partitions != 0
}

// announce lets an outcome ride on the next frame.
func (l *link) announce(o *Outcome) {
	l.push(o, 8*len(o.Aborted))
	l.unacked++
	l.unsynced = max(l.unsynced, 1)
}

func (c *Coordinator) onAck(m *member, ack *Ack) {
	s := c.settlement(ack.Batch)
	switch {
	case s == nil || !slices.Contains(s.waiting, m):
		return
	case ack.Missing && m.inSync&c.boundBy(s) != 0:
		m.Mark = max(m.Mark, ack.Batch)
		c.lose(m, m.inSync, fmt.Sprintf("it lacks batch %d, on which it had voted", ack.Batch))
		return
	}
	s.waiting = slices.DeleteFunc(s.waiting, func(other *member) bool { return other == m })
	s.acked = true
	s.releaseRefusals()
	for _, t := range s.traced {
		if s.batch.concerns(m, t) {
			t.record("RECEIVE", m, "ACK")
		}
	}
	c.retireSettled()
}

// retireSettled lets the slaves forget each batch that all who are still in
// sync have ACKed.
func (c *Coordinator) retireSettled() {
	c.settling = slices.DeleteFunc(c.settling, func(s *settlement) bool {
		s.waiting = slices.DeleteFunc(s.waiting, func(m *member) bool { return m.inSync&s.Partitions == 0 })
		s.releaseTracesIfDone()
		if len(s.waiting) > 0 {
			return false
		}
		s.retired = true
		s.releaseRefusals()
		for _, l := range s.told {
			if !l.closed {
				l.push(&Forget{Batch: s.Batch}, 0)
			}
		}
		return true
	})
}

// releaseTracesIfDone answers the traced transactions once no ACK can come soon.
func (s *settlement) releaseTracesIfDone() {
	if len(s.traced) > 0 && !slices.ContainsFunc(s.waiting, (*member).isUp) {
		s.releaseTraces()
	}
}

func (s *settlement) releaseTraces() {
	for _, t := range s.traced {
		t.answer()
	}
	s.traced = nil
}
