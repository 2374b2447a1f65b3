package master

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/feed"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/internal/wire/peer"
)

// An epoch drives one coordinator, from a raised epoch until it is stopped.
//
// It has no goroutine on a request's path. Whoever has an input takes the lock,
// gives it to the coordinator, and passes the output to queues that never
// block. No frame is encoded, and nothing is written or logged, under the lock.
type epoch struct {
	address string
	lead    *catalog.Lead
	log     *eventLog

	record chan *tpc.Catalog // the coordinator wants at most one at a time
	spent  chan struct{}
	resign chan struct{}

	life     context.Context // ends when it has stopped
	end      context.CancelFunc
	workers  sync.WaitGroup
	closing  atomic.Bool // it takes no more requests
	changing atomic.Bool // masters are being added or removed
	formed   atomic.Bool // the cluster has had all its first slaves

	watches  atomic.Int64
	starting chan struct{} // has a token for each watch that is finding the present

	mu sync.Mutex
	*tpc.Coordinator
	feed        *feed.Feed
	why         refusal // for closing
	stopped     bool
	unconfirmed bool // the coordinator has asked, and the lead has not been
	sessions    map[tpc.Session]*wire.Writer[tpc.Frame]
	lastSession tpc.Session
	pushes      pushes
	unanswered  int           // transactions
	drained     chan struct{} // if not nil, is closed when unanswered falls to zero
}

// beginEpoch raises the epoch. The caller must stop what it returns.
func beginEpoch(ctx context.Context, g group, config tpc.Config, address string, log *eventLog) (*epoch, error) {
	e := &epoch{
		address: address, log: log,
		record:   make(chan *tpc.Catalog, 1),
		spent:    make(chan struct{}, 1),
		resign:   make(chan struct{}, 1),
		starting: make(chan struct{}, maxStarting),
		sessions: make(map[tpc.Session]*wire.Writer[tpc.Frame]),
	}
	var err error
	if e.lead, err = g.Begin(ctx, func() { e.input(func() { e.Confirmed() }) }); err != nil {
		return nil, err
	}
	log.meter.Elected()
	config.Random = rand.Uint64() // the operating system seeds it, so no two processes draw alike
	e.Coordinator = tpc.NewCoordinator(e.lead.Catalog, config)
	e.reportMasters()
	e.formed.Store(len(e.lead.Catalog.InSync) > 0)
	e.life, e.end = context.WithCancel(context.WithoutCancel(ctx))
	history := feed.New(e.lead.Catalog.EpochStart(config.Random), historySize)
	e.feed = history
	e.workers.Go(func() { history.Run(e.life) })
	e.workers.Go(e.tick)
	return e, nil
}

// input lets change use the coordinator, unless that has been stopped.
func (e *epoch) input(change func()) {
	e.mu.Lock()
	defer e.unlock()
	if !e.stopped {
		change()
		e.flush()
	}
}

// offer is Batch, but returns false instead of refusing.
func (e *epoch) offer(ask func(Requests)) bool {
	e.mu.Lock()
	defer e.unlock()
	if e.why != "" {
		return false
	}
	ask(metered{e})
	e.flush()
	return true
}

func (e *epoch) Batch(ask func(Requests)) {
	if !e.offer(ask) {
		ask(e.why) // which is set only once
	}
}

func (e *epoch) flush() {
	out := e.Flush(time.Now())
	e.deliver(out)
	if out.Catalog != nil {
		e.formed.Store(len(out.Catalog.InSync) > 0)
		e.record <- out.Catalog
	}
	if out.Spent {
		signal(e.spent)
	}
	e.unconfirmed = e.unconfirmed || out.Confirm
}

// unlock also writes what has been queued, and asks the other masters for a confirmation that is wanted. The
// goroutine that reads their answer gives it to the coordinator.
func (e *epoch) unlock() {
	for {
		wanted, due := e.unconfirmed, e.pushes
		e.unconfirmed, e.pushes = false, pushes{}
		e.mu.Unlock()
		confirmed := wanted && e.lead.Confirm()
		if due.run(); !confirmed {
			return
		}
		if e.mu.Lock(); !e.stopped {
			e.Confirmed()
			e.flush()
		}
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (e *epoch) deliver(out tpc.Output) {
	for i := range out.Frames {
		e.send(&out.Frames[i])
	}
	e.feed.Add(out.Commits)
	e.log.meter.Count(&out)
	for _, event := range out.Events {
		e.log.add(event)
	}
}

func (e *epoch) send(out *tpc.Outgoing) {
	w := e.sessions[out.Session]
	if w == nil {
		return
	}
	if first, err := w.Queue(out.Frame, peer.Size(&out.Frame)); err != nil {
		w.Abort() // the session's reader tells the coordinator
	} else if first {
		e.pushes.add(w)
	}
	if out.Close {
		w.Close()
		delete(e.sessions, out.Session)
	}
}

// tick tells the coordinator the time.
func (e *epoch) tick() {
	ticker := time.NewTicker(tpc.TickInterval)
	defer ticker.Stop()
	for last := time.Now(); ; {
		select {
		case <-ticker.C:
			now := time.Now()
			e.input(func() {
				e.reportMasters()
				e.Tick(now.Sub(last))
			})
			last = now
		case <-e.life.Done():
			return
		}
	}
}

// reportMasters tells the coordinator which levels the masters know, for as long
// as there is a level to raise.
func (e *epoch) reportMasters() {
	if e.Level() < tpc.NewestLevel {
		e.SetMasters(e.lead.MasterLevels())
	}
}

func (e *epoch) close(why refusal) {
	if e.why == "" {
		e.why = why
		e.closing.Store(true)
	}
}

// stop answers every request, and hangs up on the slaves.
func (e *epoch) stop(why refusal) {
	e.mu.Lock()
	e.close(why)
	e.stopped = true
	e.Stop(string(e.why))
	e.deliver(e.Flush(time.Now()))
	e.Coordinator, e.feed, e.sessions = nil, nil, nil // an idle connection may keep e for long
	e.unlock()
	e.end()
	e.lead.End()
	e.workers.Wait()
}

// drain refuses further requests, and returns a channel that is closed once no
// transaction is under way.
func (e *epoch) drain(why refusal) <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.close(why)
	drained := make(chan struct{})
	if e.unanswered == 0 {
		close(drained)
	} else {
		e.drained = drained
	}
	return drained
}
