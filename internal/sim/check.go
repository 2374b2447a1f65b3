package sim

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"sort"

	"github.com/tpckv/tpckv/kv"
)

// A replay runs the committed transactions on the model, one after another in
// the order of their ids, and holds every answer against it.
type replay struct {
	*world
	ids       []kv.Version // of the committed transactions
	states    []model      // states[i] is the one before ids[i]
	committed map[*call]kv.Version
	results   map[*call][]kv.Result
	refusals  map[*call]refusal
	requests  map[string]kv.Version
	steps     []step
}

// A refusal is why the model aborts a call, at the last id where it was aborted.
type refusal struct {
	id   kv.Version
	code kv.Code
}

// checkHistory fails unless the history is strictly serializable, and each
// caller was told the truth. It leaves out the keys of partitions with a loss: an
// operation on one key does not depend on others, once the outcome is known.
func (w *world) checkHistory() {
	if w.excused != "" {
		w.summary.Events["no promise"]++
		return
	}
	r := &replay{
		world: w, states: []model{{}}, committed: map[*call]kv.Version{}, results: map[*call][]kv.Result{},
		refusals: map[*call]refusal{}, requests: map[string]kv.Version{},
	}
	for _, id := range slices.Sorted(maps.Keys(w.history.tries)) {
		t := w.history.tries[id]
		if outcome, ok := w.history.outcomes[t.batch]; ok && !outcome.Void {
			r.apply(t, outcome.Commits(id))
		}
	}
	w.summary.Committed = len(r.ids)
	if r.lostARefusal() {
		return
	}
	streams := map[uint64]kv.Version{}
	for _, c := range w.history.calls {
		r.checkCall(c)
		if c.stream != 0 && c.err == nil {
			if c.outcome.Version < streams[c.stream] {
				w.fail("%v overtook an earlier write of its stream", c)
			}
			streams[c.stream] = c.outcome.Version
		}
	}
	r.checkRealTime()
	r.checkReplacements()
	r.checkChoices()
}

// known reports whether the model knows key.
func (r *replay) known(key string) bool { return !r.lost.Has(r.shape.partitionOf(key)) }

// knownWhole reports whether the model knows all that c's outcome depends on.
func (r *replay) knownWhole(c *call) bool {
	return (c.requestID == "" || r.known(c.requestID)) && !slices.ContainsFunc(c.ops, func(op kv.Op) bool { return !r.known(op.Key) })
}

// lostARefusal reports whether the only votes of no on some transaction were lost
// with their partition, so that its other half was applied.
func (r *replay) lostARefusal() bool {
	return slices.ContainsFunc(r.history.calls, func(c *call) bool {
		code, id := kv.CodeOf(c.err), r.committed[c]
		refused := c.outcome.Repeated || code != kv.OK && code != kv.Unknown
		return id != 0 && refused && !r.knownWhole(c) && r.history.outcomes[r.history.tries[id].batch].Recovered
	})
}

// lenient returns ops, with those on keys that the model does not know made optional.
func (r *replay) lenient(ops []kv.Op) []kv.Op {
	ops = slices.Clone(ops)
	for i := range ops {
		ops[i].Optional = ops[i].Optional || !r.known(ops[i].Key)
	}
	return ops
}

func (r *replay) apply(t *try, committed bool) {
	c, ops := t.call, t.ops
	if c != nil {
		ops = c.ops
	}
	next, results, code := r.states[len(r.ids)].run(r.lenient(ops), t.id, t.now)
	switch {
	case !committed:
		r.refusals[c] = refusal{t.id, code}
		return
	case code != kv.OK:
		r.fail("%v was committed as %d, but should have failed: %v", c, t.id, code)
	case c == nil:
		r.steps = append(r.steps, step{point: t.id, writes: true, keys: keysOf(ops)})
	case r.committed[c] != 0 || r.requests[c.requestID] != 0 && r.knownWhole(c):
		r.fail("%v was committed twice, the second time as %d", c, t.id)
	default:
		r.committed[c], r.results[c] = t.id, results
		if c.requestID != "" {
			r.requests[c.requestID] = t.id
		}
	}
	r.ids, r.states = append(r.ids, t.id), append(r.states, next)
}

