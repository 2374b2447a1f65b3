package integration

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

// A writer is one client. Its transaction number n sets the key NAME/n to n and
// adds 1 to the key NAME-count, so a transaction that is half applied shows.
type writer struct {
	name   string
	commit func(key, value, counter string) (exitCode int)

	acknowledged atomic.Int64
	exitCodes    []int // of each transaction; to be read once the writer has stopped
}

func (w *writer) key(n int) string { return fmt.Sprint(w.name, "/", n) }
func (w *writer) counter() string  { return w.name + "-count" }

func (w *writer) run(ctx context.Context) {
	pace := time.NewTicker(25 * time.Millisecond) // leaves the servers some processor time
	defer pace.Stop()
	for n := 0; ctx.Err() == nil; n++ {
		code := w.commit(w.key(n), strconv.Itoa(n), w.counter())
		w.exitCodes = append(w.exitCodes, code)
		if code == cmdline.ExitOK {
			w.acknowledged.Add(1)
		}
		<-pace.C
	}
}

// writers are the load on a cluster that is being upgraded.
type writers struct {
	*user
	all  []*writer
	stop func()
}

// startWriters starts today's Go client, today's kvctl and the release's kvctl.
func (u *user) startWriters(releasedKvctl string) *writers {
	w := &writers{user: u, all: []*writer{
		{name: "go-client", commit: u.commitWithClient},
		{name: "new-kvctl", commit: u.commitWith("kvctl")},
		{name: "old-kvctl", commit: u.commitWith(releasedKvctl)},
	}}
	ctx, cancel := context.WithCancel(u.t.Context())
	var running sync.WaitGroup
	for _, one := range w.all {
		running.Go(func() { one.run(ctx) })
	}
	w.stop = func() {
		cancel()
		running.Wait()
	}
	u.t.Cleanup(w.stop)
	return w
}

func (u *user) commitWithClient(key, value, counter string) int {
	_, err := u.client.Txn(u.t.Context(), kv.Txn{Ops: []kv.Op{kv.Set(key, []byte(value)), kv.Incr(counter, 1)}})
	return cmdline.ExitCode(err)
}

func (u *user) commitWith(kvctl string) func(key, value, counter string) int {
	return func(key, value, counter string) int {
		cmd := command(u.t.Context(), u.t, kvctl, "--masters", u.address, "txn", "-")
		cmd.Stdin = strings.NewReader(fmt.Sprintf("set %s %s\nincr %s\n", key, value, counter))
		_ = cmd.Run() // the exit code says how it went
		return cmd.ProcessState.ExitCode()
	}
}

// awaitProgress waits until each writer has committed a transaction that began
// after the call.
func (w *writers) awaitProgress() {
	w.t.Helper()
	for _, one := range w.all {
		goal := one.acknowledged.Load() + 2
		await(w.t, "a write by "+one.name, func() bool { return one.acknowledged.Load() >= goal })
	}
}

// check wants every acknowledged transaction to be there, no refused one, and
// none in part. The writers have stopped.
func (w *writers) check() {
	w.t.Helper()
	stored := w.list("")
	for _, one := range w.all {
		applied := 0
		for n, code := range one.exitCodes {
			value, found := stored[one.key(n)]
			if found {
				applied++
			}
			switch {
			case found && value != strconv.Itoa(n):
				w.t.Errorf("%s holds %q", one.key(n), value)
			case code == cmdline.ExitOK && !found:
				w.t.Errorf("%s was acknowledged, and is lost", one.key(n))
			case code == cmdline.ExitFailed && found:
				w.t.Errorf("%s was refused, and is there", one.key(n))
			case code != cmdline.ExitOK && code != cmdline.ExitFailed && code != cmdline.ExitUnknown:
				w.t.Errorf("the write of %s ended with exit code %d", one.key(n), code)
			}
		}
		if count := stored[one.counter()]; count != strconv.Itoa(applied) {
			w.t.Errorf("%s has %d keys, and its counter is %q", one.name, applied, count)
		}
		w.t.Logf("%s: %d of %d transactions were acknowledged", one.name, one.acknowledged.Load(), len(one.exitCodes))
	}
}
