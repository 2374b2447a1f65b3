// Command master coordinates a tpckv cluster: it takes clients' requests, and
// commits them on the slaves.
package main

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/master"
	"github.com/tpckv/tpckv/internal/monitor"
	"github.com/tpckv/tpckv/internal/redis"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/webcmd"
)

func main() { cmdline.Main(newApp()) }

func newApp() *cli.App {
	return &cli.App{
		Name:      "master",
		Usage:     "coordinate a tpckv cluster",
		UsageText: "master --data DIR [flags]\nmaster rebuild --data DIR [flags]",
		Description: `The first start makes a new cluster, which takes writes once --slaves slaves
have joined. --replicas and --min-copies are fixed then, and can be left out
of later starts. Masters and slaves may start in any order.

Example, with three copies of each key spread over five slaves:
  master --data data/master --replicas 3 --slaves 5

Example, the first of three masters:
  master --data data/m1 --listen m1:7400 --peers m1:7400,m2:7400,m3:7400`,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "data", Usage: "keep the catalog in `DIR`, which is made if need be"},
			&cli.StringFlag{Name: "listen", Value: address.Default, Usage: "serve clients and slaves on `HOST:PORT`; port 0 picks a free one"},
			&cli.StringFlag{Name: "advertise", DefaultText: "--listen", Usage: "the `HOST:PORT` at which others reach this master"},
			&cli.StringFlag{Name: "peers", Usage: "the addresses of all masters, this one's included, as `A,B,C`"},
			&cli.StringFlag{Name: "redis", Usage: "also serve Redis clients, on `HOST:PORT`; port 0 picks a free one"},
			&cli.DurationFlag{Name: "redis-timeout", Value: redis.DefaultTimeout, Usage: "answer a Redis command within `TIME`; keep it below the clients' own timeout"},
			&cli.IntFlag{Name: "replicas", Value: catalog.DefaultReplicas, Usage: "keep `N` copies of each key"},
			&cli.IntFlag{Name: "min-copies", DefaultText: "a majority of --replicas", Usage: "take no write that would have fewer than `N` copies"},
			&cli.IntFlag{Name: "slaves", DefaultText: "--replicas", Usage: "wait for `N` slaves before a new cluster's first write"},
			&cli.IntFlag{Name: "max-clients", Value: master.DefaultMaxClients, Usage: "refuse clients beyond `N` connections on each port"},
			&cli.DurationFlag{Name: "silence", Value: time.Second, Usage: "count a slave as down once it has sent nothing for `TIME`"},
			&cli.DurationFlag{Name: "slow-after", Value: tpc.DefaultSlowAfter, Usage: "count a slave as slow once votes have waited for it alone for `TIME` within one second; 0 for never"},
			&cli.DurationFlag{Name: "election-timeout", Value: catalog.DefaultElectionTimeout, Usage: "elect another leader once the leader has been silent for `TIME`"},
			&cli.DurationFlag{Name: "replace-after", Value: 10 * time.Minute, Usage: "give a slave's partitions to others once it has been down for `TIME`"},
			cmdline.SizeFlag("copy-rate", "copy at most `SIZE` a second to slaves that are catching up", 64<<20),
			cmdline.SizeFlag("cache-size", "keep up to `SIZE` of values in memory; 0 for none", 64<<20),
		}, webcmd.Flags("health checks, metrics and the status page"), cmdline.CredentialFlags(), cmdline.PortFlags()),
		Commands: []*cli.Command{rebuildCommand(), webcmd.Health("master")},
		Action:   serve,
	}
}

