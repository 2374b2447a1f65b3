// Package slave is the slave's server. It gives tpc.Participant what that
// lacks: a store on disk, a session with the leading master, and a pulse.
//
// It keeps the participant's condition: a vote, an ACK or a report leaves only
// after a sync that began when its record had been logged. A sync that fails is
// never tried again; the store is recovered instead.
package slave

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/headroom"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
)

// A Slave is a running server.
type Slave struct {
	cfg      Config
	meter    *meter
	headroom *headroom.Headroom
	finder   *finder
	scrubber *scrubber
	usage    atomic.Pointer[tpc.Usage] // kept fresh for the pulse

	identity replica.Identity // as of the last time that the store was open
	strikes  int              // how often this store has failed with damage

	sideStoresLogged sync.Map // has the directories that the log has warned of

	stop     context.CancelFunc
	stopped  chan struct{}
	closeErr error
}

// Start opens the data directory, and from then on serves whichever master
// leads; there need not be one yet. An error that is the Config's fault matches
// kv.ErrInvalid.
//
// A slave starts even if its store is too damaged to open, or its disk too full,
// so that it can tell the master.
func Start(cfg Config) (*Slave, error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	s := &Slave{cfg: cfg, headroom: headroom.New(cfg.Storage.FS, cfg.Dir, headroomPiece), stopped: make(chan struct{})}
	s.meter = &meter{FS: s.headroom.FS()}
	s.cfg.Storage.FS = s.meter
	s.finder = newFinder(cfg)
	r, err := s.open()
	if err != nil && s.identity.Store == "" {
		return nil, adviseAtStart(cfg.Dir, err)
	}
	s.cfg.Name = s.identity.Name
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	go s.run(ctx, r, err)
	return s, nil
}

// Name returns the slave's name.
func (s *Slave) Name() string { return s.cfg.Name }

// Close stops the slave, and takes a checkpoint. What is prepared stays so.
func (s *Slave) Close() error {
	s.stop()
	<-s.stopped
	return s.closeErr
}

// Crash stops the slave as a kill would: nothing more is written to the disk.
func (s *Slave) Crash() {
	s.meter.killed.Store(true)
	s.stop()
	<-s.stopped
}

// serve runs one session after another. It returns how the store failed, or nil
// when ctx ends.
func (s *Slave) serve(ctx context.Context, r *replica.Replica) error {
	participant, err := tpc.NewParticipant(s.identity.Identity, rationedStore{r, s.headroom})
	if err != nil {
		return err
	}
	s.scrubber = newScrubber(s.cfg)
	defer s.watchUsage(r)()
	defer watchSideStores(r)()
	for link := s.finder.find(ctx); link != nil; link = s.finder.find(ctx) {
		if failure, ok := errors.AsType[storeFailure](s.attend(ctx, link, participant, r)); ok {
			return failure.error
		}
	}
	return nil
}

// attend runs one session, and logs its beginning and end.
func (s *Slave) attend(ctx context.Context, link *link, participant *tpc.Participant, r *replica.Replica) error {
	link.frames.Progress = func() { s.meter.progress.Add(1) }
	session := &session{
		link: link, participant: participant, sync: r.Sync, pulse: s.pulse,
		joined: func() {
			s.meter.master.Store(&link.address)
			s.cfg.Log.Info("joined the master", "master", link.address)
		},
	}
	session.chores = []func(context.Context) error{
		func(ctx context.Context) error { return s.finder.watch(ctx, link, session.epoch.Load) },
		func(ctx context.Context) error { return s.finder.learn(ctx, link.address) },
		func(ctx context.Context) error { return s.scrubber.run(ctx, session) },
	}
	began := time.Now()
	err := session.run(ctx)
	s.meter.master.Store(nil)
	_, failed := errors.AsType[storeFailure](err)
	switch {
	case failed || ctx.Err() != nil:
	case session.accepted:
		s.cfg.Log.Warn("lost the master", "master", link.address, "error", err)
		s.finder.served(link.address, time.Since(began))
	default:
		s.finder.refused(link.address, err)
	}
	return err
}

func (s *Slave) pulse() *tpc.Pulse {
	return &tpc.Pulse{Progress: s.meter.progress.Load(), Usage: *s.usage.Load()}
}

// watchUsage keeps s.usage fresh, and the headroom filled, until stop is called.
// The pulse cannot ask the store itself, whose locks may be held across I/O.
func (s *Slave) watchUsage(r *replica.Replica) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	measure := func() {
		s.usage.Store(new(rationedStore{r, s.headroom}.Usage()))
		s.meter.stats.Store(new(r.Storage().Stats()))
	}
	measure()
	var watcher sync.WaitGroup
	watcher.Go(func() { s.keepHeadroom(ctx) })
	watcher.Go(func() {
		for ; ctx.Err() == nil; sleep(ctx, tpc.PulseInterval/2) {
			measure()
		}
	})
	return func() {
		cancel()
		watcher.Wait()
		s.meter.stats.Store(nil)
	}
}
