package master

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/tpc"
)

// The pause before another epoch doubles while they keep failing, so that a
// broken disk does not use them up.
const (
	shortestPause = 5 * time.Millisecond
	longestPause  = 5 * time.Second
)

const (
	stopping   refusal = "the master is stopping"
	resigning  refusal = "the master is handing over the lead"
	raising    refusal = "the master is raising its epoch"
	notLeading refusal = "there is no leader: the master cannot reach a majority of the masters, or they are electing one"
)

// drainTime is how long transactions get to finish before an epoch ends by choice.
const drainTime = 500 * time.Millisecond

var (
	errSpent   = errors.New("the epoch has used up its ids")
	errDeposed = errors.New("the master has lost the lead")
)

// A skip ends an epoch so that the next can begin above this one.
type skip uint64

func (skip) Error() string { return string(raising) }

// A group is what a leader needs of a catalog.Group.
type group interface {
	Leadership() <-chan bool
	Begin(ctx context.Context, confirmed func()) (*catalog.Lead, error)
}

// A leader runs one epoch after another for as long as this master leads its
// group.
type leader struct {
	group    group
	config   tpc.Config
	address  string
	log      *slog.Logger
	solitude solitude // belongs to run
	events   *eventLog
	record   func(context.Context, *catalog.Lead, *tpc.Catalog) error

	current atomic.Pointer[standing]
	leads   bool // belongs to run
}

// A standing is the present epoch, or the reason why there is none.
type standing struct {
	epoch   *epoch
	why     refusal
	changed chan struct{} // is closed when another takes its place
}

func newLeader(g group, config tpc.Config, address string, log *slog.Logger) *leader {
	l := &leader{group: g, config: config, address: address, log: log, events: newEventLog(log)}
	l.record = func(ctx context.Context, lead *catalog.Lead, cat *tpc.Catalog) error { return lead.Replace(ctx, cat) }
	l.current.Store(&standing{why: notLeading, changed: make(chan struct{})})
	return l
}

func (l *leader) publish(e *epoch, why refusal) {
	close(l.current.Swap(&standing{e, why, make(chan struct{})}).changed)
}

// run leads whenever it can, until quit is closed or ctx ends. After quit it
// lets the transactions that are under way finish, until ctx ends.
func (l *leader) run(ctx context.Context, quit <-chan struct{}) {
	defer l.events.start()()
	defer l.publish(nil, stopping)
	var retry <-chan time.Time
	for pause := shortestPause; ; {
		select {
		case l.leads = <-l.group.Leadership():
		case <-retry:
		case <-quit:
			return
		}
		retry = nil
		if !l.leads {
			l.publish(nil, notLeading)
			continue
		}
		began := time.Now()
		err := l.lead(ctx, quit)
		if err == nil || ctx.Err() != nil {
			return
		}
		if epoch, ok := errors.AsType[skip](err); ok {
			l.log.Info("skipped epochs, as a client asked", "through", uint64(epoch))
			retry = time.After(0)
			continue
		}
		l.log.Warn("epoch ended", "cause", err)
		if time.Since(began) > 10*longestPause {
			pause = shortestPause
		}
		retry, pause = time.After(pause), min(2*pause, longestPause)
	}
}

// lead runs one epoch, and returns why it ended: nil if the master is stopping.
func (l *leader) lead(ctx context.Context, quit <-chan struct{}) error {
	e, err := beginEpoch(ctx, l.group, l.config, l.address, l.events)
	if err != nil {
		err = fmt.Errorf("the master cannot raise the epoch: %w", err)
		l.publish(nil, refusal(err.Error()))
		return err
	}
	cat := e.lead.Catalog
	l.log.Info("leading", "cluster", cat.Cluster, "epoch", cat.Epoch, "replicas", cat.Replicas, "min-copies", cat.MinCopies)
	if warning := tpc.LargeVersionsWarning(cat.Epoch); warning != "" {
		l.log.Warn("versions are large", "detail", warning)
	}
	if len(cat.InSync) == 0 {
		l.log.Info("waiting for slaves", "joined", len(cat.Members), "needed", cat.Slaves)
	}
	l.publish(e, "")

	why := stopping
	if err = l.serve(ctx, e, quit); err != nil && ctx.Err() == nil {
		why = refusal(err.Error())
	}
	l.publish(nil, why)
	e.stop(why)
	if epoch, ok := errors.AsType[skip](err); ok {
		if err := e.lead.Skip(ctx, uint64(epoch)); err != nil {
			return fmt.Errorf("the master cannot raise the epoch: %w", err)
		}
	}
	if (why == stopping || why == resigning) && ctx.Err() == nil {
		if err := e.lead.HandOver(ctx); err != nil {
			l.log.Warn("cannot hand over the lead", "cause", err)
		}
	}
	return err
}

// serve does what the epoch needs of the group, outside the epoch's lock.
func (l *leader) serve(ctx context.Context, e *epoch, quit <-chan struct{}) (cause error) {
	var (
		drained   <-chan struct{}
		impatient <-chan time.Time
	)
	watch := time.NewTicker(time.Second)
	defer watch.Stop()
	for {
		select {
		case <-watch.C:
			if l.solitude.tooLong(e) {
				l.log.Warn("no slave reaches this master: it hands over the lead")
				signal(e.resign)
			}
		case cat := <-e.record:
			if err := l.record(ctx, e.lead, cat); err != nil {
				return fmt.Errorf("the master cannot write its catalog: %w", err)
			}
			e.input(e.Recorded)
		case <-e.spent:
			return errSpent
		case l.leads = <-l.group.Leadership():
			return errDeposed
		case <-e.lead.Deposed():
			return errDeposed
		case <-quit:
			l.publish(nil, stopping)
			quit, cause, drained, impatient = nil, nil, e.drain(stopping), time.After(drainTime)
		case <-e.resign:
			if drained == nil {
				l.publish(nil, resigning)
				cause, drained, impatient = resigning.err(), e.drain(resigning), time.After(drainTime)
			}
		case epoch := <-e.lead.Skips():
			if drained == nil {
				l.publish(nil, raising)
				cause, drained, impatient = skip(epoch), e.drain(raising), time.After(drainTime)
			}
		case <-drained:
			return cause
		case <-impatient:
			return cause
		case <-ctx.Done():
			return nil
		}
	}
}
