package sim

import (
	"cmp"
	"slices"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// A history is what the clients were told, and what the masters sent.
type history struct {
	calls     []*call
	tagged    []*call
	moments   int
	lastSeen  map[string]kv.Version
	lastValue map[string][]byte

	tries    map[kv.Version]*try
	batches  map[kv.Version]tpc.PartitionSet
	outcomes map[kv.Version]tpc.Outcome // by batch

	recordedIn map[kv.Version]uint64 // the index of the first catalog with a batch's verdict
	firstLoss  [tpc.MaxPartitions]kv.Version
	losses     []acceptedLoss
	replaced   []replacedValue
}

func newHistory() history {
	return history{
		tagged: []*call{nil}, lastSeen: map[string]kv.Version{}, lastValue: map[string][]byte{}, recordedIn: map[kv.Version]uint64{},
		tries: map[kv.Version]*try{}, batches: map[kv.Version]tpc.PartitionSet{}, outcomes: map[kv.Version]tpc.Outcome{},
	}
}

// A call is one request of a client: a transaction or, without ops, a listing.
type call struct {
	w         *world
	tag       int
	ops       []kv.Op
	requestID string
	stream    uint64
	limit     int
	namesOnly bool
	then      func()

	began, ended int // moments
	outcome      kv.Outcome
	entries      []kv.Entry
	err          error
}

// A try is a transaction under one id.
type try struct {
	id, batch kv.Version
	now       int64
	call      *call   // nil for the master's own
	ops       []kv.Op // the master's own
}

// moment returns a number above all earlier ones. It stands for real time.
func (w *world) moment() int {
	w.history.moments++
	return w.history.moments
}

// newCall tags each operation, in a field that means nothing to it, so that it
// can be recognised on the wire.
func (w *world) newCall(ops []kv.Op) *call {
	c := &call{tag: len(w.history.tagged), ops: slices.Clone(ops)}
	w.history.tagged = append(w.history.tagged, c)
	for i := range c.ops {
		*tagOf(&c.ops[i]) = uint64(c.tag)
	}
	return c
}

func tagOf(op *kv.Op) *uint64 {
	if op.Kind >= kv.OpStage || op.Space > kv.Files {
		return (*uint64)(&op.Version)
	}
	return &op.Upload
}

func (c *call) end(err error) {
	if c.ended != 0 {
		c.w.fail("%v was answered twice", c)
	}
	c.ended, c.err = c.w.moment(), err
	c.w.logf("%v: version %d, error %v", c, c.outcome.Version, err)
	for i, r := range c.outcome.Results {
		c.w.history.lastSeen[c.ops[i].Key] = r.Version
		c.w.history.lastValue[c.ops[i].Key] = r.Value
	}
	c.w.after(0, c.then)
}

// lose ends a call whose master has died.
func (c *call) lose() {
	if c.ended == 0 {
		c.end(kv.ErrUnknown)
	}
}

// observe notes the transactions and outcomes in a frame that a master sends.
func (w *world) observe(m *master, to *conn, f tpc.Frame) {
	for _, message := range f.Messages {
		switch message := message.(type) {
		case *tpc.VoteRequest:
			w.observeRequest(m, message)
		case *tpc.Outcome:
			// An evicted slave is told that anything is void.
			if !message.Void || to.inSync(m.recorded, w.history.batches[message.Batch]) {
				w.decided(*message)
			}
			if message.Void && message.Batch.Epoch() == m.recorded.Epoch {
				w.tempt()
			}
		}
	}
}

// inSync reports whether cat has c's slave in sync for any of these partitions.
func (c *conn) inSync(cat *tpc.Catalog, partitions tpc.PartitionSet) bool {
	for p := range partitions.All() {
		for _, m := range cat.Members {
			if m.Store == c.store && slices.Contains(cat.InSync[p], m.ID) {
				return true
			}
		}
	}
	return false
}

func (w *world) observeRequest(m *master, r *tpc.VoteRequest) {
	w.history.batches[r.Batch] = r.Partitions
	for p := range r.Partitions.All() {
		if copies := len(m.recorded.InSync[p]); copies < w.shape.minCopies {
			w.fail("batch %d is written to %d copies of partition %d", r.Batch, copies, p)
		}
	}
	for _, part := range r.Txns {
		t := w.history.tries[part.ID]
		if t == nil {
			t = &try{id: part.ID, batch: r.Batch, now: r.Now}
			w.history.tries[part.ID] = t
		}
		for _, op := range part.Ops {
			if tag := *tagOf(&op); tag != 0 {
				t.call = w.history.tagged[tag]
			} else if op.Kind == kv.OpStat {
				t.ops = append(t.ops, op)
			}
		}
	}
}

func (w *world) decided(o tpc.Outcome) {
	earlier, known := w.history.outcomes[o.Batch]
	w.history.outcomes[o.Batch] = o
	partitions := w.history.batches[o.Batch]
	switch {
	case !known || earlier.Void == o.Void && slices.Equal(earlier.Aborted, o.Aborted):
	case w.excused != "" || partitions&^w.lost == 0:
	case partitions&w.lost != 0 && !earlier.Void && !o.Void:
		w.excuse("a vote of no on batch %d was lost with its partition", o.Batch)
	default:
		w.fail("batch %d has two outcomes: %+v and %+v", o.Batch, earlier, o)
	}
}

func (h *history) hasOutcome(batch kv.Version) bool {
	_, known := h.outcomes[batch]
	return known
}

func (h *history) noteCatalog(cat *tpc.Catalog) {
	for _, v := range cat.Verdicts {
		if !h.hasOutcome(v.Batch) {
			h.recordedIn[v.Batch] = cat.Index
		}
	}
	for _, loss := range cat.Losses {
		for p := range loss.Partitions.All() {
			h.firstLoss[p] = cmp.Or(h.firstLoss[p], loss.ID)
		}
	}
}

// forgetVerdictsAfter takes back the verdicts that only catalogs later than the one
// with this index had. Nobody may have been told anything that depends on them.
func (h *history) forgetVerdictsAfter(index uint64) {
	for batch, recorded := range h.recordedIn {
		if recorded > index {
			delete(h.outcomes, batch)
			delete(h.recordedIn, batch)
		}
	}
}
