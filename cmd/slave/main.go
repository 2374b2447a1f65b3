// Command slave keeps copies of a tpckv cluster's data, and votes on its
// transactions.
package main

import (
	"cmp"
	"context"
	"log/slog"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/monitor"
	"github.com/tpckv/tpckv/internal/slave"
	"github.com/tpckv/tpckv/internal/webcmd"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/storage"
)

const minCapacity = 32 << 20

func main() { cmdline.Main(newApp()) }

func newApp() *cli.App {
	return &cli.App{
		Name:      "slave",
		Usage:     "keep copies of a tpckv cluster's data",
		UsageText: "slave --data DIR [flags]\nslave COMMAND --data DIR [flags]",
		Description: `A slave dials the masters, and needs no port of its own. It waits for them if
they are not up. Its name and its cluster are kept in DIR from the first start.

Example:
  slave --data data/s1 --name s1 --masters 127.0.0.1:7400`,
		Flags: slices.Concat([]cli.Flag{
			&cli.StringFlag{Name: "data", Usage: "keep the data in `DIR`, which is made if need be"},
			&cli.StringFlag{Name: "masters", Value: slave.DefaultMaster, Usage: "the masters' `ADDRESSES`, separated by commas"},
			&cli.StringFlag{Name: "name", DefaultText: "the host's, with a random ending", Usage: "the `NAME` by which the cluster knows this slave"},
			cmdline.SizeFlag("capacity", "let cell storage take at most `SIZE`, from 32MiB up; 0 is the whole disk", 0),
			cmdline.SizeFlag("scrub-rate", "look for damage by reading at most `SIZE` a second; 0 is never", slave.DefaultScrubRate),
			&cli.DurationFlag{Name: "scrub-pause", Value: slave.DefaultScrubPause, Usage: "rest for `TIME` between two passes of the scrub"},
		}, webcmd.Flags("health checks and metrics"), cmdline.CredentialFlags(), cmdline.PortFlags()),
		Commands: []*cli.Command{logCommand(), dumpCommand(), fsckCommand(), salvageCommand(), shellCommand(), mountCommand(), webcmd.Health("slave")},
		Action:   serve,
	}
}

// withDir passes --data to a subcommand, which cannot do without it.
func withDir(action func(c *cli.Context, dir string) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if c.String("data") == "" {
			return cmdline.Usagef("--data is missing: name the store's directory")
		}
		return action(c, c.String("data"))
	}
}

func capacityOf(c *cli.Context) (int64, error) {
	capacity := cmdline.SizeOf(c, "capacity")
	if capacity != 0 && capacity < minCapacity {
		return 0, cmdline.Usagef("--capacity is %d bytes, but must be at least %v (%d bytes)", capacity, cmdline.Size(minCapacity), minCapacity)
	}
	return capacity, nil
}

func serve(c *cli.Context) error {
	capacity, err := capacityOf(c)
	if err != nil {
		return err
	}
	policy, err := cmdline.Policy(c, "http")
	if err != nil {
		return err
	}
	cfg := slave.Config{
		Dir:        c.String("data"),
		Masters:    cmdline.List(c, "masters"),
		Name:       c.String("name"),
		ScrubRate:  cmp.Or(cmdline.SizeOf(c, "scrub-rate"), -1),
		ScrubPause: c.Duration("scrub-pause"),
		Dialer:     wire.NodeDialer(policy),
		Storage:    storage.Options{Capacity: capacity},
		Log:        slog.New(slog.NewTextHandler(c.App.ErrWriter, nil)),
	}
	if len(cfg.Masters) == 0 {
		return cmdline.Usagef("--masters, or TPCKV_MASTERS, is empty")
	}
	cfg.Dialer.Listed = len(cfg.Masters)
	if cfg.ScrubPause <= 0 {
		return cmdline.Usagef("--scrub-pause must be above zero")
	}
	web, err := webcmd.Bind(c, policy, cfg.Log)
	if err != nil {
		return err
	}
	return run(c.Context, cfg, web)
}

func run(ctx context.Context, cfg slave.Config, web monitor.Config) error {
	if web.Socket != nil {
		defer web.Socket.Close()
	}
	s, err := slave.Start(cfg)
	if err != nil {
		return err
	}
	var server *monitor.Server
	if web.Socket != nil {
		server = s.Monitor(web)
	}
	<-ctx.Done()
	server.Close()
	if err := s.Close(); err != nil {
		return err
	}
	cfg.Log.Info("stopped")
	return nil
}
