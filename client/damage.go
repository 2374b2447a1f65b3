package client

import (
	"context"
	"errors"
	"iter"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// A master refuses a whole page of a listing if it cannot read one of its values.
// It does so even if each value is intact on some replica, but on none are all of
// them. This file reads the values of such a page apart from its names.

// A damageHandler is told of a key that has no intact copy. It returns nil to
// leave the key out, or the error that ends the listing.
type damageHandler func(key string, cause error) error

func stopAtDamage(_ string, cause error) error { return cause }

// withValues yields the listed entries with their values, or the beginnings of
// large ones. It halves a group of keys until the group is small enough for one
// request and can be read, so a damaged key costs a few requests and not a page of them.
func (c *Client) withValues(ctx context.Context, p *pin, space kv.Space, listed []kv.Entry, onDamage damageHandler) iter.Seq2[kv.Entry, error] {
	return func(yield func(kv.Entry, error) bool) {
		var visit func(group []kv.Entry) (more bool)
		visit = func(group []kv.Entry) bool {
			entries, err := c.readGroup(ctx, p, space, group)
			damaged := errors.Is(err, kv.ErrDamaged)
			switch half := len(group) / 2; {
			case half > 0 && (damaged || errors.Is(err, errLargeGroup)):
				return visit(group[:half]) && visit(group[half:])
			case damaged:
				err = onDamage(group[0].Key, err)
			}
			if err != nil {
				yield(kv.Entry{}, err)
				return false
			}
			for _, entry := range entries {
				if !yield(entry, nil) {
					return false
				}
			}
			return true
		}
		if len(listed) > 0 {
			visit(listed)
		}
	}
}

var errLargeGroup = errors.New("the values are too large for one request")

// readGroup takes each entry anew from what it reads, since the replica that
// listed the key may have had a copy without a version or a size.
func (c *Client) readGroup(ctx context.Context, p *pin, space kv.Space, group []kv.Entry) ([]kv.Entry, error) {
	txn := kv.Txn{Ops: make([]kv.Op, len(group))}
	var size int64
	for i, entry := range group {
		txn.Ops[i] = kv.Op{Kind: kv.OpGet, Space: space, Key: entry.Key, Length: kv.MaxPageValue}
		if entry.Version == 0 {
			size += kv.MaxPageValue
		} else {
			size += min(entry.Size, kv.MaxPageValue)
		}
	}
	if size > partSize {
		return nil, errLargeGroup
	}
	reply, err := c.askPinned(ctx, p, &wire.Request{Kind: wire.KindTxn, Txn: txn})
	if err != nil {
		return nil, err
	}
	if err := checkOutcome(txn, reply.Outcome); err != nil {
		return nil, err
	}
	entries := make([]kv.Entry, len(group))
	for i, result := range reply.Outcome.Results {
		if entries[i], err = entryOf(group[i].Key, result); err != nil {
			return nil, err
		}
	}
	return entries, nil
}
