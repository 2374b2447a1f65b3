package tpc

import (
	"fmt"
	"slices"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// A Session is one connection from a slave. The driver picks the numbers, and
// never uses one twice.
type Session uint64

// A link is the master's end of a session.
type link struct {
	session Session
	hello   *Hello
	member  *member // nil until the slave has been admitted
	closed  bool

	stream
	urgent bool // the outbox has something that should not wait for company

	lastQuery QueryID
	queries   []query

	reported bool
	unacked  int // outcomes sent
	unsynced int // ticks since an outcome was sent with nothing behind it to cause a sync; 0 for none

	progress uint64
	idle     time.Duration // since a frame was sent
	silent   time.Duration // since it was heard
	stalled  time.Duration // owing something, with no progress
	waited   time.Duration // owing something, with nothing delivered from its disk

	// age is the session's clock, and the next three are times on it.
	age          time.Duration
	excusedUntil time.Duration // it may be busy with a large message, and is not late before then
	largeUntil   time.Duration // a large value has passed recently
	avoidUntil   time.Duration // reads prefer other slaves
	overdue      bool          // at the last tick, its oldest question was late
	probe        probing
}

// A query is a question that has not been answered yet.
type query struct {
	id       QueryID
	question question // nil if any answer will do
	then     func(*Answer)
	askedAt  time.Duration // by the link's age
}

// send sends m with the next Flush. A question has the id of the latest ask.
func (l *link) send(m Message, weight int) {
	if q, ok := m.(question); ok {
		l.queries[len(l.queries)-1].question = q
	}
	l.push(m, weight)
	l.urgent = true
	l.excuse(timeFor(weight))
	l.noteSize(weight)
}

// excuse keeps the slave from counting as late for the next d.
func (l *link) excuse(d time.Duration) { l.excusedUntil = max(l.excusedUntil, l.age+d) }

// ask returns the id for a question, and calls then with its answer. If the
// session ends first, that is Unavailable.
func (l *link) ask(then func(*Answer)) QueryID {
	l.lastQuery++
	l.queries = append(l.queries, query{id: l.lastQuery, then: then, askedAt: l.age})
	return l.lastQuery
}

func (c *Coordinator) link(s Session) *link {
	for _, l := range c.links {
		if l.session == s {
			return l
		}
	}
	return nil
}

func (c *Coordinator) transmit(l *link) {
	if !l.urgent {
		return
	}
	for l.urgent {
		c.out.Frames = append(c.out.Frames, Outgoing{Session: l.session, Frame: l.frame()})
		l.urgent = len(l.outbox) > 0
	}
	l.idle = 0
}

// Receive handles a frame from a slave.
func (c *Coordinator) Receive(s Session, f Frame) {
	l := c.link(s)
	if l == nil {
		return
	}
	l.silent = 0
	messages, err := l.accept(f)
	for i := 0; i < len(messages) && err == nil && !l.closed; i++ {
		err = c.handle(l, messages[i])
	}
	if err != nil {
		c.hangUp(l, err.Error())
	}
}

func (c *Coordinator) handle(l *link, m Message) error {
	switch m := m.(type) {
	case *Pulse:
		l.onPulse(m)
		return nil
	case *Report:
		if l.member == nil || l.reported {
			return unexpected(m)
		}
		if !c.plausibleReport(m) {
			return senseless(m)
		}
		c.onReport(l, m)
		return nil
	}
	if !l.reported {
		return unexpected(m)
	}
	switch m := m.(type) {
	case *Vote:
		if !c.plausibleVote(l, m) {
			return senseless(m)
		}
		l.stalled, l.waited = 0, 0
		c.onVote(l.member, m)
	case *Ack:
		if l.unacked == 0 {
			return senseless(m)
		}
		l.stalled, l.waited = 0, 0
		l.unacked--
		c.onAck(l.member, m)
	case *Answer:
		return l.onAnswer(m, c.owesSync(l))
	case *Damage:
		c.repair(l.member, m.Name)
	default:
		return unexpected(m)
	}
	return nil
}

func (l *link) onPulse(p *Pulse) {
	if p.Progress != l.progress {
		l.progress, l.stalled = p.Progress, 0
	}
	if l.member != nil && l.reported {
		l.member.usage = p.Usage
	}
}

// onAnswer takes an answer as a sign of health only from a slave that owes no
// sync: one whose log is hung can go on reading.
func (l *link) onAnswer(a *Answer, owesSync bool) error {
	i := slices.IndexFunc(l.queries, func(q query) bool { return q.id == a.Query })
	if i < 0 || !l.queries[i].plausible(a) {
		return senseless(a)
	}
	if i == 0 && !owesSync {
		l.stalled, l.waited = 0, 0
	}
	l.noteSize(a.weigh())
	then := l.queries[i].then
	if i == 0 {
		l.queries[0], l.queries = query{}, l.queries[1:]
		l.overdue = false
	} else {
		l.queries = slices.Delete(l.queries, i, i+1)
	}
	then(a)
	return nil
}

// Heard says that a large frame is arriving from a slave.
func (c *Coordinator) Heard(s Session) {
	if l := c.link(s); l != nil {
		l.silent, l.stalled = 0, 0
		l.excuse(2 * TickInterval) // its vote may be queued behind that frame
	}
}

// Disconnect says that a session has ended, and why.
func (c *Coordinator) Disconnect(s Session, why string) {
	if l := c.link(s); l != nil {
		c.drop(l, why)
	}
}

func (c *Coordinator) hangUp(l *link, why string) { c.refuse(l, &Refusal{Reason: why}) }

func (c *Coordinator) refuse(l *link, r *Refusal) {
	if !l.closed {
		c.out.Frames = append(c.out.Frames, Outgoing{l.session, Frame{Messages: []Message{r}}, true})
		c.drop(l, r.Reason)
	}
}

func (c *Coordinator) drop(l *link, why string) {
	l.closed, c.changed = true, true
	c.links = slices.DeleteFunc(c.links, func(other *link) bool { return other == l })
	if m := l.member; m != nil {
		c.onDown(m, why)
	}
	for _, q := range l.queries {
		q.then(&Answer{Query: q.id, Code: kv.Unavailable})
	}
	l.queries, l.stream = nil, stream{}
}

// patience is how many times Config.Stall a slave may keep busy and yet deliver
// nothing.
const patience = 12

// maxUnacked bounds the outcomes that all must remember for the sake of one
// slave. A sound one ACKs each before its next vote, so it owes only a few.
const maxUnacked = 1024

// watchLinks flushes outcomes that no batch has come to carry, and hangs up on
// slaves that are silent or hung.
func (c *Coordinator) watchLinks(elapsed time.Duration) {
	for _, l := range slices.Clone(c.links) {
		l.age += elapsed
		l.idle += elapsed
		l.silent += elapsed
		if c.owesSync(l) || len(l.queries) > 0 {
			l.stalled += elapsed
			l.waited += elapsed
		} else {
			l.stalled, l.waited = 0, 0
		}
		if l.unsynced > 0 {
			l.unsynced++
		}
		switch {
		case l.silent >= c.config.Silence:
			c.hangUp(l, fmt.Sprintf("it was silent for %v", c.config.Silence))
		case l.stalled >= c.config.Stall || l.waited >= patience*c.config.Stall:
			c.hangUp(l, fmt.Sprintf("its disk seems hung: it gave no answer for %v", l.waited.Round(time.Second)))
		case l.unacked > maxUnacked:
			c.hangUp(l, fmt.Sprintf("it has not acknowledged %d outcomes", l.unacked))
		case l.unsynced > 2:
			l.flush()
		case l.idle >= PulseInterval:
			l.urgent = true
		}
	}
}

func (l *link) flush() {
	l.send(&Flush{}, 0)
	l.unsynced = 0
}

// owesSync reports whether the master is waiting for something that needs the
// slave's log.
func (c *Coordinator) owesSync(l *link) bool {
	if l.member == nil {
		return false
	}
	return !l.reported || l.unacked > 0 || slices.ContainsFunc(c.voting, func(b *batch) bool {
		ballot := b.ballotOf(l.member)
		return ballot != nil && ballot.link == l && ballot.vote == nil
	})
}