// serve runs the master, and runs it again as a new member whenever its catalog is
// damaged and its peers can replace that.
func serve(c *cli.Context) error {
	cfg, err := configure(c)
	if err != nil {
		return err
	}
	for {
		err = serveOnce(c, cfg)
		damage, damaged := errors.AsType[*catalog.DamageError](err)
		if !damaged || !damage.Repairable() {
			return err
		}
		cfg.Peers = damage.Peers
		err = master.Repair(c.Context, cfg, damage)
		if c.Err() != nil {
			cfg.Log.Info("stopped")
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func serveOnce(c *cli.Context, cfg master.Config) error {
	port, err := bindRedis(c, cfg)
	if err != nil {
		return err
	}
	if port.Socket != nil {
		defer port.Socket.Close()
	}
	web, err := webcmd.Bind(c, cfg.Security, cfg.Log)
	if err != nil {
		return err
	}
	if web.Socket != nil {
		defer web.Socket.Close()
	}
	m, err := master.Start(cfg)
	if err != nil {
		return err
	}
	servePorts(c.Context, m, port, web)
	if err := m.Close(); err != nil {
		return err
	}
	cfg.Log.Info("stopped")
	return nil
}

// servePorts serves those that have a Socket, until ctx ends or the master stops.
func servePorts(ctx context.Context, m *master.Master, port redis.Config, web monitor.Config) {
	if web.Socket != nil {
		defer m.Monitor(web).Close()
	}
	if port.Socket != nil {
		port.Backend = m.Backend()
		defer redis.Start(port).Close()
	}
	select {
	case <-ctx.Done():
	case <-m.Damaged():
	}
}

// bindRedis takes the port before the data directory is touched. Without --redis
// it returns no Socket.
func bindRedis(c *cli.Context, cfg master.Config) (port redis.Config, err error) {
	port = redis.Config{Security: cfg.Security, MaxClients: cfg.MaxClients, Timeout: c.Duration("redis-timeout"), Version: cmdline.Version(), Log: cfg.Log}
	if port.Timeout <= 0 {
		return port, cmdline.Usagef("--redis-timeout is %v, but must be more than 0", port.Timeout)
	}
	if address := c.String("redis"); address != "" {
		port.Socket, err = redis.Listen(address)
	}
	return port, err
}

func configure(c *cli.Context) (master.Config, error) {
	cfg := master.Config{
		Dir:       c.String("data"),
		Listen:    c.String("listen"),
		Advertise: c.String("advertise"),
		Peers:     cmdline.List(c, "peers"),
		Log:       slog.New(slog.NewTextHandler(c.App.ErrWriter, nil)),
	}
	// A count that is left out stays zero, and so takes the stored value.
	for _, count := range []struct {
		flag string
		into *int
	}{
		{"replicas", &cfg.Settings.Replicas},
		{"min-copies", &cfg.Settings.MinCopies},
		{"slaves", &cfg.Settings.Slaves},
		{"max-clients", &cfg.MaxClients},
	} {
		if !c.IsSet(count.flag) {
			continue
		}
		if *count.into = c.Int(count.flag); *count.into < 1 {
			return cfg, cmdline.Usagef("--%s is %d, but must be at least 1", count.flag, *count.into)
		}
	}
	timeout := c.Duration("election-timeout")
	if err := catalog.CheckElectionTimeout(timeout); err != nil {
		return cfg, err
	}
	cfg.ElectionTimeout = catalog.ElectionTimeout(timeout)
	var err error
	if cfg.Protocol, err = protocol(c); err != nil {
		return cfg, err
	}
	cfg.Security, err = cmdline.Policy(c, "listen", "redis", "http")
	return cfg, err
}

// minSlowAfter is one tick, since the master measures no shorter time.
const minSlowAfter = tpc.TickInterval

func protocol(c *cli.Context) (tpc.Config, error) {
	cfg := tpc.Config{
		Silence:      c.Duration("silence"),
		SlowAfter:    c.Duration("slow-after"),
		ReplaceAfter: c.Duration("replace-after"),
		CopyRate:     cmdline.SizeOf(c, "copy-rate"),
		CacheSize:    cmdline.SizeOf(c, "cache-size"),
	}
	switch {
	case cfg.Silence < 3*tpc.PulseInterval:
		return cfg, cmdline.Usagef("--silence is %v, but must be at least %v", cfg.Silence, 3*tpc.PulseInterval)
	case cfg.SlowAfter != 0 && cfg.SlowAfter < minSlowAfter:
		return cfg, cmdline.Usagef("--slow-after is %v, but must be at least %v, or 0 for never", cfg.SlowAfter, minSlowAfter)
	case cfg.ReplaceAfter <= 0:
		return cfg, cmdline.Usagef("--replace-after is %v, but must be more than 0", cfg.ReplaceAfter)
	case cfg.CopyRate <= 0:
		return cfg, cmdline.Usagef("--copy-rate is 0, so no slave could ever catch up")
	}
	// In a tpc.Config, zero takes the default and a negative value means none.
	if cfg.CacheSize == 0 {
		cfg.CacheSize = -1
	}
	if cfg.SlowAfter == 0 {
		cfg.SlowAfter = -1
	}
	return cfg, nil
}
