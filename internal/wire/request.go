package wire

import (
	"time"

	"github.com/tpckv/tpckv/kv"
)

// The limits on the frames of the client protocol.
const (
	MaxRequestSize = kv.MaxTxnSize + 2<<20 // the rest is for the operations' other fields
	MaxReplySize   = 256 << 20             // a trace repeats each key, escaped
)

// A Kind says what a Request asks for. The numbers are sent. A master answers
// one that it does not know with kv.Invalid, and keeps the connection.
type Kind uint8

// The kinds of request, with the fields of Request and Reply that each uses.
const (
	KindTxn    Kind = iota + 1 // Txn, at Pin if it only reads: Outcome
	KindList                   // Range, at Pin: Page
	KindPin                    // Key, or "" for all keys: Pin, Version
	KindUnpin                  // Pin: nothing
	KindStatus                 // nothing: Status
	KindPing                   // nothing: nothing, at once; it shows that the connection lives

	// KindVerify may run far longer than its Timeout, which bounds only its start.
	KindVerify       // nothing: Verification
	KindRemoveMember // Member, a slave's name or a master's address: nothing
	KindAddMaster    // Member, an address: nothing
	KindAcceptLoss   // nothing: Partitions, Choices

	// KindWatch asks for the changes under a prefix after a version, and waits a
	// moment if there are none. With After zero, it asks only where the present is.
	KindWatch // Key as the prefix, After: Updates, and the next After as Version

	// KindRaise makes every version that is given from then on greater than After.
	// It ends the leader's epoch if it must, and it is safe to ask for twice.
	KindRaise // After: nothing

	KindPlanLoss // nothing: the Choices that KindAcceptLoss would make
)

// The limits on KindRaise, in epochs. No single request can take more than a small
// share of the versions, and all together leave most of them.
const (
	MaxRaiseStep  = 100_000
	MaxRaiseEpoch = 4_000_000
)

// A Request is one frame from a client. Many may be under way on a connection,
// and each gets one last Reply, in any order.
type Request struct {
	ID   uint64 // never used twice on a connection, but for zero: the Reply is ignored
	Kind Kind

	// Timeout is how long the master may take, from when the request arrives.
	Timeout time.Duration

	Txn   kv.Txn
	Pin   uint64 // a read point pinned on this connection; zero is the latest state
	Range kv.Range
	Key   string

	Member string

	// Stream, if not zero, makes transactions that share it on this connection
	// take effect in the order in which they were sent.
	Stream uint64

	After kv.Version

	// Activity, with KindStatus, also asks for the counts that the status page plots.
	Activity bool
}

// Changes reports whether r can change the cluster, and so leave its outcome
// unknown.
func (r *Request) Changes() bool {
	switch r.Kind {
	case KindTxn:
		return !r.Txn.ReadOnly()
	case KindRemoveMember, KindAddMaster, KindAcceptLoss, KindRaise:
		return true
	default:
		return false
	}
}

// A Reply is one frame from a master.
type Reply struct {
	ID      uint64
	Outcome kv.Outcome // with Err, only its Trace
	Err     *kv.Error
	Page    kv.Page
	Pin     uint64
	Version kv.Version
	Status  *kv.Status

	// Leader is the leading master's address, if that is another and known.
	Leader string

	// Elsewhere, beside an Err of kv.Unavailable, says that the fault lies with
	// this master, which is stopping or does not lead. The client asks again.
	Elsewhere bool

	// More says that this is a part of a stream, and not the last Reply.
	More bool

	Verification *kv.Verification
	Partitions   int
	Updates      []kv.Update
	Activity     []byte // a monitor.Activity, as JSON
	Choices      []kv.LossChoice
}

// CodeRequest codes a Request.
func CodeRequest(c *Codec, r *Request) {
	defer c.End(c.Begin())
	Uint(c, &r.ID)
	Uint(c, &r.Kind)
	Int(c, &r.Timeout)
	codeTxn(c, &r.Txn)
	Uint(c, &r.Pin)
	Range(c, &r.Range)
	String(c, &r.Key)
	String(c, &r.Member)
	Uint(c, &r.Stream)
	Uint(c, &r.After)
	Bool(c, &r.Activity)
}

// CodeReply codes a Reply.
func CodeReply(c *Codec, r *Reply) {
	defer c.End(c.Begin())
	Uint(c, &r.ID)
	codeOutcome(c, &r.Outcome)
	Pointer(c, &r.Err, codeError)
	codePage(c, &r.Page)
	Uint(c, &r.Pin)
	Uint(c, &r.Version)
	Pointer(c, &r.Status, codeJSON)
	String(c, &r.Leader)
	Bool(c, &r.Elsewhere)
	Bool(c, &r.More)
	Pointer(c, &r.Verification, codeJSON)
	Int(c, &r.Partitions)
	Slice(c, &r.Updates, codeUpdate)
	Bytes(c, &r.Activity)
	Slice(c, &r.Choices, codeJSON)
}

// AppendReply appends r's frame to buf. It serves as WriterOptions.Append.
func AppendReply(buf []byte, r *Reply) []byte { return AppendFrame(buf, r, CodeReply) }

// Size returns roughly how much memory r holds, for Writer.Send.
func (r *Reply) Size() int {
	const perElement = 64
	size := 0
	for i := range r.Outcome.Results {
		size += perElement + len(r.Outcome.Results[i].Value)
	}
	for _, line := range r.Outcome.Trace {
		size += perElement + len(line)
	}
	for i := range r.Page.Entries {
		size += perElement + len(r.Page.Entries[i].Key) + len(r.Page.Entries[i].Value)
	}
	for _, update := range r.Updates {
		for i := range update.Changes {
			size += perElement + len(update.Changes[i].Key) + len(update.Changes[i].Value)
		}
	}
	if r.Status != nil {
		size += 4 * perElement * (len(r.Status.Slaves) + len(r.Status.Partitions))
	}
	return size
}
