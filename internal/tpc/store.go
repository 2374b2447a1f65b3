package tpc

import (
	"github.com/tpckv/tpckv/kv"
)

// A Store is the journal file system as a Participant needs it. What it is
// told goes to one log, in order, and a crash keeps a prefix of that. Only Upgrade
// syncs that log. Otherwise the driver does, when the Participant asks.
//
// An error that matches kv.ErrFull, kv.ErrDamaged, kv.ErrGone, kv.ErrTooLarge
// or kv.ErrUnavailable costs one request. Any other ends the Participant.
type Store interface {
	View

	// Hold keeps the committed state as it is now.
	Hold() Snapshot

	// Expired returns up to limit names that had expired by now, oldest first.
	Expired(now int64, limit int) []Name

	// Begin starts a batch. Its id is above LastID.
	Begin(id kv.Version) (Batch, error)

	// Resolve commits or aborts each action of a prepared batch as the
	// record's Outcome says, and remembers the record in place of the old one.
	Resolve(record *Record) error
	Forget(batch kv.Version) error

	// Records returns the batches that are prepared or remembered, by id.
	Records() ([]Record, error)

	State() (State, error)
	SetState(*State) error

	// Upgrade makes all that was logged durable, and then starts to move the
	// store to format 2, unless it has that format already.
	Upgrade() error

	// Inspect checks and repairs a part of what the store needs in order to open,
	// and describes the damage. A pass begins at 0, and ends when next is 0.
	Inspect(from int64) (next int64, faults []string, err error)

	// SetAside copies the committed files with these names to a place outside the
	// store, which label names. It copies about budget bytes in one call, and reports
	// whether all are now durable there. Call it again until they are.
	//
	// It passes over files that are missing, incomplete or unreadable.
	SetAside(label string, names []Name, budget int64) (done bool, err error)

	// SetAsidePrepared does the same for the files as a prepared batch has written them.
	SetAsidePrepared(label string, batch kv.Version, names []Name, budget int64) (done bool, err error)

	LastID() kv.Version // the highest id ever logged
	Cuts() uint64       // how often the log's tail has been cut
	Usage() Usage
}

// A File is what a Store knows of a name without reading its value.
type File struct {
	Name    Name
	Version kv.Version
	Size    int64
	Expiry  int64
}

// A Reader reads files.
type Reader interface {
	Stat(name Name) (file File, found bool, err error)

	// ReadAt fills p, which lies within the file.
	ReadAt(name Name, p []byte, offset int64) error
}

// A View is committed state.
type View interface {
	Reader

	// NextData returns the first offset from this one on that is in no hole,
	// or else the file's size.
	NextData(name Name, offset int64) (int64, error)

	// Seek returns a function that gives the files from this name on, in order.
	Seek(from Name) (next func() (File, bool))
}

// A Snapshot is a View that does not change.
type Snapshot interface {
	View
	Release()
}

// A Batch is actions that are logged together. It ends with one call of
// Prepare, Commit or Abort.
type Batch interface {
	// Begin starts an action that reads the pending versions of those before
	// it in the batch. It ends with one call of Mark or Abort.
	Begin(id kv.Version) Action

	Prepare(record *Record) error
	Commit() error
	Abort()
}

// An Action writes pending versions, each with the action's id as its version.
type Action interface {
	Reader
	Put(name Name, data []byte) error // replaces the file, and clears its expiry
	WriteAt(name Name, data []byte, offset int64) error
	Truncate(name Name, size int64) error
	Delete(name Name) error // of a file that exists
	Rename(from, to Name) error
	SetExpiry(name Name, expiry int64) error
	SetVersion(name Name, version kv.Version) error

	// UseReserve lets the writes take a little room from a full store, as those
	// that come with a delete may.
	UseReserve()

	// Mark ends the writes and reserves space for them. If it fails, the
	// action is aborted.
	Mark() error
	Abort()
}

// A Record is what a slave logs about a batch, beside its actions.
type Record struct {
	Batch      kv.Version
	Partitions PartitionSet
	Slaves     []SlaveID

	// These are the slave's vote. They are dropped with the outcome.
	Digests []Digest
	Txns    []TxnRecord

	// In a Report, these stand for Txns.
	IDs     []kv.Version
	Refused []kv.Version
	Keys    []KeyHash

	Outcome *Outcome // nil while the batch is prepared
}

// A TxnRecord is a slave's vote on one transaction.
type TxnRecord struct {
	ID     kv.Version
	No     bool
	Writes []Write // that it made or, with No, was asked to make
}

// A Write names one write of a transaction.
type Write struct {
	Kind  kv.Kind
	Space kv.Space
	Key   string
}

// Bookkeeping reports whether w only records a transaction's request id.
func (w Write) Bookkeeping() bool { return w.Space == requests }

// State is what a slave keeps of the protocol, beside its batches.
type State struct {
	Slave   SlaveID
	Catalog *Catalog // nil until it joins; its Epoch is the slave's fence
	Marks   []Mark
	Cuts    uint64 // the cuts of the log that a master has dealt with

	Gaps   []Gap        // since the last Assure
	Voided []kv.Version // the latest void batches that it never logged

	OldCopies []Copy // of partitions that it is no longer in sync for

	// Unsaved has a name for each partition that has had a loss. From that name on,
	// the slave has yet to set aside what catch-up replaces.
	Unsaved []Name

	KnowsCopies bool // false if the first release wrote this, and so left OldCopies out
}
