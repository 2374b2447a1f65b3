package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/load"
	"github.com/tpckv/tpckv/kv"
)

func benchCommand() *cli.Command {
	return &cli.Command{
		Name:      "bench",
		Usage:     "measure the cluster's throughput and latency",
		ArgsUsage: "[WORKLOAD...]",
		Description: `The workloads are set, get, mixed, incr (of one hot key) and txn (an atomic set of
several keys). Without any, it runs all five. It checks what it reads, and slows
the cluster's other clients while it runs.

It writes under a random prefix, which it removes afterwards, also after Ctrl-C.

Examples:
  kvctl bench
  kvctl bench set get --clients 1 --duration 30s
  kvctl bench mixed --keys 1000 --value-size 64KiB --json`,
		Flags: []cli.Flag{
			&cli.IntFlag{Name: "clients", Value: 64, Usage: "keep `N` requests under way"},
			&cli.IntFlag{Name: "keys", Value: 20_000, Usage: "spread the requests over `N` keys"},
			cmdline.SizeFlag("value-size", "write values of this `SIZE`", 256),
			&cli.DurationFlag{Name: "duration", Value: 5 * time.Second, Usage: "run each workload for this much `TIME`"},
			&cli.IntFlag{Name: "reads", Value: 90, Usage: "make this `PERCENT` of mixed's requests reads"},
			&cli.IntFlag{Name: "txn-keys", Value: 4, Usage: "set `N` keys in each transaction of txn"},
			&cli.StringFlag{Name: "prefix", Usage: "write only under `PREFIX`, which no key may have yet"},
		},
		Action: withSession(bench),
	}
}

func bench(s *session) error {
	workloads, err := parseWorkloads(s.flags.Args().Slice())
	if err != nil {
		return err
	}
	cfg, err := parseLoad(s.flags, slices.Contains(workloads, load.Txn))
	if err != nil {
		return err
	}
	b := load.New(s.client, cfg)
	results, err := s.measure(b, cfg, workloads)
	if s.flags.Err() != nil {
		err = errors.New("interrupted")
	}
	// Nothing is printed before this, since a closed pipe ends the process.
	left := b.Remove(s.flags.Context)
	s.printResults(cfg, results)
	if left != nil {
		left = cmdline.Exit(cmdline.ExitUnknown, fmt.Errorf("keys may be left: %w\nto remove them: kvctl --masters %s del --prefix -- %s",
			left, shellWord(strings.Join(s.options.Masters, ",")), shellWord(b.Prefix())))
	}
	err = errors.Join(failuresOf(results), err, left)
	switch {
	case met(results, kv.Mismatch):
		return cmdline.Exit(cmdline.ExitNo, err)
	case len(results) > 0 && err != nil && left == nil:
		return cmdline.Exit(cmdline.ExitFailed, err)
	}
	return err
}

func parseWorkloads(names []string) (workloads []load.Workload, _ error) {
	if len(names) == 0 {
		return load.Workloads(), nil
	}
	for _, name := range names {
		w := load.Workload(strings.ToLower(name))
		if !slices.Contains(load.Workloads(), w) {
			return nil, cmdline.Usagef("there is no workload %s; choose from %v", kv.Quote(name), load.Workloads())
		}
		workloads = append(workloads, w)
	}
	return workloads, nil
}

