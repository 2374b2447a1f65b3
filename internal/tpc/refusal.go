package tpc

import (
	"bytes"
	"slices"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// This file keeps the promise that a refused write is not applied.

// A heldRefusal is the answer to a transaction of a void batch. It waits until a
// slave has the verdict on its disk. Before that the verdict is only with the
// masters. If their catalog were lost and rebuilt from the slaves, the batch would
// be found to stand.
type heldRefusal struct {
	err      *kv.Error
	trace    []string
	deadline time.Duration
	done     func(kv.Outcome, error)
}

// fail ends t with an error.
func (t *txn) fail(err *kv.Error) {
	s := t.voidedBy
	if s == nil || s.acked || t.done == nil || err.Code == kv.Unknown {
		t.finish(kv.Outcome{}, err)
		return
	}
	s.refusals = append(s.refusals, heldRefusal{err, t.trace, t.deadline, t.done})
	t.done = nil
	if s.retired { // no ACK can come any more
		s.releaseRefusals()
	}
}

// releaseRefusals gives the answers that s holds. Without an ACK they are Unknown.
func (s *settlement) releaseRefusals() {
	refusals := s.refusals
	s.refusals = nil
	for _, r := range refusals {
		err := r.err
		if !s.acked {
			err = kv.Errorf(kv.Unknown, "the outcome is unknown: no slave has recorded that the transaction was aborted: %v", r.err)
		}
		r.done(kv.Outcome{Trace: r.trace}, err)
	}
}

// hurryRefusals asks for the ACKs that refusals wait for, and gives up on those
// that cannot come in time.
func (c *Coordinator) hurryRefusals() {
	for _, s := range c.settling {
		if len(s.refusals) == 0 {
			continue
		}
		late := slices.ContainsFunc(s.refusals, func(r heldRefusal) bool { return r.deadline <= c.uptime })
		if late || !slices.ContainsFunc(s.waiting, (*member).isUp) {
			s.releaseRefusals()
		}
		for _, m := range s.waiting {
			if m.up && m.link.unsynced > 0 {
				m.link.flush()
			}
		}
	}
}

// orRepeat returns the done function for t, which has a request id. If the cluster
// cannot take t, it looks the id up. An earlier call may have been committed, and
// "not applied" would then make the caller do the work again under another id.
func (c *Coordinator) orRepeat(t *txn, done func(kv.Outcome, error)) func(kv.Outcome, error) {
	return func(refused kv.Outcome, refusal error) {
		if code := kv.CodeOf(refusal); code != kv.Unavailable && code != kv.Full || t.deadline <= c.uptime {
			done(refused, refusal)
			return
		}
		lookUp := Request{Txn: kv.Txn{Ops: t.ops[:1]}, Timeout: t.deadline - c.uptime}
		c.readKeys(lookUp, func(found kv.Outcome, err error) {
			if err == nil && bytes.Equal(found.Results[0].Value, t.ops[1].Value) {
				done(kv.Outcome{Version: found.Results[0].Version, Repeated: true, Trace: refused.Trace}, nil)
			} else {
				done(refused, refusal)
			}
		})
	}
}
