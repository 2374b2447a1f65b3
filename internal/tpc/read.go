package tpc

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// The bounds on reads that wait, and on those that one slave has been asked.
const (
	maxReads   = 1 << 16
	maxQueries = 1024
)

// A read is any request that logs nothing. It waits until this master is known
// to have led after it arrived, and is then tried until it ends.
type read struct {
	deadline time.Duration
	pin      PinID
	ended    bool

	attempts int     // for which slaves owe it answers
	awaited  []*link // those slaves, once for each answer
	queued   bool    // it is to be tried again
	hedging  bool    // the attempt being made is beside one that is late

	// try ends the read, asks slaves, or returns what is in the way.
	try    func(*read) *kv.Error
	onFail func(*kv.Error)

	obstacle *kv.Error
	damaged  []source // where a copy could not be read
	damage   Name
}

func (r *read) fail(err *kv.Error) {
	if !r.ended {
		r.ended = true
		r.onFail(err)
	}
}

type readQueue struct {
	arrived    []*read
	confirming []*read
	ready      []*read
	all        []*read // also those that are asking, and some that have ended
	turn       int     // spreads reads over the replicas

	usualTime time.Duration // that slaves have been taking to answer a read
	hedgeDue  bool          // a slave was overdue at the last tick
}

// retry has r tried again from the start. If two attempts fail, that still makes
// only one more.
func (q *readQueue) retry(r *read) {
	if !r.queued {
		r.queued = true
		q.ready = append(q.ready, r)
	}
}

func (q *readQueue) failAll(err *kv.Error) {
	for _, r := range q.all {
		r.fail(err)
	}
	*q = readQueue{}
}

func (c *Coordinator) startRead(r *read) {
	q := &c.reads
	if len(q.all) >= maxReads {
		c.expireReads()
	}
	switch {
	case c.stopped != nil:
		r.fail(c.stopped)
		return
	case len(q.all) >= maxReads:
		r.fail(kv.Errorf(kv.Unavailable, "the master is overloaded: %d reads are waiting", len(q.all)))
		return
	case r.pin != 0: // confirmed when it was pinned
		q.ready = append(q.ready, r)
	default:
		q.arrived = append(q.arrived, r)
	}
	q.all = append(q.all, r)
}

// Confirmed says that this master still led after the last Output that asked.
func (c *Coordinator) Confirmed() {
	q := &c.reads
	q.ready, q.confirming = append(q.ready, q.confirming...), nil
}

var errWait = kv.Errorf(kv.Unavailable, "timed out waiting for the slaves to answer earlier reads")

func (c *Coordinator) startReads() {
	q := &c.reads
	if len(q.arrived) > 0 && q.confirming == nil {
		q.confirming, q.arrived, c.out.Confirm = q.arrived, nil, true
	}
	q.ready = slices.DeleteFunc(q.ready, func(r *read) bool {
		if r.ended {
			return true
		}
		r.obstacle = r.try(r)
		if r.obstacle != nil && r.obstacle != errWait && (r.obstacle.Code != kv.Unavailable || !c.unsettled()) {
			r.fail(r.obstacle)
		}
		r.queued = r.obstacle != nil && !r.ended
		return !r.queued
	})
	if q.hedgeDue {
		q.hedgeDue = false
		c.hedgeReads()
	}
}

func (c *Coordinator) expireReads() {
	c.reads.all = slices.DeleteFunc(c.reads.all, func(r *read) bool {
		switch {
		case r.ended || r.deadline > c.uptime:
		case r.obstacle != nil:
			r.fail(r.obstacle)
		case r.attempts > 0:
			r.fail(kv.Errorf(kv.Unavailable, "timed out waiting for a slave to answer"))
		default:
			r.fail(kv.Errorf(kv.Unavailable, "timed out waiting for the masters to confirm their leader"))
		}
		return r.ended
	})
	ended := func(r *read) bool { return r.ended }
	c.reads.arrived = slices.DeleteFunc(c.reads.arrived, ended)
}

