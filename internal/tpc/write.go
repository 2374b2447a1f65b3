package tpc

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// A Request is a transaction, with the terms on which it is made.
type Request struct {
	Txn     kv.Txn // must not change afterwards
	Timeout time.Duration

	// Stream, unless it is zero, keeps the order of the writes that share it.
	Stream uint64

	// Pin, for a transaction that only reads, is where it reads.
	Pin PinID
}

// A txn is a transaction on its way through two-phase commit.
type txn struct {
	ops        []kv.Op // the caller's, after any of the master's own
	own        int
	keys       []KeyHash
	partitions PartitionSet
	size       int
	stream     uint64
	deadline   time.Duration
	done       func(kv.Outcome, error) // nil once it is answered

	traced bool
	trace  []string

	notBefore int64 // the least time that its batch may have, in Unix milliseconds
	alone     bool  // it gets a batch to itself
	setbacks  int   // void batches for which it was to blame

	voidedBy *settlement // of its last try, if that was void

	// These are of the present try.
	id      kv.Version
	results []kv.Result
	no      *No // the first reason to abort, with Op an index into ops
	noBy    *member

	oneKey [1]KeyHash
}

// Submit runs a transaction. The error that done gets is a *kv.Error, and only
// one with the code Unknown leaves open whether the writes were applied.
func (c *Coordinator) Submit(r Request, done func(kv.Outcome, error)) {
	switch err := r.Txn.Validate(); {
	case err != nil:
		done(kv.Outcome{}, err)
	case r.Txn.ReadOnly():
		c.readKeys(r, done)
	case r.Pin != 0:
		done(kv.Outcome{}, kv.Errorf(kv.Invalid, "a transaction at a pinned read point cannot write"))
	default:
		ops := withRequestID(r.Txn)
		t := c.newTxn(ops, c.uptime+r.Timeout, done)
		t.own, t.stream, t.traced = len(ops)-len(r.Txn.Ops), r.Stream, r.Txn.Trace
		if t.own > 0 {
			t.done = c.orRepeat(t, done)
		}
		c.enqueue(t)
	}
}

func (c *Coordinator) newTxn(ops []kv.Op, deadline time.Duration, done func(kv.Outcome, error)) *txn {
	t := &txn{ops: ops, size: weighOps(ops), deadline: deadline, done: done}
	t.keys, t.partitions = c.locate(ops, t.oneKey[:0])
	return t
}

// locate appends the hash of each operation's key to keys.
func (c *Coordinator) locate(ops []kv.Op, keys []KeyHash) (_ []KeyHash, partitions PartitionSet) {
	for i := range ops {
		key := hashKey(ops[i].Key)
		keys = append(keys, key)
		partitions |= c.partitionOf(key).set()
	}
	return keys, partitions
}

func (c *Coordinator) partitionOf(key KeyHash) Partition { return key.partition(c.catalog.Partitions) }

// withRequestID puts two operations in front of a transaction that has a
// request id: one reads what is stored under the id, and one stores the
// transaction's fingerprint there, or else aborts.
func withRequestID(t kv.Txn) []kv.Op {
	if t.RequestID == "" {
		return t.Ops
	}
	return append([]kv.Op{
		{Kind: kv.OpGet, Space: requests, Key: t.RequestID},
		{Kind: kv.OpPut, Space: requests, Key: t.RequestID, Value: fingerprint(t.Ops), TTL: kv.RequestIDLifetime},
	}, t.Ops...)
}

// fingerprint tells a repeat from another transaction under the same id. It
// leaves out what an honest repeat may work out afresh: expiries and uploads.
func fingerprint(ops []kv.Op) []byte {
	var sum uint64
	for i := range ops {
		op := &ops[i]
		for _, x := range [...]uint64{
			uint64(op.Kind), uint64(op.Space), uint64(op.If), uint64(hashKey(op.Key)), uint64(crc32.Checksum(op.Value, castagnoli)),
			uint64(op.Offset), uint64(op.Length), uint64(op.Number),
		} {
			sum = scramble(sum + x + 1)
		}
	}
	return binary.BigEndian.AppendUint64(nil, sum)
}

func (t *txn) finish(outcome kv.Outcome, err error) {
	if done := t.done; done != nil {
		t.done, outcome.Trace = nil, t.trace
		done(outcome, err)
	}
}

// answer tells the caller of a transaction in a batch that stood.
func (t *txn) answer() {
	switch {
	case t.no == nil:
		t.finish(kv.Outcome{Version: t.id, Results: t.results[t.own:]}, nil)
	case t.own == 0 || t.no.Op != 1 || t.no.Code != kv.Exists:
		t.fail(t.whyRefused(*t.no, t.noBy))
	case bytes.Equal(t.results[0].Value, t.ops[1].Value):
		t.finish(kv.Outcome{Version: t.results[0].Version, Repeated: true}, nil)
	default:
		t.fail(kv.Errorf(kv.Invalid, "the request id %s was already used for another transaction", kv.Quote(t.ops[0].Key)))
	}
}

// whyRefused explains a slave's no.
func (t *txn) whyRefused(no No, by *member) *kv.Error {
	switch {
	case no.Code == kv.Full:
		return t.whyFull(by)
	case no.Op < t.own && no.Code == kv.Damaged:
		return kv.Errorf(kv.Damaged, "slave %s could not take the transaction: damaged; run 'kvctl verify', and try again", kv.Printable(by.Name))
	case no.Op < t.own:
		return kv.Errorf(no.Code, "slave %s could not take the transaction: %v", kv.Printable(by.Name), no.Code)
	}
	var result kv.Result
	if t.results != nil {
		result = t.results[no.Op]
	}
	result.Code = no.Code
	return opError(no.Op-t.own, &t.ops[no.Op], &result)
}

// opError explains the failure of the operation with index i.
func opError(i int, op *kv.Op, r *kv.Result) *kv.Error {
	var what string
	switch code := r.Code; {
	case code == kv.NotFound, code == kv.Mismatch && !r.Found:
		what = "is not found"
	case code == kv.Exists:
		what = "already exists"
	case code == kv.Mismatch && op.If == kv.IfVersion && op.Version != r.Version:
		what = fmt.Sprintf("has version %d, not %d", r.Version, op.Version)
	case code == kv.Mismatch:
		what = "has another value than expected"
	case code == kv.NotInteger:
		what = "does not hold a 64-bit decimal integer"
	case code == kv.Overflow:
		what = "would overflow a 64-bit integer"
	case code == kv.TooLarge && op.Kind.Writes():
		what = "would grow past the limit of 16 GiB"
	case code == kv.TooLarge:
		what = "takes the values to return over the limit of 32 MiB for one transaction"
	case code == kv.Gone:
		what = "has no such upload: it has expired, or is not complete"
	case code == kv.Damaged:
		what = "is damaged, and no intact copy can be reached: " + afterDamage(op.Space)
	default:
		what = "failed: " + code.String()
	}
	return &kv.Error{Code: r.Code, Op: i, Message: "key " + kv.Quote(op.Key) + " " + what}
}

// record adds a message to t's trace.
func (t *txn) record(verb string, m *member, message string) {
	if t.traced {
		t.trace = append(t.trace, traceLine(verb, m, message))
	}
}

func traceLine(verb string, m *member, message string) string {
	return verb + " " + kv.Printable(m.Name) + " " + message
}

// describeOps lists the caller's operations after the name of a message.
func describeOps(message string, ops []kv.Op) string {
	words := []string{message}
	for i := range ops {
		if ops[i].Space != requests {
			words = append(words, ops[i].String())
		}
	}
	return strings.Join(words, " ")
}
