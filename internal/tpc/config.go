package tpc

import (
	"cmp"
	"time"

	"github.com/tpckv/tpckv/kv"
)

const (
	// PulseInterval is how often each end of a session shows that it lives.
	PulseInterval = 100 * time.Millisecond

	// TickInterval is how often a driver should call Coordinator.Tick.
	TickInterval = 10 * time.Millisecond

	// DefaultSlowAfter is the default of Config.SlowAfter.
	DefaultSlowAfter = 250 * time.Millisecond
)

// Config tunes a Coordinator. No guarantee depends on it. A field left zero
// takes its default.
type Config struct {
	// Silence is how long a slave may send nothing before it counts as down.
	Silence time.Duration

	// Stall is how long a slave may owe an answer and finish no write before
	// its disk counts as hung.
	Stall time.Duration

	// SlowAfter is how long, within one second, votes may wait for one slave alone
	// before it counts as slow. Negative is never.
	SlowAfter time.Duration

	// Grace is how long a new master waits for all the slaves before it goes
	// on without some.
	Grace time.Duration

	// ReplaceAfter is how long a slave may be down before others take over its
	// partitions.
	ReplaceAfter time.Duration

	CopyRate  int64 // bytes a second for all catch-up together
	CopyChunk int64 // bytes in one step of a copy or a comparison
	CacheSize int64 // bytes of values that the master keeps; negative for none

	// Random is a number that the driver draws anew for each epoch. In a restored
	// or rebuilt cluster, it decides where the epoch's ids begin.
	Random uint64

	// MaxBacklog bounds, in bytes, what the master notes of one slave's missed
	// writes in one partition. Past it, catch-up compares all keys instead.
	MaxBacklog int
}

func (c Config) withDefaults() Config {
	return Config{
		Silence:      cmp.Or(c.Silence, time.Second),
		Stall:        cmp.Or(c.Stall, 5*time.Second),
		SlowAfter:    cmp.Or(c.SlowAfter, DefaultSlowAfter),
		Grace:        cmp.Or(c.Grace, 2*time.Second),
		ReplaceAfter: cmp.Or(c.ReplaceAfter, 10*time.Minute),
		CopyRate:     cmp.Or(c.CopyRate, 64<<20),
		CopyChunk:    cmp.Or(c.CopyChunk, 512<<10),
		CacheSize:    cmp.Or(c.CacheSize, 64<<20),
		Random:       c.Random,
		MaxBacklog:   cmp.Or(c.MaxBacklog, 512<<10),
	}
}

// Output is what the driver must do next. It is valid until the next call of
// any method of the Coordinator, but the Frames and the Catalog never change.
type Output struct {
	Frames []Outgoing

	// Catalog, if not nil, is to be written. Call Recorded once that is
	// durable. If it fails, its result is unknown: call Stop.
	Catalog *Catalog

	// Confirm asks whether this master still leads. Find out with messages
	// sent from now on, and then call Confirmed, or else Stop.
	Confirm bool

	Commits []Commit
	Events  []Event
	Batches []int // the number of transactions in each that was put to the vote
	Counts  Counts

	// Spent says that the epoch is running out of ids. Stop, and raise it.
	Spent bool
}

// Counts says how often things have happened since the last Output.
type Counts struct {
	VoidBatches   int64
	Evictions     int64
	CopiedBytes   int64 // to slaves that are catching up
	Repairs       int64
	FailedRepairs int64
}

// Outgoing is a frame for a session. With Close, hang up after it.
type Outgoing struct {
	Session Session
	Frame   Frame
	Close   bool
}

// A Commit is a transaction that this coordinator has committed. They come out
// in the order of their versions. Ops may include the master's own, in spaces
// that clients do not see.
type Commit struct {
	Version kv.Version
	Ops     []kv.Op
	Results []kv.Result
}

// An Event is something that an operator would want a line in the log for.
type Event struct {
	What   string // a fixed phrase
	Slave  string
	Detail string
	Warn   bool
}