// choose picks one replica of each of the partitions, and few slaves in all. It
// prefers those that have been answering quickly.
func (c *Coordinator) choose(r *read, partitions PartitionSet) ([]source, *kv.Error) {
	sources := c.sources
	if r.pin != 0 {
		p := c.pinned(r.pin)
		if p == nil {
			return nil, errPinGone
		}
		sources = p.sources
	}
	var chosen []source
	var busy, damaged PartitionSet
	c.reads.turn++
	for s := range byPromptness(sources, c.reads.turn) {
		if partitions == 0 || r.hedging && s.link.overdue {
			break
		}
		s.partitions &= partitions
		for _, d := range r.damaged {
			if d.link == s.link {
				s.partitions, damaged = s.partitions&^d.partitions, damaged|d.partitions
			}
		}
		switch {
		case s.link.closed || s.partitions == 0:
		case len(s.link.queries) >= maxQueries:
			busy |= s.partitions
		default:
			chosen, partitions = append(chosen, s), partitions&^s.partitions
		}
	}
	switch {
	case partitions == 0:
		return chosen, nil
	case partitions&^busy == 0 || r.hedging:
		return nil, errWait
	case partitions&damaged != 0:
		return nil, opError(-1, &kv.Op{Space: r.damage.Space(), Key: r.damage.Key()}, &kv.Result{Code: kv.Damaged})
	case r.pin != 0:
		return nil, errPinGone
	}
	return nil, c.whyBlocked(partitions&^busy, false)
}

// consult asks each source the question that ask makes for it. All are sent at
// one read point. Once all have answered, it calls then or, if one of them
// could not, tries the read again from the start. Each call is one attempt, whose
// answers are never mixed with those of another.
func (c *Coordinator) consult(r *read, sources []source, ask func(source, QueryID) (Message, int), then func([]*Answer)) {
	answers := make([]*Answer, len(sources))
	missing, again := len(sources), false
	r.attempts++
	for i, s := range sources {
		r.awaited = append(r.awaited, s.link)
		askedAt := s.link.age
		s.link.send(ask(s, s.link.ask(func(a *Answer) {
			answers[i] = a
			again = again || a.Code != kv.OK
			r.noteAnswerFrom(s.link)
			c.noteFailure(r, s, a)
			missing--
			if missing > 0 || r.ended {
				return
			}
			r.attempts--
			switch {
			case !again:
				c.reads.noteReadTime(s.link.age - askedAt)
				then(answers)
			case r.attempts == 0:
				// Not while another attempt is under way: a new one could find no
				// replica, and fail a read that is about to be answered.
				c.reads.retry(r)
			}
		})))
	}
}

func (r *read) noteAnswerFrom(l *link) {
	i := slices.Index(r.awaited, l)
	r.awaited = slices.Delete(r.awaited, i, i+1)
}

func (c *Coordinator) noteFailure(r *read, s source, a *Answer) {
	switch {
	case a.Code == kv.OK || a.Code == kv.Unavailable:
	case a.Code == kv.Damaged && len(a.Names) == 1:
		c.noteDamage(r, s, a.Names[0])
	case a.Code == kv.Gone && c.pinned(r.pin) != nil:
		c.pinned(r.pin).drop(s.link)
	case a.Code == kv.TooLarge:
		r.fail(errReturnsTooMuch)
	default:
		r.fail(kv.Errorf(a.Code, "slave %s could not read: %v", kv.Printable(s.link.member.Name), a.Code))
	}
}

// noteDamage has a copy repaired, and makes r read that partition elsewhere.
func (c *Coordinator) noteDamage(r *read, s source, name Name) {
	r.damage = name
	r.damaged = append(r.damaged, source{s.link, name.Partition().set()})
	c.repair(s.link.member, name)
}
