package sim

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// workload is the state of the clients.
type workload struct {
	working bool
	pause   time.Duration // the longest between one client's requests
	lull    bool          // they only read
	hurried bool          // they hardly pause
	bulky   bool          // many of their values are large
	busy    int           // clients that have not stopped
	serial  int           // makes values and ids unique
	commits int
}

const callTimeout = 3 * silence

func (w *world) startClients() {
	w.working, w.pause = true, 40*time.Millisecond
	for range w.shape.clients {
		w.busy++
		w.think()
	}
}

func (w *world) stopClients() {
	w.working = false
	if !w.until(20*callTimeout, func() bool { return w.busy == 0 }) {
		w.fail("a request did not end by its deadline")
	}
}

// think is one client between requests.
func (w *world) think() {
	pause := w.pause
	if w.hurried {
		pause = 4 * time.Millisecond
	}
	w.after(w.between(0, pause), func() {
		if !w.working {
			w.busy--
			return
		}
		m := w.leader()
		if w.chance(0.4) {
			m = pick(w, w.masters)
		}
		if w.lull {
			pick(w, []func(*master){w.sendRead, w.sendRead, w.sendRead, w.sendUnpinnedListing, w.sendPinnedRead})(m)
		} else {
			w.load.requests.Pick(w.rng)(w, m)
		}
	})
}

func (w *world) sendRead(m *master)  { w.submit(m, w.newCall(w.randomRead()), w.think) }
func (w *world) sendWrite(m *master) { w.submit(m, w.newCall(w.randomWrite()), w.think) }

func (w *world) sendWithID(m *master) {
	w.insist(m, w.randomWrite(), "request"+strconv.Itoa(w.unique()), 3)
}

func (w *world) sendListing(m *master) {
	w.list(m, &call{limit: 1 + w.rng.IntN(2*w.shape.keys)}, w.think)
}

// sendUnpinnedListing reads all keys in one page.
func (w *world) sendUnpinnedListing(m *master) {
	c := &call{namesOnly: w.chance(0.3)}
	w.begin(m, c, w.think, func() {
		m.List(kv.Range{Values: !c.namesOnly}, 0, callTimeout, func(p kv.Page, err error) {
			c.entries, c.outcome.Version = p.Entries, p.Version
			c.end(err)
		})
	})
}

// sendPinnedRead pins one key or all, and reads a little later.
func (w *world) sendPinnedRead(m *master) {
	ops, key := w.randomRead(), ""
	if w.chance(0.5) {
		ops, key = ops[:1], ops[0].Key
	}
	c := w.newCall(ops)
	read := func(pin tpc.PinID) {
		m.Submit(tpc.Request{Txn: kv.Txn{Ops: c.ops}, Timeout: callTimeout, Pin: pin}, func(outcome kv.Outcome, err error) {
			c.outcome = outcome
			c.end(err)
			m.after(0, func() { m.Unpin(pin) })
		})
	}
	w.begin(m, c, w.think, func() {
		m.Pin(key, callTimeout, func(pin tpc.PinID, _ kv.Version, err error) {
			if err != nil {
				c.end(err)
				return
			}
			m.after(w.between(0, 60*time.Millisecond), func() { m.input(func() { read(pin) }) })
		})
	})
}

func (w *world) unique() int {
	w.serial++
	return w.serial
}

// submit sends c to m, and calls then when it has ended, one way or another.
func (w *world) submit(m *master, c *call, then func()) *call {
	w.begin(m, c, then, func() {
		request := tpc.Request{Txn: kv.Txn{Ops: c.ops, RequestID: c.requestID, Trace: w.chance(0.03)}, Timeout: callTimeout, Stream: c.stream}
		m.Submit(request, func(outcome kv.Outcome, err error) {
			c.outcome = outcome
			c.end(err)
		})
	})
	return c
}

// begin has m do send, unless it dies first.
func (w *world) begin(m *master, c *call, then, send func()) {
	c.w, c.then, c.began = w, then, w.moment()
	w.history.calls = append(w.history.calls, c)
	if m.dead {
		c.end(kv.ErrUnavailable)
		return
	}
	m.calls = append(slices.DeleteFunc(m.calls, func(c *call) bool { return c.ended != 0 }), c)
	m.run(func() { m.input(send) })
}

// pipeline sends several writes at once that must keep their order.
func (w *world) pipeline(m *master) {
	stream, left := uint64(w.unique()), 2+w.rng.IntN(4)
	for range left {
		c := w.newCall(w.randomWrite())
		c.stream = stream
		w.submit(m, c, func() {
			if left--; left == 0 {
				w.think()
			}
		})
	}
}

// insist sends a write again and again under one request id.
func (w *world) insist(m *master, ops []kv.Op, requestID string, tries int) {
	c := w.newCall(ops)
	c.requestID = requestID
	w.submit(m, c, func() {
		if tries > 1 && (kv.CodeOf(c.err) == kv.Unknown || w.chance(0.3)) {
			w.insist(w.leader(), ops, requestID, tries-1)
		} else {
			w.think()
		}
	})
}

// upload stages a value in parts, and then publishes it, or walks away.
func (w *world) upload(m *master) {
	op := kv.Op{Kind: kv.OpStage, Key: w.randomKey(), Upload: uint64(w.unique())}
	var step func()
	step = func() {
		op.Offset += int64(len(op.Value))
		op.Value = w.randomValue()
		if op.Offset > 0 && w.chance(0.5) {
			last := kv.Op{Kind: pick(w, []kv.Kind{kv.OpPublish, kv.OpPublish, kv.OpDiscard}), Key: op.Key, Upload: op.Upload, Length: op.Offset}
			w.submit(m, w.newCall([]kv.Op{last}), w.think)
			return
		}
		c := w.newCall([]kv.Op{op})
		w.submit(m, c, func() {
			if c.err == nil {
				step()
			} else {
				w.think()
			}
		})
	}
	step()
}

// list reads all keys at a pin, c.limit at a time and in no hurry.
func (w *world) list(m *master, c *call, then func()) *call {
	var page func(pin tpc.PinID, after string)
	page = func(pin tpc.PinID, after string) {
		m.List(kv.Range{After: after, Limit: c.limit, Values: true}, pin, callTimeout, func(p kv.Page, err error) {
			c.entries = append(c.entries, p.Entries...)
			m.after(w.between(0, 30*time.Millisecond), func() {
				if err == nil && p.Next != "" {
					m.input(func() { page(pin, p.Next) })
					return
				}
				m.Unpin(pin)
				c.end(err)
			})
		})
	}
	w.begin(m, c, then, func() {
		m.Pin("", callTimeout, func(pin tpc.PinID, version kv.Version, err error) {
			if c.outcome.Version = version; err != nil {
				c.end(err)
				return
			}
			m.after(0, func() { m.input(func() { page(pin, "") }) })
		})
	})
	return c
}

func (c *call) String() string {
	if c.ops == nil {
		return "a listing"
	}
	return fmt.Sprintf("call %d %v", c.tag, c.ops)
}
