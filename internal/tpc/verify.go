package tpc

import (
	"fmt"
	"slices"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// maxDifferences bounds the list of a Verification.
const maxDifferences = 100

// Verify reads all that every replica holds at one read point, and compares it.
// Then each slave checks the rest of its files. The timeout is for finding that point. Damage that it meets gets repaired.
func (c *Coordinator) Verify(timeout time.Duration, done func(kv.Verification, error)) {
	c.startRead(&read{
		deadline: c.uptime + timeout,
		onFail:   func(err *kv.Error) { done(kv.Verification{}, err) },
		try: func(r *read) *kv.Error {
			p, err := c.hold("")
			if err == nil {
				r.ended = true
				clear(c.unrepairable)
				c.newVerifier(p, done).step(0, Place{})
			}
			return err
		},
	})
}

type verifier struct {
	kv.Verification
	c       *Coordinator
	pin     *pin
	skipped map[*link]bool
	done    func(kv.Verification, error)
}

func (c *Coordinator) newVerifier(p *pin, done func(kv.Verification, error)) *verifier {
	v := &verifier{c: c, pin: p, skipped: map[*link]bool{}, done: done}
	v.Version = p.version
	for _, m := range c.members {
		if !m.up && m.inSync|m.assigned != 0 {
			v.unchecked(m, "is down: "+m.problem)
		} else if n := (m.assigned &^ m.inSync).Len(); n > 0 {
			v.unchecked(m, "is not in sync for "+count(n, "partition"))
		}
	}
	return v
}

func (v *verifier) unchecked(m *member, why string) {
	v.Unchecked = append(v.Unchecked, "slave "+kv.Printable(m.Name)+" "+why)
}

func (v *verifier) differ(format string, args ...any) {
	if len(v.Differences) < maxDifferences {
		v.Differences = append(v.Differences, fmt.Sprintf(format, args...))
	}
}

func (v *verifier) skip(l *link, why kv.Code) {
	if !v.skipped[l] {
		v.skipped[l] = true
		v.unchecked(l.member, "stopped answering: "+why.String())
	}
}

// step compares the page of partition p that begins at from.
func (v *verifier) step(p Partition, from Place) {
	c := v.c
	switch {
	case c.stopped != nil:
		v.done(kv.Verification{}, c.stopped)
		return
	case int(p) == c.catalog.Partitions:
		c.Unpin(v.pin.id)
		v.inspect(v.pin.sources, 0)
		return
	}
	c.pinned(v.pin.id)
	var links []*link
	for _, s := range v.pin.sources {
		if s.link.closed {
			v.skip(s.link, kv.Unavailable)
		} else if s.partitions.Has(p) && !v.skipped[s.link] {
			links = append(links, s.link)
		}
	}
	if len(links) == 0 {
		v.step(p+1, Place{})
		return
	}
	pages, missing := make([]*Answer, len(links)), len(links)
	for i, l := range links {
		query := l.ask(func(a *Answer) {
			if pages[i], missing = a, missing-1; missing == 0 {
				v.onPages(p, from, links, pages)
			}
		})
		l.send(&Survey{Query: query, Pin: v.pin.id, Partition: p, From: from, Budget: c.config.CopyChunk, Sums: true}, 0)
	}
}

func (v *verifier) onPages(p Partition, from Place, links []*link, pages []*Answer) {
	if i := slices.IndexFunc(pages, func(a *Answer) bool { return a.Code != kv.OK }); i >= 0 {
		if pages[i].Code != kv.Unavailable || links[i].closed { // else it was only busy
			v.skip(links[i], pages[i].Code)
		}
		v.step(p, from)
		return
	}
	aligned := true
	for i, page := range pages {
		for _, item := range page.Items {
			if item.Damaged {
				v.differ("key %s is damaged on slave %s", kv.Quote(item.Name.Key()), kv.Printable(links[i].member.Name))
				v.c.repair(links[i].member, item.Name)
			}
		}
		if name := firstDifference(pages[0], page); name != "" {
			v.differ("slaves %s and %s differ at key %s", kv.Printable(links[0].member.Name), kv.Printable(links[i].member.Name), kv.Quote(name.Key()))
			aligned = aligned && page.Next == pages[0].Next
		}
	}
	for _, item := range pages[0].Items {
		if item.Name.Space() <= kv.Files && (item.Name != from.Name || from.Offset == 0) {
			v.Keys++
			v.Bytes += item.Size
		}
	}
	if next := pages[0].Next; aligned && next.Name != "" {
		v.step(p, next)
	} else {
		v.step(p+1, Place{})
	}
}

// inspect has each slave in turn check the structures of its store. The first
// goes on at from.
func (v *verifier) inspect(slaves []source, from int64) {
	switch {
	case v.c.stopped != nil:
		v.done(kv.Verification{}, v.c.stopped)
		return
	case len(slaves) == 0:
		v.done(v.Verification, nil)
		return
	}
	l := slaves[0].link
	if l.closed {
		v.skip(l, kv.Unavailable)
	}
	if v.skipped[l] || l.hello.Level <= FirstLevel {
		v.inspect(slaves[1:], 0)
		return
	}
	l.send(&Inspect{From: from, Query: l.ask(func(a *Answer) {
		for _, fault := range a.Faults {
			v.differ("slave %s: %s", kv.Printable(l.member.Name), kv.Printable(fault))
		}
		switch {
		case a.Code == kv.Unavailable: // it was busy, or has gone
			v.inspect(slaves, from)
		case a.Code != kv.OK:
			v.skip(l, a.Code)
			v.inspect(slaves, from)
		case a.Next.Offset > 0:
			v.inspect(slaves, a.Next.Offset)
		default:
			v.inspect(slaves[1:], 0)
		}
	})}, 0)
}

// firstDifference returns the first name on which two pages disagree, if any.
func firstDifference(a, b *Answer) Name {
	for i := range max(len(a.Items), len(b.Items)) {
		switch {
		case i == len(a.Items):
			return b.Items[i].Name
		case i == len(b.Items):
			return a.Items[i].Name
		}
		x, y := a.Items[i], b.Items[i]
		if x.Name != y.Name || x != y && !x.Damaged && !y.Damaged {
			return min(x.Name, y.Name)
		}
	}
	if a.Next != b.Next {
		return max(a.Next.Name, b.Next.Name)
	}
	return ""
}