func parseLoad(c *cli.Context, withTxn bool) (load.Config, error) {
	const maxPrefix, maxKey, maxInFlight = 1 << 10, 1<<10 + 32, 256 << 20
	size := cmdline.SizeOf(c, "value-size")
	cfg := load.Config{
		Under: c.String("prefix"), Clients: c.Int("clients"), Keys: c.Int("keys"), ValueSize: int(size),
		TxnKeys: c.Int("txn-keys"), ReadPercent: c.Int("reads"), Duration: c.Duration("duration"),
	}
	for _, limit := range []struct {
		flag      string
		low, high int
	}{{"clients", 1, 10_000}, {"keys", 1, 1_000_000_000}, {"reads", 0, 100}, {"txn-keys", 1, kv.MaxTxnOps}} {
		if n := c.Int(limit.flag); n < limit.low || n > limit.high {
			return cfg, cmdline.Usagef("--%s is %d, but must be from %d to %d", limit.flag, n, limit.low, limit.high)
		}
	}
	request := size
	if withTxn {
		request = int64(cfg.TxnKeys) * (size + maxKey)
	}
	switch {
	case cfg.Duration <= 0:
		return cfg, cmdline.Usagef("--duration must be above zero")
	case c.IsSet("prefix") && cfg.Under == "":
		return cfg, cmdline.Usagef("--prefix is empty")
	case len(cfg.Under) > maxPrefix || kv.Printable(cfg.Under) != cfg.Under:
		return cfg, cmdline.Usagef("--prefix must be up to 1 KiB of printable text, with no backslash")
	case size > kv.MaxTxnSize:
		return cfg, cmdline.Usagef("--value-size is over the 32 MiB that one request holds")
	case withTxn && cfg.TxnKeys > cfg.Keys:
		return cfg, cmdline.Usagef("txn sets %d keys at once, but --keys is %d; lower --txn-keys, or name other workloads", cfg.TxnKeys, cfg.Keys)
	case request > kv.MaxTxnSize:
		return cfg, cmdline.Usagef("txn's %d keys and values are over the 32 MiB that one request holds; lower --txn-keys or --value-size", cfg.TxnKeys)
	case request*int64(cfg.Clients) > maxInFlight:
		return cfg, cmdline.Usagef("%d clients would have over 256 MiB under way; lower --clients or --value-size", cfg.Clients)
	}
	return cfg, nil
}

// measure returns the results of the workloads that it got to.
func (s *session) measure(b *load.Bench, cfg load.Config, workloads []load.Workload) (results []load.Result, _ error) {
	ctx := s.flags.Context
	if err := b.Begin(ctx); err != nil {
		return nil, err
	}
	s.note("%s, %s of %v under %s, %v for each workload",
		count(cfg.Clients, "client"), count(cfg.Keys, "key"), cmdline.Size(cfg.ValueSize), b.Prefix(), cfg.Duration)
	show, hide := s.newGauge()
	defer hide()
	for _, w := range workloads {
		if w.Reads() {
			if err := b.Fill(ctx, func(done int) { show("writing the keys", float64(done)/float64(cfg.Keys)) }); err != nil {
				return results, err
			}
		}
		results = append(results, b.Run(ctx, w, func(elapsed time.Duration, requests int64) {
			show(fmt.Sprintf("%-5s %8.0f/s", w, float64(requests)/elapsed.Seconds()), elapsed.Seconds()/cfg.Duration.Seconds())
		}))
		if ctx.Err() != nil || met(results, kv.Full) || met(results, kv.Denied) {
			break
		}
	}
	return results, nil
}

// newGauge shows, on a terminal only, what share of a step is done.
func (s *session) newGauge() (show func(step string, share float64), hide func()) {
	if !cmdline.IsTerminal(s.flags.App.ErrWriter) {
		return func(string, float64) {}, func() {}
	}
	bar := progressbar.NewOptions(100,
		progressbar.OptionSetWriter(s.flags.App.ErrWriter),
		progressbar.OptionSetWidth(24),
		progressbar.OptionSetPredictTime(false),
		progressbar.OptionSetElapsedTime(false),
		progressbar.OptionThrottle(50*time.Millisecond),
	)
	show = func(step string, share float64) {
		bar.Describe(step)
		_ = bar.Set(min(int(100*share), 99)) // a bar that has been full never draws again
	}
	return show, func() { _ = bar.Clear() }
}

// shellWord quotes text for a shell.
func shellWord(text string) string { return "'" + strings.ReplaceAll(text, "'", `'"'"'`) + "'" }
