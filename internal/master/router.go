package master

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const (
	// A router looks where the leader is this often, and less while nothing depends on it.
	routeInterval = 10 * time.Millisecond
	restInterval  = 50 * time.Millisecond

	// The bounds on errands, waiting and relayed together.
	maxErrands     = 1 << 16
	maxErrandBytes = 256 << 20
)

// A router gets requests to the leader, in the order in which they came: to
// this master's epoch, through a relay, or first into a queue.
type router struct {
	group   *catalog.Group
	leader  *leader
	timeout catalog.ElectionTimeout

	local    atomic.Pointer[epoch] // is set only once the queue is empty
	relaying atomic.Bool           // the relay is open
	relays   sync.WaitGroup

	mu      sync.Mutex
	relay   *relay // the next is made only when it has given back all its errands
	waiting []*errand
	lastID  uint64
	held    struct{ errands, bytes int }
	closed  bool
}

// offer reports whether this master's own epoch has taken the batch.
func (r *router) offer(ask func(Requests)) bool {
	e := r.local.Load()
	return e != nil && e.offer(ask)
}

// run steers until quit is closed. Requests that the leader has been sent can
// then still be answered, until ctx ends.
func (r *router) run(ctx context.Context, quit <-chan struct{}) {
	for now := r.leader.current.Load(); r.steer(ctx, now); now = r.leader.current.Load() {
		select {
		case <-time.After(r.interval()):
		case <-now.changed:
		case <-quit:
			r.mu.Lock()
			r.closed, quit = true, nil
			r.mu.Unlock()
		}
	}
	r.relays.Wait()
}

func (r *router) interval() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.held.errands == 0 && !r.closed && (r.relay.open() || r.local.Load() != nil) {
		return restInterval
	}
	return routeInterval
}

// steer returns false when there will be no more to do.
func (r *router) steer(ctx context.Context, now *standing) bool {
	address, _ := r.group.Leader()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		r.local.Store(nil)
		r.refuseWaiting(stopping, func(*errand) bool { return true })
	}
	switch {
	case r.relay != nil:
		r.relay.check(address)
	case r.closed:
		return false
	case now.epoch != nil:
		r.useEpoch(now.epoch)
	case address != "":
		r.local.Store(nil)
		r.relay = r.startRelay(ctx, address)
	}
	if len(r.waiting) > 0 {
		moment := time.Now()
		r.refuseWaiting(r.whyWaiting(now, address), func(e *errand) bool { return moment.After(e.giveUp) })
	}
	return true
}

func (r *router) whyWaiting(now *standing, leader string) refusal {
	switch absence := r.group.Absence(); {
	case absence != "":
		return refusal(absence)
	case leader != "":
		return refusal("the master cannot reach the leader at " + leader)
	}
	return cmp.Or(now.why, notLeading)
}

func (r *router) refuseWaiting(why refusal, due func(*errand) bool) {
	r.waiting = slices.DeleteFunc(r.waiting, func(e *errand) bool {
		if !due(e) {
			return false
		}
		r.finish(e, wire.Reply{}, why.err())
		return true
	})
}

func (r *router) useEpoch(e *epoch) {
	if r.local.Load() == e {
		return
	}
	r.local.Store(nil)
	taken := e.offer(func(requests Requests) {
		for _, errand := range r.takeWaiting() {
			r.release(errand)
			errand.request.Timeout = time.Until(errand.deadline)
			perform(requests, &errand.request, errand.done)
		}
	})
	if taken {
		r.local.Store(e)
	}
}

// takeWaiting puts those that a relay gave back in their places again.
func (r *router) takeWaiting() []*errand {
	waiting := r.waiting
	r.waiting = nil
	slices.SortFunc(waiting, func(a, b *errand) int { return cmp.Compare(a.request.ID, b.request.ID) })
	return waiting
}

func (r *router) route(e *errand) {
	switch {
	case e.size > wire.MaxRequestSize:
		e.done(wire.Reply{}, kv.Errorf(kv.TooLarge, "the request is over the limit of %d bytes", wire.MaxRequestSize))
		return
	case r.held.errands >= maxErrands || r.held.bytes >= maxErrandBytes:
		e.done(wire.Reply{}, kv.Errorf(kv.Unavailable, "the master is overloaded: %d requests are waiting for the leader", r.held.errands))
		return
	}
	r.held.errands++
	r.held.bytes += e.size
	r.lastID++
	e.request.ID = r.lastID
	if r.relay.open() {
		r.relay.send(e)
	} else {
		r.waiting = append(r.waiting, e)
	}
}

func (r *router) release(e *errand) {
	r.held.errands--
	r.held.bytes -= e.size
}

func (r *router) finish(e *errand, reply wire.Reply, err error) {
	r.release(e)
	e.done(reply, err)
}
