package slave

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

const (
	// The pause before a failed store is opened again doubles from the first of
	// these to the second, for as long as the store keeps failing.
	minRecoveryDelay = 10 * time.Millisecond
	maxRecoveryDelay = 10 * time.Second

	// maxStrikes is how often a running store may fail with damage before it
	// counts as broken, although it opens.
	maxStrikes = 3

	// reportInterval is how often a broken slave asks whether it may start afresh.
	reportInterval = 250 * time.Millisecond
)

func (s *Slave) options() replica.Options {
	return replica.Options{Name: s.cfg.Name, Storage: s.cfg.Storage, OnSetAside: s.warnOfSideStore}
}

func (s *Slave) open() (*replica.Replica, error) {
	r, err := replica.Open(s.cfg.Dir, s.options())
	if broken, ok := errors.AsType[*replica.BrokenError](err); ok {
		s.identity = broken.Identity
	} else if errors.Is(err, disk.ErrNoSpace) {
		return nil, s.explainNoSpace(err)
	}
	if err != nil {
		return nil, err
	}
	if r.Identity().Store != s.identity.Store {
		s.strikes = 0
	}
	s.identity = r.Identity()
	s.cfg.Log.Info("opened the store", "name", s.identity.Name, "data", s.cfg.Dir, "keys", r.Usage().Keys)
	return r, nil
}

// run serves from r, or tells why there is none, and then from each store that
// recovery or a reset puts in its place.
func (s *Slave) run(ctx context.Context, r *replica.Replica, err error) {
	defer close(s.stopped)
	var logged string
	for delay := minRecoveryDelay; ; delay = min(2*delay, maxRecoveryDelay) {
		began := time.Now()
		if err == nil {
			logged = ""
			if ruin := s.use(ctx, r); ruin != nil {
				s.cfg.Log.Error("the store keeps failing with damage; giving it up", "error", ruin, s.nextStep(ruin))
				s.reportBroken(ctx, ruin)
			}
			if time.Since(began) > maxRecoveryDelay {
				delay = minRecoveryDelay
			}
			sleep(ctx, delay)
		} else {
			if logged != err.Error() {
				logged = err.Error()
				s.cfg.Log.Error("cannot open the store; still trying", "error", err, s.nextStep(err))
			}
			s.reportBrokenFor(ctx, err, delay)
		}
		if ctx.Err() != nil {
			return
		}
		r, err = s.open()
	}
}

// use serves from r until it fails or ctx ends, and closes it. It returns an
// error only if the store is not worth opening again.
func (s *Slave) use(ctx context.Context, r *replica.Replica) (ruin error) {
	failure := s.serve(ctx, r)
	s.identity = r.Identity()
	needed := holdsLastCopy(r)
	err := errors.Join(failure, r.Close())
	if ctx.Err() != nil {
		s.closeErr = err
		return nil
	}
	if isDamage(err) {
		if s.strikes++; s.strikes >= maxStrikes && !needed {
			return failure
		}
	}
	s.cfg.Log.Error("the store failed; recovering it", "error", err, s.nextStep(err))
	return nil
}

func isDamage(err error) bool {
	return errors.Is(err, storage.ErrDamaged) || errors.Is(err, kv.ErrDamaged)
}

// holdsLastCopy reports whether r is the only replica in sync for any partition.
// Such a store is kept going however often it fails, since it can still be read.
func holdsLastCopy(r *replica.Replica) bool {
	state, err := r.State()
	return err == nil && state.Catalog != nil && slices.ContainsFunc(state.Catalog.InSync, func(replicas []tpc.SlaveID) bool {
		return len(replicas) == 1 && replicas[0] == state.Slave
	})
}

// reportBroken tells the master why the store is of no use, until it has been
// set aside or ctx ends.
func (s *Slave) reportBroken(ctx context.Context, cause error) {
	for ctx.Err() == nil && !s.report(ctx, cause) {
		sleep(ctx, reportInterval)
	}
}

// reportBrokenFor is reportBroken for about delay, and at least one try.
func (s *Slave) reportBrokenFor(ctx context.Context, cause error, delay time.Duration) {
	for end := time.Now().Add(delay); ctx.Err() == nil; {
		once, cancel := context.WithTimeout(ctx, s.cfg.Patience)
		reset := s.report(once, cause)
		cancel()
		if reset {
			return
		}
		if sleep(ctx, min(reportInterval, time.Until(end))); time.Now().After(end) {
			return
		}
	}
}

// report says Hello as a broken slave, and does as the master answers. Only
// damage is mended by starting afresh: a store that is locked, say, or in a
// newer format, stays where it is.
func (s *Slave) report(ctx context.Context, cause error) (reset bool) {
	link := s.finder.find(ctx)
	if link == nil {
		return false
	}
	defer link.conn.Close()
	defer context.AfterFunc(ctx, func() { link.conn.Close() })()
	id := s.identity
	err := link.greet(&tpc.Hello{Name: id.Name, Store: id.Store, Cluster: id.Cluster, Broken: describeBroken(cause), Level: tpc.NewestLevel})
	for err == nil {
		err = awaitRefusal(link)
	}
	if refusal, ok := errors.AsType[*tpc.Refusal](err); ok && refusal.Reset && isDamage(cause) {
		if err = replica.Reset(s.cfg.Dir, id, s.options()); err == nil {
			s.cfg.Log.Warn("set the damaged store aside; starting empty", "aside", filepath.Join(s.cfg.Dir, replica.AsideDir), s.stepAfterReset())
			return true
		}
	}
	// The master's refusal speaks of damage, which would mislead about a full disk.
	if ctx.Err() == nil && !errors.Is(cause, disk.ErrNoSpace) {
		s.finder.refused(link.address, err)
	}
	return false
}

// awaitRefusal reads one frame, and returns the Refusal in it, if any.
func awaitRefusal(link *link) error {
	f, err := link.receive()
	for _, m := range f.Messages {
		if refusal, ok := m.(*tpc.Refusal); ok {
			return refusal
		}
	}
	return err
}
