package client

import (
	"context"
	"iter"

	"github.com/tpckv/tpckv/kv"
)

// A Snapshot is all keys as they were at one version. Watch goes on from there
// without a gap.
//
// The cluster keeps it until it is closed, the master or the connection is lost,
// or it goes unused for a minute. After that its listings end with kv.ErrGone.
type Snapshot struct {
	c   *Client
	pin *pin
}

// Snapshot keeps the present state. The caller must close it.
func (c *Client) Snapshot(ctx context.Context) (*Snapshot, error) {
	p, err := c.pin(ctx, "")
	if err != nil {
		return nil, err
	}
	return &Snapshot{c, p}, nil
}

// Version returns the version up to which s holds every transaction.
func (s *Snapshot) Version() kv.Version { return s.pin.version }

// List is Client.List at s's version.
func (s *Snapshot) List(ctx context.Context, r kv.Range) iter.Seq2[kv.Entry, error] {
	return s.c.entries(ctx, r, s.walker(stopAtDamage))
}

// Scan is Client.Scan at s's version.
func (s *Snapshot) Scan(ctx context.Context, r kv.Range) iter.Seq2[*Reader, error] {
	return s.c.readers(ctx, r, s.walker(stopAtDamage))
}

// ScanPastDamage is Scan, except that it goes on past a key of which no intact copy
// can be reached. It calls damaged in that key's turn, and ends if that returns an error.
//
// Damage further into a large value shows only when it is reached: that Reader
// then fails with kv.ErrDamaged, and the loop can go on to the next.
func (s *Snapshot) ScanPastDamage(ctx context.Context, r kv.Range, damaged func(key string) error) iter.Seq2[*Reader, error] {
	return s.c.readers(ctx, r, s.walker(func(key string, _ error) error { return damaged(key) }))
}

// Close lets the cluster drop the old values that it keeps for s.
func (s *Snapshot) Close() error {
	s.c.unpin(context.Background(), s.pin)
	return nil
}

func (s *Snapshot) walker(onDamage damageHandler) walker {
	return func(ctx context.Context, r kv.Range, visit visitor) error {
		if err := r.Validate(); err != nil {
			return err
		}
		return s.c.listAt(ctx, s.pin, r, visit, onDamage)
	}
}
