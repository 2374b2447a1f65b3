package master

import (
	"cmp"
	"context"
	"log/slog"

	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/wire"
)

// Repair sets a damaged catalog aside, so that the next Start rejoins cfg.Peers as a
// new member. Until a majority of them is intact it changes nothing, and listens as a
// master would, to tell each caller what is wrong.
func Repair(ctx context.Context, cfg Config, damage *catalog.DamageError) error {
	cfg.Listen = cmp.Or(cfg.Listen, address.Default)
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	socket, address, err := cfg.bind()
	if err != nil {
		return err
	}
	cfg.Log.Error("the catalog is damaged", "file", damage.Path, "cause", damage.Err)
	refuse := func(wire.Hello, secure.Right) wire.Welcome {
		return wire.Welcome{Err: refusal(damage.Error()).err()}
	}
	l := newListener(socket, maxGreeting, cfg.Log)
	l.start(func(guest *secure.Guest) error {
		_, _ = shakeHands(guest, cfg.Security, refuse) // a refusal is no news for the log
		return nil
	})
	defer l.wait(0)
	defer l.Close()
	return catalog.Repair(ctx, cfg.group(address), damage)
}
