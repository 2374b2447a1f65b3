package master

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const rebuilding refusal = "the master is rebuilding its catalog from the slaves"

// Rebuild listens as a master would, until every slave that holds data has said
// what it knows, but for those named in without. It then makes cfg.Dir a lone
// master's directory. It changes nothing on the slaves.
func Rebuild(ctx context.Context, cfg Config, without []string) (*tpc.Catalog, error) {
	cfg.Listen = cmp.Or(cfg.Listen, address.Default)
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	if cfg.Dir != "" {
		if err := catalog.CheckEmpty(cfg.Dir); err != nil {
			return nil, err
		}
	}
	socket, address, err := cfg.bind()
	if err != nil {
		return nil, err
	}
	cfg.Log.Info("listening for slaves", "address", socket.Addr().String(), "data", cfg.Dir)
	ctx, cancel := context.WithCancel(ctx)
	hellos := make(chan *tpc.Hello)
	l := newListener(socket, maxGreeting, cfg.Log)
	l.start(func(guest *secure.Guest) error { return interview(ctx, guest, cfg.Security, hellos) })
	defer l.wait(0)
	defer l.Close()
	defer cancel()

	cat, err := (&census{without: without, log: cfg.Log}).take(ctx, hellos)
	if err != nil {
		return nil, err
	}
	return cat, catalog.Install(cfg.Dir, address, cat)
}

// interview passes on a slave's hello, and sends everybody away.
func interview(ctx context.Context, guest *secure.Guest, policy secure.Policy, hellos chan<- *tpc.Hello) error {
	conn, err := shakeHands(guest, policy, func(hello wire.Hello, _ secure.Right) (welcome wire.Welcome) {
		if hello.Role != wire.RoleSlave {
			welcome.Err = rebuilding.err()
		}
		return welcome
	})
	if err != nil {
		return err
	}
	hello, err := readHello(conn, wire.NewReader(conn, tpc.MaxFrameSize))
	if err != nil {
		return err
	}
	select {
	case hellos <- hello:
	case <-ctx.Done():
	}
	_ = turnAway(conn, string(rebuilding)) // which is no fault of the slave's
	return nil
}

// A census gathers the slaves' copies of the catalog.
type census struct {
	without []string
	log     *slog.Logger

	heard   []*tpc.Hello
	waiting string
}

func (c *census) take(ctx context.Context, hellos <-chan *tpc.Hello) (*tpc.Catalog, error) {
	for {
		select {
		case hello := <-hellos:
			if cat, err := c.add(hello); cat != nil || err != nil {
				return cat, err
			}
		case <-ctx.Done():
			return nil, kv.Errorf(kv.Unavailable, "stopped while waiting for %s; nothing was written", cmp.Or(c.waiting, "the slaves"))
		}
	}
}

// add returns the catalog, once there is nobody left to wait for.
func (c *census) add(hello *tpc.Hello) (*tpc.Catalog, error) {
	known := func(h *tpc.Hello) bool { return h.Store == hello.Store }
	if hello.Cluster == "" || hello.Broken != "" || len(c.heard) >= maxNodes || slices.ContainsFunc(c.heard, known) {
		return nil, nil // one that cannot open its store may have had the newest copy
	}
	if len(c.heard) > 0 && c.heard[0].Cluster != hello.Cluster {
		return nil, kv.Errorf(kv.Invalid, "%s, but %s: stop the slaves of one, and try again", belonging(c.heard[0]), belonging(hello))
	}
	if hello.Catalog != nil {
		if err := hello.Catalog.Level.CheckKnown(); err != nil {
			return nil, err
		}
	}
	c.heard = append(c.heard, hello)
	cat, missing := tpc.Rebuild(c.heard)
	awaited := slices.DeleteFunc(slices.Clone(missing), func(name string) bool { return slices.Contains(c.without, name) })
	c.waiting = kv.Printable(strings.Join(awaited, ","))
	c.log.Info("heard a slave", "slave", hello.Name, "cluster", hello.Cluster, "waiting-for", c.waiting)
	if cat == nil || len(awaited) > 0 {
		return nil, nil
	}
	if len(missing) > 0 {
		c.log.Warn("going on without some slaves", "slaves", strings.Join(missing, ","))
	}
	return cat, nil
}

func belonging(h *tpc.Hello) string {
	return fmt.Sprintf("slave %s belongs to cluster %s", kv.Quote(h.Name), kv.Printable(h.Cluster))
}
