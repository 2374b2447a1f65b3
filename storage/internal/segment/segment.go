// Package segment is cell storage: a log-structured heap of small cells in one
// image file. It knows nothing of actions, files or names.
//
// A cell is up to a block of data and a label, and never changes. Its id stays
// the same while the cleaner moves it, so cleaning rewrites nothing that points
// to a cell and costs exactly the bytes that are live. Labels are kept in the
// summaries, where opening finds them without reading any data.
//
// Nothing is durable until a checkpoint, and a crash returns to the last one.
// A segment is reused only when neither checkpoint needs it.
//
// A bad sector costs only the cells whose data lay on it. All that opening needs
// is stored twice or has parity, and what is found damaged is written anew.
//
// Read, ReadRun, ReadGuarded, Locate, Reserve, Release and Usage are safe for
// concurrent use. All other methods belong to one writer at a time, who must stop after
// any error but [ErrFull].
package segment

import (
	"errors"
	"fmt"
	"hash/crc32"
	"sync"

	"github.com/tpckv/tpckv/disk"
)

var (
	// ErrDamaged is matched by every [Damage].
	ErrDamaged = errors.New("damaged")
	// ErrFull means that the capacity or the disk has no more room.
	ErrFull = errors.New("store is full")
)

// Damage is a place whose bytes are not what was written there.
type Damage struct {
	File   string
	Offset int64
	Reason string
}

func (d *Damage) Error() string {
	return fmt.Sprintf("%s is damaged at offset %d: %s", d.File, d.Offset, d.Reason)
}

// Unwrap returns ErrDamaged.
func (d *Damage) Unwrap() error { return ErrDamaged }

const reasonUnreadable = "the disk cannot read it"

// An ID names a cell. Zero names none.
type ID uint32

// Policy holds the settings that may differ from one opening to the next.
type Policy struct {
	Capacity  int64   // bound on the size of the image; 0 for none
	Segments  int     // bound on the number of segments; 0 for none
	MinFree   int     // the cleaner starts below this many free segments
	DeadShare float64 // or above this share of dead bytes
	ReadOnly  bool
}

// Cells is an open image.
type Cells struct {
	path        string
	file        disk.File
	layout      Layout
	format      int // of the superblock; guarded by mu
	policy      Policy
	maxSegments int
	ballast     int // segments held only to be given back on a full disk

	salvage *salvage // nil unless it was opened by Salvage

	// The writer's own.
	labeler          Labeler
	torn             []*Damage // structures whose writing a crash interrupted
	busy             bool      // opening found the flag of a slot set
	superblockUnsure bool      // so Secure writes it again
	payload          []byte    // as of the newest checkpoint
	pieces           []place   // where the payload is
	payloadMoved     bool      // the cleaner has dropped its pieces
	unused           []ID      // ready to be allocated
	freed            []freedIDs
	nextSerial       uint64
	lastChange       uint64 // serial of the head when a cell was last written or freed
	summary          []byte // of the open chunk
	spareSummary     []byte // in which to read one
	victim           []byte // the cleaner's buffer

	// mu guards the rest, and is never held across I/O.
	mu          sync.RWMutex
	pages       []*page
	segments    []segmentUse
	faults      []*Damage // what had to be worked around
	mayBeFlawed bool      // some segment is
	counts      [stateCount]int
	head        head
	slots       [2]checkpoint
	epoch       uint64
	live        int64
	owed        int64 // promised by Reserve
	payloadSize int64 // expected at the next checkpoint
	counters    Counters
}

// Close closes the image. What was written since the last checkpoint is lost.
func (c *Cells) Close() error {
	if c.Missing() {
		return nil
	}
	return c.file.Close()
}

// Layout returns the geometry that the image was made with.
func (c *Cells) Layout() Layout { return c.layout }

func (c *Cells) damage(offset int64, format string, args ...any) *Damage {
	return &Damage{File: c.path, Offset: offset, Reason: fmt.Sprintf(format, args...)}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }
