package main

import (
	"context"
	"time"

	"golang.org/x/sys/unix"
)

const (
	throttlePeriod  = 200 * time.Millisecond
	throttleRunning = 10 * time.Millisecond // of each period
	slowSyncDelay   = 100 * time.Millisecond
)

// A slowness prepares one server of a cluster for being slowed down.
type slowness func(ctx context.Context, l *lab, c *cluster, victim *server) (slowDown, error)

// A slowDown takes effect at once, and lasts until speedUp is called.
type slowDown func() (speedUp func())

func noSlowness() (speedUp func()) { return func() {} }

// throttled lets the victim run for only a part of each period.
func throttled(ctx context.Context, _ *lab, _ *cluster, victim *server) (slowDown, error) {
	return func() func() {
		ctx, cancel := context.WithCancel(ctx)
		done := make(chan struct{})
		go func() {
			defer close(done)
			// A signal fails only if the server has exited, which the cluster reports.
			for ctx.Err() == nil {
				_ = victim.process.Signal(unix.SIGSTOP)
				_ = sleep(ctx, throttlePeriod-throttleRunning)
				_ = victim.process.Signal(unix.SIGCONT)
				_ = sleep(ctx, throttleRunning)
			}
		}()
		return func() {
			cancel()
			<-done
		}
	}, nil
}

// slowSyncs restarts the victim behind a syncGate. That comes after the healthy
// turn, whose throughput the gate's own cost would otherwise lower.
func slowSyncs(ctx context.Context, l *lab, c *cluster, victim *server) (slowDown, error) {
	killAll([]*server{victim})
	gate, err := l.startGated(victim)
	if err != nil {
		return nil, err
	}
	err = c.retry(ctx, func(ctx context.Context) error {
		_, err := victim.fetch(ctx, "/debug/pprof/")
		return err
	})
	return func() func() {
		gate.delay.Store(int64(slowSyncDelay))
		return func() { gate.delay.Store(0) }
	}, err
}
