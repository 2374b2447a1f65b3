package kv

// A Version is the id of the transaction that last wrote a key. Versions are
// never reused and never go back, even for a key that is deleted and made
// again, so one can serve as a fencing token. Zero is no version.
//
// In decimal, the last twelve digits are a sequence number and the rest are
// the epoch of the master that gave the id. In a cluster that was restored or
// rebuilt, each epoch's sequence begins at a random number.
type Version uint64

// EpochSpan is how many ids one epoch has.
const EpochSpan = 1_000_000_000_000

// MakeVersion returns the id with the given epoch and sequence number.
func MakeVersion(epoch, sequence uint64) Version {
	return Version(epoch*EpochSpan + sequence)
}

// Epoch returns the epoch in which v was given.
func (v Version) Epoch() uint64 { return uint64(v) / EpochSpan }

// Sequence returns v's place within its epoch.
func (v Version) Sequence() uint64 { return uint64(v) % EpochSpan }
