package master

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// This is the part of Requests that the coordinator does not supply as it is.
// The caller is inside Batch, and so holds the lock.

func (e *epoch) Submit(r tpc.Request, done func(kv.Outcome, error)) {
	e.unanswered++
	e.Coordinator.Submit(r, func(outcome kv.Outcome, err error) {
		done(outcome, err)
		if e.unanswered--; e.unanswered == 0 && e.drained != nil {
			close(e.drained)
			e.drained = nil
		}
	})
}

func (e *epoch) Leading() bool  { return !e.closing.Load() }
func (e *epoch) Leader() string { return "" }

func (e *epoch) Manage(r wire.Request, done func(wire.Reply, error)) {
	finish := func(err error) { done(wire.Reply{}, err) }
	switch r.Kind {
	case wire.KindVerify:
		e.Verify(r.Timeout, func(v kv.Verification, err error) {
			if err != nil {
				finish(err)
				return
			}
			done(wire.Reply{Verification: &v}, nil)
		})
	case wire.KindAcceptLoss:
		e.acceptLoss(done)
	case wire.KindPlanLoss:
		e.PlanLoss(func(choices []kv.LossChoice, err error) { done(wire.Reply{Choices: choices}, err) })
	case wire.KindWatch:
		e.watch(r, done)
	case wire.KindAddMaster:
		e.addMaster(r, finish)
	case wire.KindRemoveMember:
		e.removeMember(r, finish)
	case wire.KindRaise:
		e.raise(r.After, finish)
	default:
		status := e.Status()
		status.Leader, status.Masters = e.address, e.lead.Masters()
		done(wire.Reply{Status: &status}, nil)
	}
}

// raise succeeds only in an epoch that is already above the version. Any other
// ends, and its successor is asked again.
func (e *epoch) raise(above kv.Version, done func(error)) {
	switch present, wanted := e.lead.Catalog.Epoch, above.Epoch(); {
	case wanted < present:
		done(nil)
	case wanted > wire.MaxRaiseEpoch:
		done(kv.Errorf(kv.TooLarge, "version %d is of epoch %d, and the limit for a raise is epoch %d", above, wanted, wire.MaxRaiseEpoch))
	case wanted-present > wire.MaxRaiseStep:
		done(kv.Errorf(kv.TooLarge, "version %d is %d epochs ahead, and the limit for one raise is %d", above, wanted-present, wire.MaxRaiseStep))
	default:
		e.lead.AskToSkip(wanted)
		e.workers.Go(func() {
			<-e.life.Done()
			done(raising.err())
		})
	}
}

func (e *epoch) addMaster(r wire.Request, done func(error)) {
	if !isDialable(r.Member) {
		done(kv.Errorf(kv.Invalid, "%s is not a master's address: write HOST:PORT", kv.Quote(r.Member)))
		return
	}
	e.changeMasters(r.Timeout, done, func(ctx context.Context) error { return e.lead.AddMaster(ctx, r.Member) })
}

func (e *epoch) removeMember(r wire.Request, done func(error)) {
	if !slices.ContainsFunc(e.lead.Masters(), func(m kv.MasterStatus) bool { return m.Address == r.Member }) {
		e.Remove(r.Member, func(err error) {
			if errors.Is(err, kv.ErrNotFound) && isDialable(r.Member) {
				err = kv.Errorf(kv.NotFound, "no master is at %s, and %v", kv.Printable(r.Member), err)
			}
			done(err)
		})
		return
	}
	e.changeMasters(r.Timeout, done, func(ctx context.Context) error {
		err := e.lead.RemoveMaster(ctx, r.Member)
		if !errors.Is(err, catalog.ErrLeads) {
			return err
		}
		signal(e.resign)
		<-e.life.Done()
		return resigning.err() // asked again, the successor does it
	})
}

// changeMasters runs change outside the lock, and only one at a time.
func (e *epoch) changeMasters(timeout time.Duration, done func(error), change func(context.Context) error) {
	if !e.changing.CompareAndSwap(false, true) {
		done(kv.Errorf(kv.Unavailable, "another change of masters is under way"))
		return
	}
	e.workers.Go(func() {
		ctx, cancel := context.WithTimeout(e.life, timeout)
		defer cancel()
		err := change(ctx)
		e.changing.Store(false)
		done(err)
	})
}
