package master

import (
	"errors"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// A Backend is what the server of a client protocol needs from a master.
type Backend interface {
	// Batch calls ask, and then sends all that it asked for together. ask must
	// not block, and may use its Requests only until it returns.
	Batch(ask func(Requests))
}

// Requests are what a client can ask, with the meaning that tpc.Coordinator
// gives them, whichever master leads. Each done is called once, perhaps at once,
// and must not block or ask for more. A pin that has outlived its epoch, or the
// connection to its leader, gives kv.Gone.
type Requests interface {
	Submit(r tpc.Request, done func(kv.Outcome, error))
	List(r kv.Range, pin tpc.PinID, timeout time.Duration, done func(kv.Page, error))
	Pin(key string, timeout time.Duration, done func(tpc.PinID, kv.Version, error))
	Unpin(pin tpc.PinID)

	// Manage takes an operator's request: of wire.KindStatus, KindVerify,
	// KindRemoveMember, KindAddMaster, KindAcceptLoss, KindPlanLoss or KindRaise. It
	// also takes KindWatch.
	Manage(r wire.Request, done func(wire.Reply, error))

	// Leading may be called from a done. If it is false, kv.Unavailable speaks
	// only of this master, and the client should ask again.
	Leading() bool

	// Leader may be too. It returns the leader's address, if that is another
	// master and known.
	Leader() string
}

// perform asks of r what a request of the client protocol does. Its Pin is r's own.
func perform(r Requests, request *wire.Request, done func(wire.Reply, error)) {
	switch pin := tpc.PinID(request.Pin); request.Kind {
	case wire.KindTxn:
		r.Submit(tpc.Request{Txn: request.Txn, Timeout: request.Timeout, Stream: request.Stream, Pin: pin},
			func(outcome kv.Outcome, err error) { done(wire.Reply{Outcome: outcome}, err) })
	case wire.KindList:
		r.List(request.Range, pin, request.Timeout, func(page kv.Page, err error) { done(wire.Reply{Page: page}, err) })
	case wire.KindPin:
		r.Pin(request.Key, request.Timeout, func(id tpc.PinID, version kv.Version, err error) {
			done(wire.Reply{Pin: uint64(id), Version: version}, err)
		})
	case wire.KindUnpin:
		r.Unpin(pin)
		done(wire.Reply{}, nil)
	case wire.KindStatus, wire.KindVerify, wire.KindRemoveMember, wire.KindAddMaster, wire.KindAcceptLoss, wire.KindPlanLoss,
		wire.KindRaise, wire.KindWatch:
		r.Manage(*request, done)
	default:
		done(wire.Reply{}, kv.Errorf(kv.Invalid, "the master knows no request of kind %d; it may be older than the client", request.Kind))
	}
}

func asKV(err error) *kv.Error {
	if e, ok := errors.AsType[*kv.Error](err); ok {
		return e
	}
	return kv.Errorf(kv.Unknown, "%v", err)
}

// A refusal is the Requests of a master that cannot serve. It says why.
type refusal string

func (why refusal) err() *kv.Error { return kv.Errorf(kv.Unavailable, "%s", string(why)) }

func (why refusal) Submit(_ tpc.Request, done func(kv.Outcome, error)) { done(kv.Outcome{}, why.err()) }

func (why refusal) List(_ kv.Range, _ tpc.PinID, _ time.Duration, done func(kv.Page, error)) {
	done(kv.Page{}, why.err())
}

func (why refusal) Pin(_ string, _ time.Duration, done func(tpc.PinID, kv.Version, error)) {
	done(0, 0, why.err())
}

func (why refusal) Manage(_ wire.Request, done func(wire.Reply, error)) {
	done(wire.Reply{}, why.err())
}

func (refusal) Unpin(tpc.PinID) {}
func (refusal) Leading() bool   { return false }
func (refusal) Leader() string  { return "" }
