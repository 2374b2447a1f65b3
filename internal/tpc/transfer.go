package tpc

import (
	"cmp"
	"slices"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// Catching up, rebalancing and replacing a slave are all transfers. A transfer
// brings one slave's copy of one partition up to date while writes go on:
//
//  1. Without a backlog, it compares names and versions, a page at a time.
//  2. It copies what differs or has changed, and then what changed meanwhile.
//  3. When little is left, it pauses the partition, copies the rest, has the
//     slave sync, and adds it to the in-sync set.
//
// It pins nothing. A value that changed while it was being copied is stored
// with version zero, which no read accepts and no comparison passes over.

const (
	// A transfer pauses its partition once a round has this few spans, or after
	// this many rounds, so that it ends under any load.
	fewSpans  = 32
	maxRounds = 4

	// Few spans can still be a huge value. Unless the rounds have run out, the
	// pause ends after this many steps, and the round goes on without it.
	fewSteps = 8

	maxFetch = 1024 // spans

	// Transfers to one slave overlap, so that small ones share its syncs and
	// the catalog's writes.
	maxTransfers = 8
)

// copier is the coordinator's state for transfers and repairs.
type copier struct {
	allowance int64 // bytes that may be copied now
	paused    PartitionSet
	repairs   []*repair

	unrepairable map[KeyHash]failedRepair
}

// catchUp is a member's state for transfers.
type catchUp struct {
	backlogs   [MaxPartitions]*backlog
	backlogged PartitionSet

	toPrune PartitionSet // since it was last full
	erased  PartitionSet // of those in which it was outvoted

	transfers []*transfer
	last      Partition // tried last: one that fails does not keep the others waiting
	retryAt   time.Duration
	copied    int64
}

type transfer struct {
	target    *member
	link      *link
	partition Partition
	backlog   *backlog

	purpose    purpose
	unsearched []*link // the replicas that erasing has yet to look through
	searched   Place   // in the first of those
	comparing  bool
	from       Name // where the comparison goes on

	round      int
	left       int // spans left in this round
	steps      int // taken in this round
	unreadable map[Name]bool
	inParts    map[Name]bool // values that have taken several pieces, if the target is of FirstLevel

	busy    bool // a slave owes it an answer
	closing bool
	sealed  kv.Version // the id at which the slave has synced it all
	rest    rest

	maxBacklog int
	distrusted bool // a replica that it may have copied from has lost data
}

func (c *Coordinator) refill(elapsed time.Duration) {
	earned := int64(min(elapsed, time.Second).Seconds() * float64(c.config.CopyRate))
	c.allowance = min(c.allowance+earned, max(c.config.CopyRate/10, 1))
}

// longSetBack is the wait after a failure that needs an operator, or room.
const longSetBack = 2 * time.Second

// setBack delays m's next transfer.
func (m *member) setBack(now time.Duration, why kv.Code) {
	m.retryAt = now + PulseInterval
	if why != kv.Unavailable && m.up {
		m.retryAt, m.problem = now+longSetBack, "its store is "+why.String()
	}
	if why == kv.Full && m.toPrune == 0 {
		m.toPrune = m.holds & m.assigned &^ m.inSync
	}
}

// planTransfers drops the transfers that have lost their point, and gives each
// slave partitions to erase, which frees room, or else ones that it lacks.
func (c *Coordinator) planTransfers() {
	calm := c.readable &^ c.doubts.partitions
	for _, m := range c.members {
		m.dropBacklogs(^m.assigned)
		if m.assigned&^m.inSync == 0 {
			m.copied = 0
		}
		ready := calm &^ m.inSync &^ c.votedOnBy(m)
		for _, t := range slices.Clone(m.transfers) {
			ready &^= t.partition.set()
			if !calm.Has(t.partition) || (m.purposeFor(t.partition) == erasing) != (t.purpose == erasing) {
				c.abandon(t, kv.Unavailable)
			}
		}
		for m.up && c.uptime >= m.retryAt && m.hasRoomForTransfer() {
			surplus, lacking := ready&m.holds&^m.assigned&c.complete, ready&m.assigned
			later := lacking &^ (m.last.set()<<1 - 1)
			next := cmp.Or(surplus, lacking&m.toPrune, later, lacking)
			if next == 0 {
				break
			}
			c.beginTransfer(m, next.first())
			ready &^= next.first().set()
		}
	}
}

// transferOf returns m's transfer of p, or nil.
func (m *member) transferOf(p Partition) *transfer {
	for _, t := range m.transfers {
		if t.partition == p {
			return t
		}
	}
	return nil
}

func (t *transfer) ended() bool { return t.target.transferOf(t.partition) != t }

// broken reports whether what t has copied can no longer be counted on.
func (t *transfer) broken() bool {
	return t.link.closed || t.purpose == copying && t.target.backlogs[t.partition] != t.backlog
}

// votedOnBy returns the partitions in which m may still have pending versions.
// It must hear their outcome, or drop them, before anything is copied there.
func (c *Coordinator) votedOnBy(m *member) (partitions PartitionSet) {
	for _, b := range c.voting {
		if x := b.ballotOf(m); x != nil {
			partitions |= x.partitions
		}
	}
	return partitions
}

func (c *Coordinator) beginTransfer(m *member, p Partition) {
	t := &transfer{
		target: m, link: m.link, partition: p, purpose: m.purposeFor(p),
		backlog: m.backlogs[p], maxBacklog: c.config.MaxBacklog, unreadable: map[Name]bool{}, inParts: map[Name]bool{},
	}
	t.comparing = t.backlog == nil || t.purpose != copying
	if t.comparing {
		t.backlog = newBacklog(0)
	}
	switch t.purpose {
	case erasing:
		t.unsearched = c.sourcesOf(p)
	case copying:
		m.setBacklog(p, t.backlog)
		m.holds |= p.set()
		m.last = p
	}
	m.transfers = append(m.transfers, t)
}

// abandon ends a transfer that failed. What it had copied may be lost, so its
// backlog proves nothing any more.
func (c *Coordinator) abandon(t *transfer, why kv.Code) {
	if !t.ended() {
		t.target.setBack(c.uptime, why)
		c.endTransfer(t)
	}
}

func (c *Coordinator) endTransfer(t *transfer) {
	t.target.transfers = slices.DeleteFunc(t.target.transfers, func(other *transfer) bool { return other == t })
	c.changed = true
	t.target.dropBacklogs(t.partition.set())
}

// copy takes the next step of each transfer, and of the repairs.
func (c *Coordinator) copy() {
	c.paused = 0
	for _, t := range c.transfers() {
		if t.broken() {
			c.abandon(t, kv.Unavailable)
		} else if !t.busy && t.sealed == 0 {
			c.advance(t)
		}
		if t.pausing() && !t.ended() {
			c.paused |= t.partition.set()
		}
	}
	c.advanceRepairs()
}

func (c *Coordinator) transfers() (all []*transfer) {
	for _, m := range c.members {
		all = append(all, m.transfers...)
	}
	return all
}

// pausing reports whether writes to the partition must wait. They do too when
// they outrun the copy, which keeps the backlog bounded.
func (t *transfer) pausing() bool { return t.closing || t.overrun() && !t.target.pace.keptOut }

func (t *transfer) overrun() bool { return t.backlog.size > 2*t.maxBacklog }

func (c *Coordinator) advance(t *transfer) {
	if t.purpose == pruning && !t.comparing && len(t.backlog.spans) == 0 {
		c.endDeleting(t)
		return
	}
	if t.mustWait() {
		return
	}
	if t.left == 0 && !t.comparing {
		t.round++
		t.left, t.steps = len(t.backlog.spans), 0
		t.closing = t.purpose == copying && (t.closing || t.round > maxRounds || t.left <= fewSpans && t.round > 1)
	} else if t.steps >= fewSteps && t.round <= maxRounds {
		t.closing = false
	}
	switch {
	case c.allowance <= 0 && !t.pausing():
	case t.left > 0:
		c.copySpans(t)
	case t.purpose == erasing:
		c.erase(t)
	case t.comparing:
		c.surveyPage(t)
	case !t.closing:
		c.advance(t)
	case !slices.ContainsFunc(c.voting, func(b *batch) bool { return b.partitions.Has(t.partition) }):
		c.seal(t)
	}
}

// await returns the id for a question of t's, and calls then with an answer
// that is no failure, if t is still under way.
func (c *Coordinator) await(t *transfer, l *link, then func(*Answer)) QueryID {
	t.busy = true
	return l.ask(func(a *Answer) {
		t.busy = false
		switch {
		case t.ended():
		case t.link.closed || l != t.link && a.Code != kv.OK:
			c.abandon(t, kv.Unavailable)
		case a.Code != kv.OK:
			c.abandon(t, a.Code)
			if len(a.Faults) > 0 {
				t.target.retryAt, t.target.problem = c.uptime+longSetBack, kv.Printable(a.Faults[0])
			}
		default:
			then(a)
		}
	})
}

// sourcesOf returns the slaves from which p can be read.
func (c *Coordinator) sourcesOf(p Partition) (links []*link) {
	for _, s := range c.sources {
		if s.partitions.Has(p) {
			links = append(links, s.link)
		}
	}
	return links
}

// sourceFor spreads partitions over their replicas.
func (c *Coordinator) sourceFor(t *transfer) *link {
	links := c.sourcesOf(t.partition)
	if len(links) == 0 {
		c.abandon(t, kv.Unavailable)
		return nil
	}
	return links[int(t.partition)%len(links)]
}

func (c *Coordinator) surveyPage(t *transfer) {
	if l := c.sourceFor(t); l != nil {
		query := c.await(t, l, func(a *Answer) { c.compare(t, a) })
		l.send(&Survey{Query: query, Partition: t.partition, From: Place{Name: t.from}, Budget: c.config.CopyChunk / 4}, 0)
	}
}

// compare has the target hold its files against one page of a source's.
func (c *Coordinator) compare(t *transfer, page *Answer) {
	query := c.await(t, t.link, func(a *Answer) {
		switch {
		case a.More:
			c.compare(t, page)
		case t.purpose == erasing:
			c.endDeleting(t)
		default:
			if t.purpose == pruning && t.link.hello.Level <= FirstLevel {
				a.Names = nil // it has named all that it lacks, for which it has no room yet
			}
			for _, name := range a.Names {
				t.backlog.add(whole(name))
			}
			t.from, t.comparing, t.left = page.Next.Name, page.Next.Name != "", len(t.backlog.spans)
		}
	})
	c.allowance -= int64(page.weigh())
	t.link.send(&Compare{
		Query: query, ID: c.nextID(), Partition: t.partition, From: t.from, To: page.Next.Name, Items: page.Items,
		Erase: t.purpose == erasing, Prune: t.purpose == pruning,
	}, page.weigh())
}

func (c *Coordinator) copySpans(t *transfer) {
	l := c.sourceFor(t)
	if l == nil {
		return
	}
	spans := t.backlog.take(min(t.left, maxFetch))
	t.left -= len(spans)
	t.steps++
	// A range must not be laid on a value that may be stale, or on nothing.
	spans = slices.DeleteFunc(spans, func(s Span) bool { return t.comparing && s.Name >= t.from })
	spans = t.widen(spans)
	c.fetch(t, l, spans, nil, Piece{})
}

// widen asks for the whole value, once, where the target cannot take a range of it.
func (t *transfer) widen(spans []Span) (widened []Span) {
	names := map[Name]bool{}
	for _, s := range spans {
		// A slave of the first release would lay a range on a marker that it took long ago.
		mayHaveMarker := t.link.hello.Level <= FirstLevel && !t.inParts[s.Name]
		switch {
		case names[s.Name]:
		case t.unreadable[s.Name] || mayHaveMarker:
			names[s.Name] = true
			widened = append(widened, whole(s.Name))
		default:
			widened = append(widened, s)
		}
	}
	if len(names) > 0 {
		t.backlog.drop(names)
		t.left = min(t.left, len(t.backlog.spans))
	}
	return widened
}

// fetch reads spans from l. If that meets damage, it asks each of the other
// replicas in turn before it gives the value up. known is the most that those
// which were tried could say of the first span.
func (c *Coordinator) fetch(t *transfer, l *link, spans []Span, tried []*link, known Piece) {
	query := c.await(t, l, func(a *Answer) {
		pieces := a.Pieces
		if len(pieces) > 0 && pieces[0].Damaged && pieces[0].Current < known.Current {
			pieces[0] = known
		}
		flagDamagedValues(pieces)
		tried := append(tried, l)
		others := slices.DeleteFunc(c.sourcesOf(t.partition), func(l *link) bool { return slices.Contains(tried, l) })
		if i := slices.IndexFunc(pieces, func(p Piece) bool { return p.Damaged }); i >= 0 && len(others) > 0 {
			if i == 0 {
				c.repair(l.member, pieces[0].Name)
				c.fetch(t, others[0], spans, tried, pieces[0])
				return
			}
			pieces = pieces[:i]
		} else if i >= 0 && len(tried) > 1 {
			pieces = pieces[:max(i, 1)] // the others have not been asked for the rest
		}
		c.deliver(t, pieces, spans[len(pieces):])
	})
	l.send(&Fetch{Query: query, Spans: spans, Budget: c.config.CopyChunk}, 0)
}

// flagDamagedValues flags the pieces of any value that is damaged in a later piece. The
// target must set its own value aside before the first of them changes it.
func flagDamagedValues(pieces []Piece) {
	for i, damaged := range pieces {
		for j := 0; j < i && (damaged.Damaged || damaged.CutShort); j++ {
			pieces[j].CutShort = pieces[j].CutShort || pieces[j].Name == damaged.Name
		}
	}
}

// deliver installs pieces on the target, and puts back what is left to copy.
func (c *Coordinator) deliver(t *transfer, pieces []Piece, unread []Span) {
	var rest []Span
	for i := range pieces {
		if s, more := pieces[i].rest(); more {
			rest = append(rest, s)
			if t.link.hello.Level <= FirstLevel {
				t.inParts[s.Name] = true
			}
		}
	}
	rest = append(rest, unread...)
	t.backlog.putBack(rest)
	t.left += len(rest)

	pieces = slices.Clone(pieces)
	for i := range pieces {
		p := &pieces[i]
		p.Current = max(p.Current, p.Version) // which a source of FirstLevel leaves out
		if p.Damaged {
			t.unreadable[p.Name] = true
		} else if p.Span == whole(p.Name) {
			delete(t.unreadable, p.Name)
		}
		// Pruning is not told of writes, so the parts of a value may be of different versions.
		if t.backlog.names[p.Name] != nil || t.unreadable[p.Name] || t.purpose == pruning && p.From > 0 {
			p.Version = 0
		}
	}
	size := (&Answer{Pieces: pieces}).weigh()
	c.allowance -= int64(size)
	query := c.await(t, t.link, func(a *Answer) {
		for _, name := range a.Names { // the target has only a marker there, which takes no range
			t.backlog.add(whole(name))
		}
		t.target.copied += int64(size)
		c.out.Counts.CopiedBytes += int64(size)
		t.target.problem = ""
	})
	t.link.send(&Install{Query: query, ID: c.nextID(), Pieces: pieces}, size)
}

func (c *Coordinator) seal(t *transfer) {
	id := c.nextID()
	t.link.send(&Install{ID: id, Sync: true, Query: c.await(t, t.link, func(*Answer) {
		t.sealed, t.target.Mark, c.changed = id, max(t.target.Mark, id), true
	})}, 0)
}

// joinCaughtUp adds to the in-sync sets the slaves whose transfers are sealed.
// The batches that are not yet ACKed by all get verdicts: a later master that
// found one on the old replicas and not on the new would otherwise think it void.
func (c *Coordinator) joinCaughtUp(a *amendment) {
	for _, t := range c.transfers() {
		m := t.target
		if t.sealed == 0 || t.broken() || m.Leaving || c.doubts.partitions.Has(t.partition) {
			continue
		}
		a.InSync[t.partition] = append(a.InSync[t.partition], m.ID)
		for _, s := range c.settling {
			if s.Partitions.Has(t.partition) {
				a.decide(s.Verdict)
			}
		}
		a.joins = append(a.joins, t)
		a.noteJoinUnderCutoff(m.ID, t.partition)
		m.toPrune &^= t.partition.set()
		a.then(func() {
			if t.distrusted { // during this write of the catalog
				c.lose(m, t.partition.set(), "it caught up from a replica that had lost data")
			}
			c.endTransfer(t)
			clear(c.unrepairable)
			if m.assigned&^m.inSync == 0 && len(m.transfers) == 0 {
				c.inform("slave in sync", m.Name, "for %s, after copying %d bytes", count(m.inSync.Len(), "partition"), m.copied)
			}
		})
	}
}
