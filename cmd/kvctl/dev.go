package main

import (
	"fmt"
	"io"
	"log/slog"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/cluster"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/webcmd"
)

func devCommand() *cli.Command {
	return &cli.Command{
		Name:  "dev",
		Usage: "run a master and three slaves in this process, until interrupted",
		Description: `They are the real servers, and sync as usual. Without --data, their files go in
a temporary directory that is removed at the end.

Example:
  kvctl dev --data ./data --redis 127.0.0.1:6379`,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "data", Usage: "keep the data in `DIR`, from one run to the next"},
			&cli.StringFlag{Name: "listen", Value: client.DefaultMaster, Usage: "serve clients on `HOST:PORT`; port 0 picks a free one"},
			&cli.StringFlag{Name: "redis", Usage: "also serve Redis clients, on `HOST:PORT`; port 0 picks a free one"},
			&cli.BoolFlag{Name: "verbose", Usage: "log all that the servers do, not only their warnings"},
		}, webcmd.Flags("health checks, metrics and the status page"), cmdline.PortFlags()),
		Action: dev,
	}
}

func dev(c *cli.Context) error {
	for _, flag := range []string{"data", "listen"} {
		// An unset shell variable must not turn a lasting cluster into a temporary one.
		if c.IsSet(flag) && c.String(flag) == "" {
			return cmdline.Usagef("--%s is empty", flag)
		}
	}
	policy, err := cmdline.Policy(c, "listen", "redis", "http")
	if err != nil {
		return err
	}
	var level slog.LevelVar
	if !c.Bool("verbose") {
		level.Set(slog.LevelWarn)
	}
	log := slog.New(slog.NewTextHandler(c.App.ErrWriter, &slog.HandlerOptions{Level: &level}))
	web, err := webcmd.Bind(c, policy, log)
	if err != nil {
		return err
	}
	servers, err := cluster.Start(c.Context, cluster.Config{
		Dir:      c.String("data"),
		Listen:   c.String("listen"),
		Redis:    c.String("redis"),
		Security: policy,
		Version:  cmdline.Version(),
		Log:      log,
		Monitor:  web,
		Waiting: func(problem string) {
			fmt.Fprintf(c.App.ErrWriter, "kvctl: the cluster is not ready: %s\nkvctl: still waiting; press Ctrl-C to stop\n", cmdline.Harmless(problem))
		},
	})
	if err != nil {
		return err
	}
	announce(c.App.Writer, servers, c.IsSet("data"))
	select {
	case <-c.Done():
	case <-servers.Damaged():
	}
	if !c.Bool("verbose") {
		level.Set(slog.LevelError) // it is no news that the slaves lose their master
	}
	return servers.Close()
}

func announce(out io.Writer, servers *cluster.Cluster, lasting bool) {
	kvctl, fate := "kvctl", "is removed at the end"
	if servers.Addr() != client.DefaultMaster {
		kvctl += " --masters " + servers.Addr()
	}
	if lasting {
		fate = "is kept"
	}
	var ports string
	if addresses := servers.RedisAddrs(); len(addresses) > 0 {
		ports = "Redis clients are served at " + addresses[0] + ".\n"
	}
	if url := servers.PageURL(); url != "" {
		ports += "The status page is at " + url + "\n"
	}
	fmt.Fprintf(out, `A master and three slaves are ready at %s.
Their data is in %s, and %s.
%[5]s
In another terminal, try:
  %[4]s set greeting hello
  %[4]s get greeting
  %[4]s status

Press Ctrl-C to stop.
`, servers.Addr(), cmdline.Harmless(servers.Dir("")), fate, kvctl, ports)
}
