package tpc

import (
	"math"

	"github.com/tpckv/tpckv/kv"
)

// This file has the messages that are not two-phase commit itself: questions
// that a master asks one slave, each of which gets one Answer with its Query.

// A QueryID pairs a question with its Answer.
type QueryID uint64

// A PinID names a read point that slaves keep. Zero is the latest state.
type PinID uint64

// Hold makes a slave keep its present state as Pin. It has no Answer.
type Hold struct{ Pin PinID }

// Release ends a Hold. It has no Answer.
type Release struct{ Pin PinID }

// Read asks for the Results of operations that do not write.
type Read struct {
	Query QueryID
	Pin   PinID
	Now   int64 // a key that has expired by this time gives Result.Expired
	Ops   []kv.Op
}

// List asks for Entries in key order. More says that there are further ones.
type List struct {
	Query      QueryID
	Pin        PinID
	Partitions PartitionSet
	Range      kv.Range
}

// Sweep asks for some Names that have expired.
type Sweep struct {
	Query      QueryID
	Now        int64
	Partitions PartitionSet
}

// Survey asks for the Items of a partition from From on, and says in Next
// where the following page begins.
type Survey struct {
	Query     QueryID
	Pin       PinID
	Partition Partition
	From      Place
	Budget    int64 // about how many bytes of names and values a page covers
	Sums      bool  // read the values, and give their checksums
}

// A Place is a position in a partition's data. The zero Place is the start in
// a question, and the end in an Answer.
type Place struct {
	Name   Name
	Offset int64
}

// An Item describes a name or, with a checksum, a stretch of its value.
type Item struct {
	Name    Name
	Version kv.Version
	Size    int64
	Expiry  int64
	Sum     uint32
	Damaged bool
}

// Inspect has a slave check a part of what its store needs in order to open, and
// repair that. The Answer has any Faults, and in Next.Offset the From of the
// following part, or 0 after the last. Slaves of FirstLevel do not know it.
type Inspect struct {
	Query QueryID
	From  int64
}

// DescribeCopies asks for the Copies that a slave has, and where it Holds any data.
// Slaves of FirstLevel do not know it.
type DescribeCopies struct{ Query QueryID }

// Compare gives a slave that is catching up the Items that it should have from
// From up to, and without, To; an empty To is the partition's end. It deletes
// what else it has there, and answers with the Names that it lacks, or with
// More if there was too much to delete or set aside at once.
type Compare struct {
	Query     QueryID
	ID        kv.Version
	Partition Partition
	From, To  Name
	Items     []Item
	Erase     bool // the partition is no longer the slave's, so there are no Items
	Prune     bool // only the Names of values that have shrunk are wanted
}

// Fetch asks for one of Pieces for each Span, or for the first few.
type Fetch struct {
	Query  QueryID
	Spans  []Span
	Budget int64 // about how many bytes to send
}

// A Span is the bytes of a value from From up to To.
type Span struct {
	Name     Name
	From, To int64
}

// toEnd, as Span.To, covers the rest of the value, however long it has been.
const toEnd = math.MaxInt64

// A Piece is the start of a Span, as one replica has it.
type Piece struct {
	Span
	Missing bool
	Damaged bool

	Version kv.Version // zero marks a copy that is not whole, and must not be read
	Size    int64
	Expiry  int64

	Offset int64 // of Data; only holes lie between From and here
	Data   []byte

	// Current is the version of the key at the source, or zero if that is not known.
	// It is given for a Damaged piece too.
	Current kv.Version

	// CutShort says that the source cannot read what follows Data.
	CutShort bool
}

// rest returns what is left of the Span after p.
func (p *Piece) rest() (Span, bool) {
	end := p.Offset + int64(len(p.Data))
	return Span{p.Name, end, p.To}, !p.Missing && !p.Damaged && end < min(p.To, p.Size)
}

// Install makes a slave store Pieces. It answers once they are synced, if Sync
// is set. It passes over a range of a value for which it has only a marker, and gives
// the Names of those.
type Install struct {
	Query  QueryID
	ID     kv.Version
	Pieces []Piece
	Sync   bool

	// Staged gathers a value aside, and replaces the old one with its last
	// piece. It is for a replica that is in sync, and so may be read meanwhile.
	Staged bool
}

// Answer is the reply to any question. Each kind fills in its own fields.
type Answer struct {
	Query QueryID

	// Code, unless it is OK, says that the question failed. With Damaged,
	// Names has the name that could not be read.
	Code kv.Code

	Results []kv.Result
	Entries []kv.Entry
	Names   []Name
	Items   []Item
	Pieces  []Piece
	Next    Place
	More    bool
	Faults  []string
	Copies  []Copy
	Holds   PartitionSet
}

func (*Hold) message()           {}
func (*Release) message()        {}
func (*Read) message()           {}
func (*List) message()           {}
func (*Sweep) message()          {}
func (*Survey) message()         {}
func (*Inspect) message()        {}
func (*DescribeCopies) message() {}
func (*Compare) message()        {}
func (*Fetch) message()          {}
func (*Install) message()        {}
func (*Answer) message()         {}