// at returns the state at a read point.
func (r *replay) at(point kv.Version) model { return r.states[r.indexAt(point)] }

func (r *replay) indexAt(point kv.Version) int {
	return sort.Search(len(r.ids), func(i int) bool { return r.ids[i] > point })
}

func (r *replay) checkCall(c *call) {
	id, code, writes := r.committed[c], kv.CodeOf(c.err), !(kv.Txn{Ops: c.ops}).ReadOnly()
	s := step{point: c.outcome.Version, keys: keysOf(c.ops), began: c.began, ended: c.ended}
	switch {
	case !r.knownWhole(c) && (code != kv.OK && id == 0 || c.outcome.Repeated || !slices.ContainsFunc(keysOf(c.ops), r.known)):
		return
	case c.outcome.Repeated:
		if id != 0 || r.requests[c.requestID] != c.outcome.Version {
			r.fail("%v is said to repeat %d, but its request id was committed as %d", c, c.outcome.Version, r.requests[c.requestID])
		}
		return
	case id != 0 && code == kv.OK:
		r.checkResults(c, id, r.results[c])
		s.writes = true
	case id != 0 && (code == kv.Unknown || !writes):
		s.point, s.writes, s.ended = id, true, 0
	case id != 0:
		r.fail("%v was committed as %d, but its caller was told: %v", c, id, c.err)
	case code == kv.OK && writes:
		r.fail("%v was acknowledged as %d, and is lost", c, c.outcome.Version)
	case code == kv.OK && c.ops == nil:
		r.checkListing(c)
	case code == kv.OK:
		_, results, _ := r.at(s.point).run(r.lenient(c.ops), 0, 0)
		r.checkResults(c, s.point, results)
	case code >= kv.NotFound && code <= kv.Overflow:
		if s.point = r.refusals[c].id; r.refusals[c].code != code {
			r.fail("%v failed with %q, but the model says %v at %d", c, c.err, r.refusals[c].code, s.point)
		}
	case code == kv.Invalid || code == kv.TooLarge || code == kv.Damaged && !r.damaged && !r.diverged && r.lost == 0:
		r.fail("%v failed with %q", c, c.err)
	default:
		return
	}
	r.steps = append(r.steps, s)
}

func (r *replay) checkResults(c *call, version kv.Version, want []kv.Result) {
	same := len(c.outcome.Results) == len(want)
	for i := 0; same && i < len(want); i++ {
		same = !r.known(c.ops[i].Key) || sameResult(c.outcome.Results[i], want[i])
	}
	if !same || c.outcome.Version != version {
		r.fail("%v gave at %d\n%+v\nand should have given at %d\n%+v", c, c.outcome.Version, c.outcome.Results, version, want)
	}
}

func sameResult(a, b kv.Result) bool {
	return bytes.Equal(a.Value, b.Value) && a.Code == b.Code && a.Found == b.Found && a.Expired == b.Expired &&
		a.Version == b.Version && a.Size == b.Size && a.Expiry == b.Expiry && a.Number == b.Number
}

// checkListing lets a listing leave out a key that has an expiry, provided that
// the key does not outlive the history.
func (r *replay) checkListing(c *call) {
	want, last := maps.Clone(r.at(c.outcome.Version)), r.states[len(r.ids)]
	for i, e := range c.entries {
		at := place{key: e.Key}
		x, exists := want[at]
		same := x.version == e.Version && (c.namesOnly || bytes.Equal(x.value, e.Value))
		unreadable := r.damaged && c.namesOnly && exists && e.Version == 0
		if r.known(e.Key) && !same && !unreadable || i > 0 && c.entries[i-1].Key >= e.Key {
			r.fail("a listing at %d has %+v, and should have %+v", c.outcome.Version, e, x)
		}
		delete(want, at)
	}
	for _, at := range slices.SortedFunc(maps.Keys(want), func(a, b place) int { return cmp.Compare(a.key, b.key) }) {
		if x := want[at]; at.upload == 0 && r.known(at.key) && (x.expiry == 0 || last[at].version == x.version) {
			r.fail("a listing at %d lacks %s", c.outcome.Version, at.key)
		}
	}
}

func keysOf(ops []kv.Op) (keys []string) {
	for _, op := range ops {
		keys = append(keys, op.Key)
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}
