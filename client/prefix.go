package client

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/tpckv/tpckv/internal/steps"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// DeleteOptions configures DeletePrefix.
type DeleteOptions struct {
	// RequestID makes a repeat with the same id and prefix delete nothing, as in
	// kv.Txn. With one, the keys must fit in one transaction.
	RequestID string

	// Trace is as in kv.Txn.
	Trace bool
}

// A Deletion is what DeletePrefix did.
type Deletion struct {
	Keys     int  // how many it certainly deleted
	Repeated bool // the request id had already been committed
	Trace    []string
}

// DeletePrefix deletes the keys that begin with prefix, which must not be empty.
// A key that is written meanwhile may stay.
//
// Keys that fit in one transaction go together or not at all. More take several,
// as do keys that a slave on a full disk has no room to delete at once. A failure
// after the first transaction is kv.ErrUnknown: some keys are gone, and a second
// call deletes the rest. With a request id, there is never more than one.
func (c *Client) DeletePrefix(ctx context.Context, prefix string, opts DeleteOptions) (Deletion, error) {
	var deletion Deletion
	if prefix == "" {
		return deletion, kv.Errorf(kv.Invalid, "the prefix is empty, and would match every key")
	}
	r := kv.Range{Prefix: prefix}
	if err := r.Validate(); err != nil {
		return deletion, err
	}
	commit := func(ops []kv.Op) error { return c.commitDeletes(ctx, prefix, ops, opts, &deletion) }
	var step steps.Size
	for {
		ops, more, err := c.gatherDeletes(ctx, r)
		if err == nil && more && opts.RequestID != "" {
			err = kv.Errorf(kv.TooLarge, "a request id covers one transaction, and more than the %d keys that fit in one begin with %s",
				len(ops), kv.Quote(prefix))
		}
		if err == nil && opts.RequestID != "" {
			err = commit(ops)
		} else if err == nil {
			err = step.Commit(ops, commit)
		}
		switch {
		case err != nil && deletion.Keys > 0:
			partly := kv.Errorf(kv.Unknown, "deleted %d keys, and may have left others: %v", deletion.Keys, err)
			return deletion, &failure{partly, unknownCause(ctx, err)}
		case err != nil || !more:
			return deletion, err
		}
		r.After = ops[len(ops)-1].Key
	}
}

// gatherDeletes fills one transaction with deletes of the first keys in r.
func (c *Client) gatherDeletes(ctx context.Context, r kv.Range) (ops []kv.Op, more bool, err error) {
	size := 0
	for {
		r.Limit = kv.MaxTxnOps + 1 - len(ops)
		reply, _, err := c.ask(ctx, &wire.Request{Kind: wire.KindList, Range: r})
		if err != nil {
			return nil, false, err
		}
		for _, entry := range reply.Page.Entries {
			if size += len(entry.Key); size > kv.MaxTxnSize || len(ops) == kv.MaxTxnOps {
				return ops, true, nil
			}
			ops = append(ops, kv.Delete(entry.Key).OrSkip())
		}
		if r.After = reply.Page.Next; r.After == "" {
			return ops, false, nil
		}
	}
}

func (c *Client) commitDeletes(ctx context.Context, prefix string, ops []kv.Op, opts DeleteOptions, d *Deletion) error {
	txn := kv.Txn{Ops: ops, Trace: opts.Trace}
	if opts.RequestID != "" {
		// A repeat finds other keys, and so the master refuses it as a reuse of
		// the id. With the prefix bound into the id, it can be nothing else.
		txn.RequestID = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q%q", opts.RequestID, prefix)))
		if len(ops) == 0 {
			txn.Ops = []kv.Op{kv.Delete(prefix).OrSkip()} // only a write stores an id
		}
	}
	if len(txn.Ops) == 0 {
		return nil
	}
	outcome, err := c.Txn(ctx, txn)
	if txn.RequestID != "" && errors.Is(err, kv.ErrInvalid) {
		outcome.Repeated, err = true, nil
	}
	d.Repeated, d.Trace = outcome.Repeated, append(d.Trace, outcome.Trace...)
	for _, result := range outcome.Results {
		if result.Code == kv.OK {
			d.Keys++
		}
	}
	return err
}
