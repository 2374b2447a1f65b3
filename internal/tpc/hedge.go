package tpc

import (
	"iter"
	"slices"
	"time"
)

// This file steers reads away from slaves that answer late, and hedges a read
// that is late: it asks other slaves, and takes the attempt that ends first.

const (
	// An answer is overdue after readFactor times what reads have been taking, plus
	// lateMargin. With a fixed limit, an overloaded cluster would get every read twice.
	readFactor = 3

	// readSmoothing is about how many of the latest reads that average covers.
	readSmoothing = 16

	// avoidFor is how long reads go elsewhere after a slave's answer was overdue.
	avoidFor = time.Second

	// maxAttempts bounds one read's attempts that are under way together.
	maxAttempts = 2
)

// A promptness ranks the slaves that a read could ask, best first.
type promptness int

const (
	prompt promptness = iota
	recentlyLate
	slowToVote
	overdue // it owes an answer that is late
)

func (l *link) promptness() promptness {
	switch {
	case l.overdue:
		return overdue
	case l.member.pace.slow:
		return slowToVote
	case l.age < l.avoidUntil:
		return recentlyLate
	}
	return prompt
}

// byPromptness yields the sources best first. Those that are equally good take
// turns at being first.
func byPromptness(sources []source, turn int) iter.Seq[source] {
	return func(yield func(source) bool) {
		for rank := prompt; rank <= overdue; rank++ {
			for i := range sources {
				s := sources[(turn+i)%len(sources)]
				if s.link.promptness() == rank && !yield(s) {
					return
				}
			}
		}
	}
}

// watchAnswers notes which slaves are overdue. Like watchPace, it runs before the
// links grow older. Every question counts, so the sweeps for expired keys go on
// testing a slave that the reads avoid.
func (c *Coordinator) watchAnswers() {
	q := &c.reads
	for _, l := range c.links {
		l.overdue = len(l.queries) > 0 && l.age-l.queries[0].askedAt >= readFactor*q.usualTime+lateMargin
		if l.overdue {
			l.avoidUntil = l.age + avoidFor
			q.hedgeDue = true
		}
	}
}

// noteReadTime takes the time of an attempt that was the first of its read to end.
func (q *readQueue) noteReadTime(took time.Duration) {
	q.usualTime += (took - q.usualTime) / readSmoothing
}

// hedgeReads makes a second attempt at each read that waits for an overdue slave.
//
// The attempt asks all of the read's questions again, at the present read point.
// To repeat only the late question would join answers from two read points, and
// could show half of a transaction that was committed between them.
func (c *Coordinator) hedgeReads() {
	for _, r := range c.reads.all {
		waitsForOverdue := slices.ContainsFunc(r.awaited, func(l *link) bool { return l.overdue })
		if r.ended || r.queued || r.attempts >= maxAttempts || !waitsForOverdue {
			continue
		}
		// What is in the way of this attempt must not fail the read: the first attempt
		// may still succeed.
		r.hedging = true
		_ = r.try(r)
		r.hedging = false
	}
}
