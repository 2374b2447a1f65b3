package master

import (
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// A front is the Backend of any master, whether it leads or not.
type front struct {
	*router

	// patience is how long a request waits for a leader, if its timeout allows.
	// A client that knows other masters does better to try them, since this one
	// may be cut off from the rest.
	patience time.Duration

	listed int // how many masters the client was given, or zero if it has not said
}

// An errand is a request that this master cannot give to an epoch of its own.
type errand struct {
	request  wire.Request // its ID gives the order of arrival
	size     int
	deadline time.Time
	giveUp   time.Time // if it is still waiting for a leader
	done     func(wire.Reply, error)

	end int64 // where its frame ends in a relay's output; zero until it is encoded
}

func (f *front) Batch(ask func(Requests)) {
	// The client may have connected before the other cluster first called.
	if why := f.whyStray(f.listed); why != "" {
		ask(why)
		return
	}
	if f.offer(ask) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.closed:
		ask(stopping)
	case !f.offer(ask):
		ask(f)
	}
}

func (f *front) Manage(r wire.Request, done func(wire.Reply, error)) {
	now := time.Now()
	f.route(&errand{
		request: r, done: done,
		size:     r.Txn.Size() + opSize*(1+len(r.Txn.Ops)) + len(r.Key) + len(r.Member) + len(r.Range.Prefix) + len(r.Range.After),
		deadline: now.Add(r.Timeout), giveUp: now.Add(min(r.Timeout, f.patience)),
	})
}

func (f *front) Submit(r tpc.Request, done func(kv.Outcome, error)) {
	// What is over a limit would end the connection that all clients share.
	if err := r.Txn.Validate(); err != nil {
		done(kv.Outcome{}, err)
		return
	}
	f.Manage(wire.Request{Kind: wire.KindTxn, Txn: r.Txn, Timeout: r.Timeout, Stream: r.Stream, Pin: uint64(r.Pin)},
		func(reply wire.Reply, err error) { done(reply.Outcome, err) })
}

func (f *front) List(r kv.Range, pin tpc.PinID, timeout time.Duration, done func(kv.Page, error)) {
	f.Manage(wire.Request{Kind: wire.KindList, Range: r, Timeout: timeout, Pin: uint64(pin)},
		func(reply wire.Reply, err error) { done(reply.Page, err) })
}

func (f *front) Pin(key string, timeout time.Duration, done func(tpc.PinID, kv.Version, error)) {
	f.Manage(wire.Request{Kind: wire.KindPin, Key: key, Timeout: timeout},
		func(reply wire.Reply, err error) { done(tpc.PinID(reply.Pin), reply.Version, err) })
}

func (f *front) Unpin(pin tpc.PinID) {
	if f.relay.open() { // or else the pin is gone already
		f.Manage(wire.Request{Kind: wire.KindUnpin, Timeout: defaultTimeout, Pin: uint64(pin)}, func(wire.Reply, error) {})
	}
}

func (f *front) Leading() bool {
	e := f.local.Load()
	return e != nil && e.Leading() || f.relaying.Load()
}

func (f *front) Leader() string {
	if address, lively := f.group.Leader(); lively {
		return address
	}
	return ""
}
