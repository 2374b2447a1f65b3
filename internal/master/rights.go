package master

import (
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/wire"
)

// rightFor returns the right that a request needs. The master that a client has
// dialed checks it, since the leader sees only that master's token. A kind that
// is not listed here needs the highest.
func rightFor(request *wire.Request) secure.Right {
	switch request.Kind {
	case wire.KindTxn:
		if request.Txn.ReadOnly() {
			return secure.Read
		}
		return secure.Write
	case wire.KindRaise:
		return secure.Write
	case wire.KindList, wire.KindPin, wire.KindUnpin, wire.KindStatus, wire.KindPing, wire.KindVerify, wire.KindWatch, wire.KindPlanLoss:
		return secure.Read
	default:
		return secure.Cluster
	}
}
