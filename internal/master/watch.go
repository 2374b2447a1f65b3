package master

import (
	"context"
	"time"

	"github.com/tpckv/tpckv/internal/feed"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const (
	// historySize is how many bytes of changes an epoch keeps for watchers.
	historySize = 64 << 20

	// watchWait is how long a request waits for a change. An answer without one
	// moves the watcher's version on, and shows that the epoch lasts.
	watchWait = 500 * time.Millisecond

	maxWatches = 1 << 16

	// maxStarting keeps a crowd of new watches from taking all the pins.
	maxStarting = 64
)

// watch answers from the feed, outside the lock, which the caller holds.
func (e *epoch) watch(r wire.Request, done func(wire.Reply, error)) {
	if err := (kv.Range{Prefix: r.Key}).Validate(); err != nil {
		done(wire.Reply{}, err)
		return
	}
	if e.watches.Load() >= maxWatches {
		done(wire.Reply{}, kv.Errorf(kv.Unavailable, "the master already has %d watches, which is its limit", maxWatches))
		return
	}
	e.watches.Add(1)
	history := e.feed
	e.workers.Go(func() {
		page, err := e.readChanges(history, &r)
		e.watches.Add(-1)
		done(wire.Reply{Updates: page.Updates, Version: page.Version}, err)
	})
}

func (e *epoch) readChanges(history *feed.Feed, r *wire.Request) (feed.Page, error) {
	ctx, cancel := context.WithTimeout(e.life, min(watchWait, r.Timeout/2))
	defer cancel()
	// Pins and aborted transactions use up versions that the feed never hears of.
	if r.After == 0 || r.After > history.Head() {
		switch now, err := e.present(r.Timeout); {
		case err != nil:
			return feed.Page{}, err
		case r.After == 0:
			return feed.Page{Version: now}, nil
		case r.After > now:
			return feed.Page{}, kv.Errorf(kv.Invalid, "version %d is in the future: the cluster is at %d", r.After, now)
		}
	}
	return history.Read(ctx, r.Key, r.After)
}

// present returns the latest read point, and brings the feed's head up to it.
//
// A pin waits until the lead is confirmed and nothing is in doubt. The feed never
// sees a recovered batch, so no watch may start while one could still take effect.
func (e *epoch) present(timeout time.Duration) (kv.Version, error) {
	deadline := time.Now().Add(timeout)
	select {
	case e.starting <- struct{}{}:
		defer func() { <-e.starting }()
	case <-time.After(timeout):
		return 0, kv.Errorf(kv.Unavailable, "timed out behind other watches that are starting")
	}
	var (
		pin     tpc.PinID
		version kv.Version
	)
	failed := make(chan error, 1)
	e.Batch(func(r Requests) {
		r.Pin("", time.Until(deadline), func(id tpc.PinID, v kv.Version, err error) { pin, version = id, v; failed <- err })
	})
	if err := <-failed; err != nil {
		return 0, err
	}
	e.input(func() { // by now the flush that made the pin has added its commits
		e.Unpin(pin)
		e.feed.Advance(version)
	})
	return version, nil
}

// acceptLoss also ends every watch, since keys change without a commit.
func (e *epoch) acceptLoss(done func(wire.Reply, error)) {
	before := e.Status().Version // no listing can be made while a partition is lost
	e.AcceptLoss(func(choices []kv.LossChoice, err error) {
		partitions := 0
		for _, choice := range choices {
			partitions += len(choice.Partitions)
		}
		if err == nil && partitions > 0 {
			e.feed.Break(before)
		}
		done(wire.Reply{Partitions: partitions, Choices: choices}, err)
	})
}
