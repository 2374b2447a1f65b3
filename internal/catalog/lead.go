package catalog

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
)

// A Lead is what a master may do in one epoch. It is safe for concurrent use.
type Lead struct {
	// Catalog is the one with which the epoch began.
	Catalog *tpc.Catalog

	group   *Group
	poll    *poll
	skips   chan uint64
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Begin raises the epoch, and first creates the catalog if the cluster is new.
// Only the leader can. confirmed gets the answers to Lead.Confirm.
func (g *Group) Begin(ctx context.Context, confirmed func()) (*Lead, error) {
	raise := raiseCommand(0)
	raised := g.apply(ctx, raise)
	if errors.Is(raised.err, errNoCatalog) {
		if raised = g.create(ctx); raised.err == nil {
			raised = g.apply(ctx, raise)
		}
	}
	if raised.err != nil {
		return nil, raised.err
	}
	l := &Lead{Catalog: raised.catalog, group: g, poll: newPoll(g, raised.term, confirmed), skips: make(chan uint64, 1)}
	if err := l.adoptSettings(ctx); err != nil {
		return nil, err
	}
	ctx, l.stop = context.WithCancel(ctx)
	l.workers.Go(func() { l.poll.run(ctx) })
	l.workers.Go(func() { l.tend(ctx) })
	return l, nil
}

func raiseCommand(floor uint64) []byte {
	return seal(kindRaise, binary.BigEndian.AppendUint64(nil, floor))
}

func (g *Group) create(ctx context.Context) result {
	settings, err := g.cfg.Settings.resolve(nil)
	if err != nil {
		return result{err: err}
	}
	return g.apply(ctx, sealCatalog(kindCreate, settings.newCatalog(g.identity.Load().Cluster)))
}

// adoptSettings lets a cluster that is still waiting for its first slaves wait
// for another number of them.
func (l *Lead) adoptSettings(ctx context.Context) error {
	settings, err := l.group.cfg.Settings.resolve(l.Catalog)
	if err != nil { // this master started empty, and could not know
		l.group.cfg.Log.Warn("a flag is ignored", "cause", err)
		return nil
	}
	if len(l.Catalog.InSync) > 0 || settings.Slaves == l.Catalog.Slaves {
		return nil
	}
	next := *l.Catalog
	next.Index++
	next.Slaves = settings.Slaves
	l.Catalog = &next
	return l.Replace(ctx, &next)
}

// Replace puts next in the catalog's place, or fails if the catalog has moved on
// and no longer accepts it.
func (l *Lead) Replace(ctx context.Context, next *tpc.Catalog) error {
	return l.group.apply(ctx, sealCatalog(kindReplace, next)).err
}

// AskToSkip passes an epoch to the reader of Skips, unless another is waiting
// there. It does not block.
func (l *Lead) AskToSkip(epoch uint64) {
	select {
	case l.skips <- epoch:
	default:
	}
}

// Skips tells whoever runs the epoch that it should end, and be followed by Skip.
func (l *Lead) Skips() <-chan uint64 { return l.skips }

// Skip uses up all epochs up to this one, so that whichever master begins the next
// begins above it. It makes l stale, and may be called after End.
func (l *Lead) Skip(ctx context.Context, epoch uint64) error {
	return l.group.apply(ctx, raiseCommand(epoch)).err
}

func (g *Group) apply(ctx context.Context, command []byte) result {
	var future raft.ApplyFuture
	err := g.write(ctx, func() raft.Future {
		future = g.raft.Apply(command, 0)
		return future
	})
	if err != nil {
		return result{err: err}
	}
	return future.Response().(result)
}

// Confirm finds out whether any master had been elected after this one by the
// time of the call. It does not block. If it can say no at once it returns
// true, and otherwise Begin's confirmed is called when it can: perhaps never.
// There must be no other call until then.
func (l *Lead) Confirm() bool { return l.poll.ask() }

// Deposed is closed once it is known that there has been another election.
func (l *Lead) Deposed() <-chan struct{} { return l.poll.deposed }

// End stops all that l does by itself.
func (l *Lead) End() {
	l.stop()
	l.workers.Wait()
}
