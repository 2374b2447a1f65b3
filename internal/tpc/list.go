package tpc

import (
	"slices"
	"strings"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// List reads one page of a listing, at a pin or else at the latest read point.
func (c *Coordinator) List(r kv.Range, pin PinID, timeout time.Duration, done func(kv.Page, error)) {
	if err := r.Validate(); err != nil {
		done(kv.Page{}, err)
		return
	}
	l := &listing{c: c, Range: r, done: done}
	c.startRead(&read{
		deadline: c.uptime + timeout, pin: pin, try: l.try,
		onFail: func(err *kv.Error) { done(kv.Page{}, err) },
	})
}

type listing struct {
	kv.Range
	c    *Coordinator
	done func(kv.Page, error)

	// acceptNotWhole is set once no replica is left that could give a page
	// without a copy that is not whole.
	acceptNotWhole bool
}

func (l *listing) try(r *read) *kv.Error {
	c := l.c
	point, now := c.readPoint(), c.now
	if p := c.pinned(r.pin); p != nil {
		if point, now = p.version, p.now; !p.covers(nil) {
			return kv.Errorf(kv.Invalid, "the read point was pinned for one key")
		}
	} else if r.pin == 0 && len(c.doubts.batches) > 0 {
		return c.whyInDoubt()
	}
	sources, err := c.choose(r, c.catalog.everyPartition())
	if err != nil && err.Code == kv.Damaged && !l.Values && !l.acceptNotWhole {
		l.acceptNotWhole, r.damaged = true, nil
		sources, err = c.choose(r, c.catalog.everyPartition())
	}
	if err != nil {
		return err
	}
	c.consult(r, sources, func(s source, query QueryID) (Message, int) {
		return &List{Query: query, Pin: r.pin, Partitions: s.partitions, Range: l.Range}, len(l.Prefix) + len(l.After)
	}, func(answers []*Answer) {
		if !l.acceptNotWhole && c.noteNotWhole(r, l.Space, sources, answers) {
			c.reads.retry(r)
			return
		}
		r.ended = true
		page := mergePages(answers, pageLimit(l.Range))
		page.Version = point
		l.withoutExpired(page, now, r.deadline)
	})
	return nil
}

// noteNotWhole reports whether a slave listed a copy that is not whole. Another
// replica may know that key's version and size, so the read then avoids that slave.
func (c *Coordinator) noteNotWhole(r *read, space kv.Space, sources []source, answers []*Answer) (found bool) {
	for i, a := range answers {
		var noted PartitionSet
		for _, e := range a.Entries {
			if e.Version != 0 {
				continue
			}
			if p := PartitionOf(e.Key, c.catalog.Partitions); !noted.Has(p) {
				c.noteDamage(r, sources[i], NameOf(p, space, e.Key))
				noted, found = noted|p.set(), true
			}
		}
	}
	return found
}

// mergePages stops where the first slave that has more to give stopped.
func mergePages(answers []*Answer, limit int) (page kv.Page) {
	for _, a := range answers {
		page.Entries = append(page.Entries, a.Entries...)
		if n := len(a.Entries); a.More && n > 0 && (page.Next == "" || a.Entries[n-1].Key < page.Next) {
			page.Next = a.Entries[n-1].Key
		}
	}
	if len(answers) > 1 {
		slices.SortFunc(page.Entries, func(a, b kv.Entry) int { return strings.Compare(a.Key, b.Key) })
	}
	size := 0
	for i, e := range page.Entries {
		if i == limit || size > 2*maxPageBytes || page.Next != "" && e.Key > page.Next {
			page.Entries, page.Next = page.Entries[:i], page.Entries[i-1].Key
			break
		}
		size += len(e.Key) + len(e.Value)
	}
	return page
}

// withoutExpired answers with the page, less the keys that had expired and
// whose removal it can get committed first.
func (l *listing) withoutExpired(page kv.Page, now int64, deadline time.Duration) {
	var ops []kv.Op
	for _, e := range page.Entries {
		if expired(e.Expiry, now) {
			ops = append(ops, kv.Op{Kind: kv.OpStat, Space: l.Space, Key: e.Key})
		}
	}
	if len(ops) == 0 {
		l.done(page, nil)
		return
	}
	l.c.enqueue(l.c.newTxn(ops, deadline, func(removal kv.Outcome, _ error) {
		results := removal.Results
		page.Entries = slices.DeleteFunc(page.Entries, func(e kv.Entry) (gone bool) {
			if len(results) > 0 && expired(e.Expiry, now) {
				gone, results = !results[0].Found, results[1:]
			}
			return gone
		})
		l.done(page, nil)
	}))
}
