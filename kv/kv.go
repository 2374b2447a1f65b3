// Package kv is the vocabulary that clients, masters and slaves share:
// operations, their results, the errors and the limits. It does no I/O.
package kv

import "time"

// The limits on what can be stored. Past one, the refusal is immediate.
const (
	MaxKeySize       = 8 << 10
	MaxValueSize     = 16 << 30 // reached through ranged writes or an upload
	MaxTxnOps        = 10_000
	MaxTxnSize       = 32 << 20 // of the values that a transaction carries, and of those it returns
	MaxRequestIDSize = 256
)

const (
	// RequestIDLifetime is how long a committed transaction's request id is
	// remembered.
	RequestIDLifetime = 10 * time.Minute

	// UploadLifetime is how long an unfinished upload is kept after its last
	// part arrived.
	UploadLifetime = 5 * time.Minute
)

// A Txn is a list of operations that take effect in order, together or not at
// all. Each sees the writes of those before it.
type Txn struct {
	Ops []Op

	// RequestID, if not empty, is stored atomically with the writes. A repeat
	// within RequestIDLifetime applies nothing and reports Repeated.
	RequestID string

	// Trace holds the answer back until the slaves have acknowledged the
	// outcome, and returns the messages that were exchanged.
	Trace bool
}

// ReadOnly reports whether none of t's operations can write.
func (t Txn) ReadOnly() bool {
	for i := range t.Ops {
		if t.Ops[i].Kind.Writes() {
			return false
		}
	}
	return true
}

// An Outcome is the answer to a transaction. One that failed has only a Trace.
type Outcome struct {
	// Version is the transaction's id or, if it only read, its read point.
	Version Version

	// Results has one entry for each operation, unless Repeated is set.
	Results []Result

	// Repeated says that the request id had already been committed, at
	// Version, and that nothing was applied this time.
	Repeated bool

	// Trace has one line for each message, safe to print on a terminal.
	Trace []string
}

// A Result is what one operation found and did.
type Result struct {
	// Code is OK, or the reason why an Optional operation was skipped.
	Code Code

	// Found says that the key existed before the operation. A Set without a
	// condition does not look, and leaves it false.
	Found bool

	// Expired says that the operation found the key expired, and removed it.
	Expired bool

	// Version, Size and Expiry describe the key after the operation. Expiry
	// is in Unix milliseconds, and zero for a key that does not expire.
	Version Version
	Size    int64
	Expiry  int64

	Value  []byte // what Get read
	Number int64  // what Incr made
}

// A Range selects keys for a listing.
type Range struct {
	Space  Space
	Prefix string
	After  string // only keys that sort after this one
	Limit  int    // the most keys to return; zero is no limit
	Values bool   // return values too
}

// An Entry is one key of a listing.
type Entry struct {
	Key string

	// Version is zero, and Size means nothing, if a slave could not copy the key's
	// value because of damage. Only a listing without values has such entries.
	Version Version
	Size    int64
	Expiry  int64 // Unix milliseconds; zero for none

	// Value is the value, if it was asked for. In a Page, it is left out when
	// Size is above MaxPageValue.
	Value []byte
}

// MaxPageValue is the largest value that travels inside a Page.
const MaxPageValue = 1 << 20

// A Page is a bounded part of a listing, in key order.
type Page struct {
	Entries []Entry
	Version Version // the read point

	// Next is the Range.After that goes on from here, or empty at the end. A
	// page may have no entries and still not be the last.
	Next string
}
