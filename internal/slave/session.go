package slave

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
)

// A session drives a Participant over one link. It is the one place that owns
// "sync, then send".
//
// Two workers take turns at reading. The one whose frame calls for a sync
// passes the turn on, then syncs and sends by itself. So a write goes from the
// socket to the disk and back on one goroutine, while the other worker answers
// reads and gathers the batches for the next sync.
type session struct {
	link   *link
	sync   func() error
	pulse  func() *tpc.Pulse // never waits for the disk
	joined func()            // is called once, when the master has taken the slave

	// chores run beside the workers until the session ends. One that returns an
	// error ends it.
	chores []func(context.Context) error
	epoch  atomic.Uint64 // the latest by which the slave was fenced

	turn     chan struct{} // is full while a worker reads
	accepted bool          // belongs to the worker whose turn it is

	mu          sync.Mutex // is taken before link.sending
	participant *tpc.Participant
	syncing     bool
	asked       bool // for anything, since the scrub last looked
	slave       tpc.SlaveID
	inSync      tpc.PartitionSet // by the latest catalog of this session
}

// A storeFailure is an error after which the store must be recovered.
type storeFailure struct{ error }

func (f storeFailure) Unwrap() error { return f.error }

// run returns why the session ended: a storeFailure, if there was any.
func (s *session) run(ctx context.Context) error {
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	context.AfterFunc(ctx, func() { s.link.conn.Close() })
	// The Hello has the catalog. An old 'master rebuild' would store that without
	// its level.
	if err := s.participant.Level().CheckServer("the master", s.link.newest); err != nil {
		return err
	}
	hello := s.participant.Hello()
	s.epoch.Store(hello.Epoch)
	if err := s.link.greet(hello); err != nil {
		return err
	}
	s.turn = make(chan struct{}, 1)
	work := func(ctx context.Context) error { return s.work(ctx, end) }
	tasks := append([]func(context.Context) error{work, work}, s.chores...)
	errs := make([]error, len(tasks))
	var all sync.WaitGroup
	for i, task := range tasks {
		all.Go(func() {
			if errs[i] = task(ctx); errs[i] != nil {
				end(errs[i])
			}
		})
	}
	end(s.beat(ctx))
	all.Wait()
	if failure, ok := errors.AsType[storeFailure](errors.Join(errs...)); ok {
		return failure
	}
	return context.Cause(ctx)
}

func (s *session) work(ctx context.Context, end context.CancelCauseFunc) (err error) {
	for err == nil {
		s.turn <- struct{}{}
		var ticket uint64
		if ticket, err = s.receive(ctx); err != nil {
			end(err) // before the other worker can read on
		}
		<-s.turn
		if err == nil {
			err = s.syncThenSend(ctx, ticket)
		}
	}
	return err
}

// receive handles frames until it falls to this worker to sync.
func (s *session) receive(ctx context.Context) (ticket uint64, err error) {
	for ctx.Err() == nil {
		f, err := s.link.receive()
		if err != nil {
			return 0, err
		}
		if err := s.handle(f); err != nil {
			return 0, err
		}
		if err := s.send(); err != nil {
			return 0, err
		}
		if s.link.frames.Buffered() {
			continue // what has already arrived shares the sync
		}
		if ticket, ok := s.claimSync(); ok {
			return ticket, nil
		}
	}
	return 0, ctx.Err()
}

func (s *session) handle(f tpc.Frame) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.participant.Receive(f)
	switch {
	case err != nil && !errors.Is(err, tpc.ErrSession):
		err = storeFailure{err}
		fallthrough
	case err != nil:
		s.link.conn.Close() // nothing more may leave, whoever is syncing
	case f.Seq != 0:
		s.observe(f)
	}
	return err
}

// observe follows the slave's place in the cluster, from a frame that the
// participant has taken.
func (s *session) observe(f tpc.Frame) {
	s.asked = s.asked || len(f.Messages) > 0
	for _, m := range f.Messages {
		switch m := m.(type) {
		case *tpc.Fence:
			s.epoch.Store(m.Catalog.Epoch)
			s.slave, s.inSync = m.Slave, partitionsOf(m.Catalog, m.Slave)
		case *tpc.Placement:
			s.inSync = partitionsOf(m.Catalog, s.slave)
		}
	}
	if !s.accepted {
		s.accepted = true
		s.joined()
	}
}

// partitionsOf returns the partitions for which cat has a slave in sync.
func partitionsOf(cat *tpc.Catalog, slave tpc.SlaveID) (set tpc.PartitionSet) {
	for p, replicas := range cat.InSync {
		if slices.Contains(replicas, slave) {
			set |= 1 << p
		}
	}
	return set
}

// claimSync makes the caller the one who syncs, if that is wanted and the other
// worker is not at it.
func (s *session) claimSync() (ticket uint64, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.syncing {
		ticket, ok = s.participant.SyncWanted()
		s.syncing = ok
	}
	return ticket, ok
}

// syncThenSend syncs for as long as that is wanted. Only here do votes, ACKs
// and reports become ready to leave.
func (s *session) syncThenSend(ctx context.Context, ticket uint64) error {
	for again := true; again && ctx.Err() == nil; {
		if err := s.sync(); err != nil {
			return storeFailure{err}
		}
		s.mu.Lock()
		s.participant.Synced(ticket)
		ticket, again = s.participant.SyncWanted()
		s.syncing = again
		s.mu.Unlock()
		if err := s.send(); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// send writes all that is ready. It takes the link before it lets go of the
// participant, which keeps the frames in order.
func (s *session) send() error {
	for {
		s.mu.Lock()
		f, ok := s.participant.Drain()
		if !ok {
			s.mu.Unlock()
			return nil
		}
		s.link.sending.Lock()
		s.mu.Unlock()
		err := s.link.send(&f)
		s.link.sending.Unlock()
		if err != nil {
			return err
		}
	}
}

// beat sends pulses until the session ends. It touches neither the participant
// nor the disk.
func (s *session) beat(ctx context.Context) (err error) {
	ticker := time.NewTicker(tpc.PulseInterval)
	defer ticker.Stop()
	for err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
		err = s.link.pulse(s.pulse())
	}
	return err
}
