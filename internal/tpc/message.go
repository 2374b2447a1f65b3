package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// Hello is what a slave says when it connects, before any frame.
type Hello struct {
	Name    string
	Store   string   // the random id of its data directory
	Cluster string   // empty if it has never joined one
	Epoch   uint64   // the highest by which it was fenced
	Catalog *Catalog // the latest that it was sent, or nil

	// Broken, if not empty, says why its store cannot be opened. It then knows
	// only its Name, Store, Cluster and Level, and waits for a Refusal.
	Broken string

	Level Level // the newest that its program knows
}

// A Frame is what one side of a session sends at once.
type Frame struct {
	// Seq counts from 1 in each session. A frame that holds only a Pulse or a
	// Refusal has 0, and may be sent at any time.
	Seq      uint64
	Messages []Message
}

// MaxFrameSize bounds the keys and values in one frame, with room to spare
// for their encoding.
const MaxFrameSize = 96 << 20

// A Message is a pointer to one of the message types in this package.
type Message interface{ message() }

// Refusal ends a session that the master will not have. The slave reports the
// reason, and tries again later.
type Refusal struct {
	Reason string

	// Reset tells a broken slave that all it held has an intact copy elsewhere,
	// so that it can set its files aside and return empty.
	Reset bool
}

// Fence opens a session. The slave durably refuses older epochs from now on,
// and answers with a Report.
type Fence struct {
	Slave   SlaveID
	Catalog *Catalog
}

// Report is all that a slave remembers of the protocol.
type Report struct {
	LastID  kv.Version // its high-water mark
	Batches []Record   // in order of id, without their Txns
	Marks   []Mark     // what it knows of other slaves

	// Unsure says that it has cut its log's tail, and may have lost a vote.
	Unsure bool

	Holds PartitionSet // where it has any data, current or not
	Usage Usage

	// These say why it lacks a batch. Slaves of FirstLevel leave them out.
	Gaps   []Gap
	Voided []kv.Version
}

// A Mark says that a slave has synced its vote on a batch.
type Mark struct {
	Slave SlaveID
	ID    kv.Version
}

// Assure tells a slave that every batch which it can have missed or lost has been
// dealt with.
type Assure struct{}

// Placement gives a slave the new catalog. It keeps a copy, from which the
// masters' can be rebuilt.
type Placement struct{ Catalog *Catalog }

// VoteRequest is VOTE-REQUEST for each transaction of a batch that concerns
// one slave.
type VoteRequest struct {
	Batch      kv.Version
	Now        int64        // the master's time, in Unix milliseconds
	Partitions PartitionSet // all that the batch touches
	Slaves     []SlaveID    // all its participants
	Txns       []Part
}

// A Part is the operations of a transaction that fall in one slave's
// partitions.
type Part struct {
	ID  kv.Version
	Ops []kv.Op
}

// Vote is VOTE-ABORT for the transactions in Noes, and VOTE-COMMIT for the
// rest. It leaves only when it is on the slave's disk.
type Vote struct {
	Batch kv.Version

	// Refused, unless it is OK, says that the slave logged nothing, and why.
	Refused kv.Code

	Digests []Digest
	Noes    []No
	Results []OpResult // in order; a Set without a condition has none
}

// A Digest sums up all that a replica found and voted in one partition, so
// that replicas can be seen to have voted alike.
type Digest struct {
	Partition Partition
	Sum       uint64
}

// A No is one reason to abort a transaction.
type No struct {
	Txn  kv.Version
	Op   int // an index into the Part, or -1
	Code kv.Code
}

// An OpResult is the result of one operation of a Part.
type OpResult struct {
	Txn    kv.Version
	Op     int
	Result kv.Result
}

// Outcome is GLOBAL-COMMIT or GLOBAL-ABORT for each transaction of a batch.
type Outcome struct {
	Batch   kv.Version
	Void    bool         // all are aborted
	Aborted []kv.Version // in order; on every slave, those of the whole batch

	// Recovered says that a new master found that the batch stands. Those that
	// it evicted in doing so may never have voted.
	Recovered bool
}

// Commits reports whether o commits the transaction txn of its batch.
func (o *Outcome) Commits(txn kv.Version) bool {
	_, aborted := slices.BinarySearch(o.Aborted, txn)
	return !o.Void && !aborted
}

// Ack is ACK: the outcome is on the slave's disk.
type Ack struct {
	Batch kv.Version

	// Missing says instead that the batch stood, yet the slave never had it.
	Missing bool
}

// Forget says that every participant still in sync has ACKed a batch.
type Forget struct{ Batch kv.Version }

// Flush asks for the ACKs that are waiting for a sync, when no VoteRequest has
// come to cause one.
type Flush struct{}

// Pulse shows that a slave's process lives. It is sent every PulseInterval by
// something that never waits for the disk.
type Pulse struct {
	// Progress changes whenever the slave finishes a write or a sync, and while
	// it receives a large frame. That tells a busy slave from a hung one, so
	// small frames and reads must not change it.
	Progress uint64
	Usage    Usage
}

// Usage is how full a slave's store is.
type Usage struct {
	Keys, Used, Disk, Free int64
	Intake                 Intake
}

// Damage says that a slave's scrub could not read a name.
type Damage struct{ Name Name }

func (*Refusal) message()     {}
func (*Fence) message()       {}
func (*Report) message()      {}
func (*Assure) message()      {}
func (*Placement) message()   {}
func (*VoteRequest) message() {}
func (*Vote) message()        {}
func (*Outcome) message()     {}
func (*Ack) message()         {}
func (*Forget) message()      {}
func (*Flush) message()       {}
func (*Pulse) message()       {}
func (*Damage) message()      {}
