package tpc

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// maxRepairs bounds the repairs that wait. The scrub finds the others again.
const maxRepairs = 4096

// retryRepairAfter is how long a value is left alone that no replica could read.
// The scrub and the clients meet it again and again. Each try would hold up the write
// that replaces it, and add a line to the log.
const retryRepairAfter = time.Minute

// A repair replaces one damaged value on a slave that stays in sync. Writes to
// its key wait once it has its turn, so every other replica has the value to be copied.
type repair struct {
	target *link
	name   Name
	key    KeyHash

	busy   bool
	span   Span    // what is left to copy
	failed []*link // sources that could not read the start of span

	interrupted bool // a source was busy or has gone, and may have the value
}

func (c *Coordinator) repair(m *member, name Name) {
	if len(name) < 2 || !m.up || !m.inSync.Has(name.Partition()) || len(c.repairs) >= maxRepairs ||
		slices.ContainsFunc(c.repairs, func(r *repair) bool { return r.target == m.link && r.name == name }) {
		return
	}
	if key := hashKey(name.Key()); !c.unrepairable[key].covers(name, c.uptime) {
		c.repairs = append(c.repairs, &repair{target: m.link, name: name, key: key, span: whole(name)})
	}
}

// advanceRepairs works on one repair at a time: they share a staging file.
//
// It waits while a verdict may be on its way to the catalog. A repair raises the
// slave's high-water mark, so a batch that never reached it would look forgotten.
func (c *Coordinator) advanceRepairs() {
	for len(c.repairs) > 0 && c.amendment == nil && !c.repairs[0].busy && !c.undecided([]KeyHash{c.repairs[0].key}) {
		r := c.repairs[0]
		sources := r.sources(c.sourcesOf(r.name.Partition()))
		switch {
		case r.target.closed || c.doubts.keys[r.key] || !r.target.member.inSync.Has(r.name.Partition()):
			c.repairs = c.repairs[1:]
		case c.unrepairable[r.key].covers(r.name, c.uptime):
			c.repairs, c.queue.stuck = c.repairs[1:], false
		case !c.readable.Has(r.name.Partition()): // the scrub finds it again
			c.repairs, c.queue.stuck = c.repairs[1:], false
		case len(sources) == 0:
			c.giveUp(r)
			c.endRepair(r, "no other slave that is up has an intact copy; "+afterDamage(r.name.Space()))
		default:
			c.fetchRepair(r, sources[0])
		}
	}
}

// A failedRepair says that a name is not to be tried again for a while.
type failedRepair struct {
	name  Name
	until time.Duration
}

func (f failedRepair) covers(name Name, now time.Duration) bool {
	return f.name == name && now < f.until
}

// giveUp leaves r's value alone until it is written, a replica comes, or time passes.
func (c *Coordinator) giveUp(r *repair) {
	if r.interrupted {
		return
	}
	if c.unrepairable == nil || len(c.unrepairable) >= maxRepairs {
		c.unrepairable = map[KeyHash]failedRepair{}
	}
	c.unrepairable[r.key] = failedRepair{r.name, c.uptime + retryRepairAfter}
}

// sources returns the replicas that may yet have the start of the span. The target
// comes last: its damage may lie elsewhere in the value than that of the others.
func (r *repair) sources(replicas []*link) []*link {
	others := slices.DeleteFunc(replicas, func(l *link) bool { return l == r.target })
	if len(others) == 0 {
		return nil
	}
	return slices.DeleteFunc(append(others, r.target), func(l *link) bool { return slices.Contains(r.failed, l) })
}

func (c *Coordinator) fetchRepair(r *repair, source *link) {
	r.busy = true
	source.send(&Fetch{Spans: []Span{r.span}, Budget: c.config.CopyChunk, Query: source.ask(func(a *Answer) {
		r.busy, r.interrupted = false, r.interrupted || a.Code != kv.OK
		if len(a.Pieces) != 1 || a.Pieces[0].Damaged {
			r.failed = append(r.failed, source)
		} else if !r.target.closed {
			c.installRepair(r, a)
		}
	})}, 0)
}

func (c *Coordinator) installRepair(r *repair, fetched *Answer) {
	rest, more := fetched.Pieces[0].rest()
	r.busy = true
	r.target.send(&Install{ID: c.nextID(), Pieces: fetched.Pieces, Staged: true, Query: r.target.ask(func(a *Answer) {
		switch r.busy = false; {
		case a.Code != kv.OK:
			c.endRepair(r, "it could not store the copy: "+a.Code.String()+"; see to that slave's disk, and run 'kvctl verify' to try again")
		case more:
			r.span, r.failed = rest, nil
		default:
			c.endRepair(r, "")
		}
	})}, fetched.weigh())
}

// dropStaged frees the part of a value that a failed repair has gathered, by
// beginning that value again with no bytes.
func (c *Coordinator) dropStaged(r *repair) {
	if r.span.From > 0 && !r.target.closed {
		empty := Piece{Span: whole(r.name), Size: 1}
		r.target.send(&Install{ID: c.nextID(), Pieces: []Piece{empty}, Staged: true, Query: r.target.ask(func(*Answer) {})}, 0)
	}
}

func (c *Coordinator) endRepair(r *repair, failure string) {
	c.repairs, c.queue.stuck = c.repairs[1:], false
	if slave, key := r.target.member.Name, kv.Quote(r.name.Key()); failure == "" {
		c.out.Counts.Repairs++
		c.warn("damage repaired", slave, "key %s, from another replica; nothing is lost, but check this slave's disk", key)
	} else {
		c.dropStaged(r)
		c.out.Counts.FailedRepairs++
		c.warn("damage not repaired", slave, "key %s: %s", key, failure)
	}
}

// afterDamage says what a user can do about a key of which no intact copy can be reached.
func afterDamage(space kv.Space) string {
	const start, save = "start any slave that is down, or else ", "; 'kvctl backup --skip-damaged' saves all the rest"
	switch space {
	case kv.Keys:
		return start + "set or delete the key" + save
	case kv.Files:
		return start + "replace or delete the file that it belongs to" + save
	}
	return "it belongs to an upload or a request id, which expires by itself"
}
