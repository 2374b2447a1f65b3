package client

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// List yields the keys that r selects, in order, as they all were at one moment.
// It holds one page in memory at a time, and Options.Timeout applies to each.
//
// An error is the last thing yielded. It is kv.ErrGone if that moment could not
// be kept, because the master changed or the loop paused for a minute: list
// again, with After set to the last key if a later moment will do for the rest.
//
// A value of more than MaxInMemory bytes is kv.ErrTooLarge: use Scan. To know
// the moment's version, list a Snapshot.
func (c *Client) List(ctx context.Context, r kv.Range) iter.Seq2[kv.Entry, error] {
	return c.entries(ctx, r, c.walk)
}

func (c *Client) entries(ctx context.Context, r kv.Range, walk walker) iter.Seq2[kv.Entry, error] {
	return func(yield func(kv.Entry, error) bool) {
		err := walk(ctx, r, func(entry kv.Entry, p *pin) bool {
			var err error
			if r.Values && lacksValue(entry) {
				entry, err = c.listed(ctx, r, entry, p).whole("Scan")
			}
			return yield(entry, err) && err == nil
		})
		if err != nil {
			yield(kv.Entry{}, err)
		}
	}
}

// Scan is List for values of any size, whatever r.Values says: it yields a Reader
// of each, and closes it when the loop goes on.
func (c *Client) Scan(ctx context.Context, r kv.Range) iter.Seq2[*Reader, error] {
	return c.readers(ctx, r, c.walk)
}

func (c *Client) readers(ctx context.Context, r kv.Range, walk walker) iter.Seq2[*Reader, error] {
	r.Values = true
	return func(yield func(*Reader, error) bool) {
		err := walk(ctx, r, func(entry kv.Entry, p *pin) bool {
			value := c.listed(ctx, r, entry, p)
			defer value.Close()
			return yield(value, nil)
		})
		if err != nil {
			yield(nil, err)
		}
	}
}

func (c *Client) listed(ctx context.Context, r kv.Range, entry kv.Entry, p *pin) *Reader {
	return newReader(ctx, source{c: c, space: r.Space, key: entry.Key, pin: p, borrowed: true}, entry, ReadOptions{})
}

// A visitor takes an entry with the listing's pin, if it has one, and says
// whether to go on.
type visitor func(kv.Entry, *pin) bool

// A walker visits the entries of a range, all at one read point.
type walker func(context.Context, kv.Range, visitor) error

// walk starts over if the read point is lost before anything has been visited.
func (c *Client) walk(ctx context.Context, r kv.Range, visit visitor) (err error) {
	const tries = 3
	started := false
	emit := func(entry kv.Entry, p *pin) bool {
		started = true
		return visit(entry, p)
	}
	for range tries {
		if err = c.list(ctx, r, emit); started || !errors.Is(err, kv.ErrGone) {
			break
		}
	}
	return err
}

// list pins a read point only if one request does not bring everything.
func (c *Client) list(ctx context.Context, r kv.Range, emit visitor) error {
	if err := r.Validate(); err != nil {
		return err
	}
	reply, _, err := c.ask(ctx, &wire.Request{Kind: wire.KindList, Range: r})
	if r.Values && errors.Is(err, kv.ErrDamaged) {
		return c.listPinned(ctx, r, emit)
	}
	if err != nil {
		return err
	}
	entries := reply.Page.Entries
	if !isLast(r, reply.Page) || r.Values && slices.ContainsFunc(entries, lacksValue) {
		return c.listPinned(ctx, r, emit)
	}
	for _, entry := range entries {
		if !emit(entry, nil) {
			break
		}
	}
	return nil
}

func isLast(r kv.Range, page kv.Page) bool {
	return page.Next == "" || r.Limit > 0 && len(page.Entries) >= r.Limit
}

func lacksValue(entry kv.Entry) bool { return int64(len(entry.Value)) < entry.Size }

func (c *Client) listPinned(ctx context.Context, r kv.Range, emit visitor) error {
	p, err := c.pin(ctx, "")
	if err != nil {
		return err
	}
	defer c.unpin(ctx, p)
	return c.listAt(ctx, p, r, emit, stopAtDamage)
}

func (c *Client) listAt(ctx context.Context, p *pin, r kv.Range, emit visitor, onDamage damageHandler) error {
	for {
		reply, err := c.askPinned(ctx, p, &wire.Request{Kind: wire.KindList, Range: r})
		entries := entriesOf(reply.Page)
		if r.Values && errors.Is(err, kv.ErrDamaged) {
			names := r
			names.Values = false
			reply, err = c.askPinned(ctx, p, &wire.Request{Kind: wire.KindList, Range: names})
			entries = c.withValues(ctx, p, r.Space, reply.Page.Entries, onDamage)
		}
		if err != nil {
			return err
		}
		for entry, err := range entries {
			if err != nil || !emit(entry, p) {
				return err
			}
		}
		if isLast(r, reply.Page) {
			return nil
		}
		r.After = reply.Page.Next
		if r.Limit > 0 {
			r.Limit -= len(reply.Page.Entries)
		}
	}
}

func entriesOf(page kv.Page) iter.Seq2[kv.Entry, error] {
	return func(yield func(kv.Entry, error) bool) {
		for _, entry := range page.Entries {
			if !yield(entry, nil) {
				return
			}
		}
	}
}
