package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// Verify reads all that every replica holds at one read point, and compares it.
// It is a pass only if there are no Differences and nothing is Unchecked. Damage
// that it meets is repaired afterwards.
//
// Options.Timeout bounds only its start; a deadline of ctx bounds all of it.
func (c *Client) Verify(ctx context.Context) (kv.Verification, error) {
	reply, _, err := c.ask(ctx, &wire.Request{Kind: wire.KindVerify})
	if err != nil {
		return kv.Verification{}, err
	}
	if reply.Verification == nil {
		return kv.Verification{}, notApplied(wire.ErrMalformed, "the master sent no verification")
	}
	return *reply.Verification, nil
}

// AddMaster makes the master that runs at an address one of the cluster's.
func (c *Client) AddMaster(ctx context.Context, master string) error {
	master, err := address.Parse(master)
	if err != nil {
		return err
	}
	_, err = c.order(ctx, &wire.Request{Kind: wire.KindAddMaster, Member: master})
	return err
}

// order makes a change of membership, which it is safe to ask for twice. It
// reports whether any try had an unknown outcome.
func (c *Client) order(ctx context.Context, request *wire.Request) (repeated bool, err error) {
	ctx, cancel := context.WithDeadline(ctx, c.deadline(ctx))
	defer cancel()
	ask := func(ctx context.Context) error {
		_, _, err := c.ask(ctx, request)
		return err
	}
	first := ask(ctx)
	if !errors.Is(first, kv.ErrUnknown) {
		return false, first
	}
	if err = c.insist(ctx, []kv.Code{kv.Unknown, kv.Unavailable}, ask); errors.Is(err, kv.ErrUnavailable) {
		err = stillUnknown(ctx, first, err)
	}
	return true, err
}

// A Drain is how far a slave that is being removed has got.
type Drain struct {
	Partitions  int    // that still count on its copy
	CopiedBytes int64  // received by the slaves that are catching up
	Problem     string // the cluster's, as in kv.Status
}

// RemoveOptions configures RemoveMember.
type RemoveOptions struct {
	// Progress is told whenever a slave's drain has changed.
	Progress func(Drain)
}

// RemoveMember removes a slave by its name, or a master by its address, and
// returns when the member has left the status. A slave's partitions are copied to
// others first. If there is no such member, the error is kv.ErrNotFound.
//
// It waits until ctx ends, or nothing has moved for Options.Timeout. The error is
// then kv.ErrUnknown: the drain goes on, and another call waits for it again.
func (c *Client) RemoveMember(ctx context.Context, member string, opts RemoveOptions) error {
	if member == "" {
		return kv.Errorf(kv.Invalid, "the member's name is empty")
	}
	repeated, err := c.order(ctx, &wire.Request{Kind: wire.KindRemoveMember, Member: member})
	switch {
	case repeated && errors.Is(err, kv.ErrNotFound):
		return nil
	case err != nil:
		return err
	}
	return c.awaitDrain(ctx, member, opts.Progress)
}

func (c *Client) awaitDrain(ctx context.Context, member string, progress func(Drain)) error {
	var (
		last    Drain
		problem string
		pause   backoff
	)
	for deadline := time.Now().Add(c.opts.Timeout); pause.wait(ctx, deadline) && c.life.Err() == nil; {
		status, err := c.Status(ctx)
		if err != nil {
			problem = err.Error()
			continue
		}
		drain, present := drainOf(status, member)
		if !present {
			return nil
		}
		if drain.Partitions != last.Partitions || drain.CopiedBytes != last.CopiedBytes {
			deadline = time.Now().Add(c.opts.Timeout)
		}
		if drain != last && drain.Partitions > 0 && progress != nil {
			progress(drain)
		}
		last, problem = drain, drain.Problem
	}
	cause := whyStopped(ctx)
	return &failure{kv.Errorf(kv.Unknown, "%s while %s is still leaving (%s); the removal goes on, and asking again waits for it",
		stopped(cause), kv.Quote(member), cmp.Or(problem, "no reason is known")), cause}
}

func drainOf(status kv.Status, member string) (drain Drain, present bool) {
	drain.Problem = status.Problem
	for _, slave := range status.Slaves {
		drain.CopiedBytes += slave.CopiedBytes
		if slave.Name == member && slave.Leaving {
			drain.Partitions, present = drain.Partitions+slave.InSync, true
		}
	}
	return drain, present || slices.ContainsFunc(status.Masters, func(m kv.MasterStatus) bool { return m.Address == member })
}

// AcceptLoss stops waiting for the in-sync slaves of each partition that has none
// left, and goes on from an older copy of it, or from nothing. It returns how many
// such partitions there were.
//
// Acknowledged writes may be lost for good. PlanLoss shows beforehand which
// copies would be chosen.
func (c *Client) AcceptLoss(ctx context.Context) (partitions int, err error) {
	reply, _, err := c.ask(ctx, &wire.Request{Kind: wire.KindAcceptLoss})
	return reply.Partitions, err
}

// PlanLoss returns the copies that AcceptLoss would go on from, and changes nothing.
// A master of the first release answers with kv.ErrInvalid.
func (c *Client) PlanLoss(ctx context.Context) ([]kv.LossChoice, error) {
	reply, _, err := c.ask(ctx, &wire.Request{Kind: wire.KindPlanLoss})
	return reply.Choices, err
}

// RaiseVersions makes every version that the cluster gives from now on greater
// than above. It is for data that comes from another cluster, whose versions
// someone may still hold. It cannot be undone, and is safe to repeat.
//
// Unless the cluster is already past that version's epoch, the leader begins a new
// one, which ends all snapshots. A version more than 100,000 epochs ahead, or past
// epoch 4,000,000, is kv.ErrTooLarge.
func (c *Client) RaiseVersions(ctx context.Context, above kv.Version) error {
	_, err := c.order(ctx, &wire.Request{Kind: wire.KindRaise, After: above})
	return err
}
