package storage

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/storage/internal/tree"
	"github.com/tpckv/tpckv/wal"
)

// The limits of a file. Blocks below the default size lower the last two.
const (
	MaxFileSize = tree.MaxSize
	MaxName     = 8<<10 + 256
	MaxMeta     = 1 << 10
)

// Options configure a store. The zero value is a good one.
type Options struct {
	// FS holds the store. The default is [disk.OS].
	FS disk.FS
	// Capacity bounds the size of cell storage, of which about three quarters
	// can be live. The default is as much as the disk has.
	Capacity int64
	// KeepLog keeps the whole log, so that lost cell storage can be rebuilt.
	KeepLog bool
	// ReadOnly opens a store that exists, and changes nothing on the disk.
	ReadOnly bool
	// Manual makes the store deterministic: it starts no goroutine and reads no
	// clock. The caller calls [Store.Step], and an action that would have to
	// wait for another gets [ErrPending].
	Manual bool
	// ActionTimeout is how long an action may lie idle while another waits for
	// it, before it is aborted. The default is 30 seconds.
	ActionTimeout time.Duration
	// SnapshotLifetime is how long a snapshot may last. The default is an hour.
	SnapshotLifetime time.Duration
	// KeepFormat leaves a store in the format that it has, and makes a new one in
	// the first, until [Store.Upgrade]. Without it, opening a store for writing
	// upgrades it, and older programs then refuse it.
	KeepFormat bool
	// ScrubRate is the most bytes a second that the store reads for [Store.Scrub]
	// by itself, or negative for none. The default is 8 MiB.
	ScrubRate int64
	// ScrubPause is the rest between two such passes. The default is 10 minutes.
	ScrubPause time.Duration
	// Log is told of the damage that the store repairs. The default says nothing.
	Log      *slog.Logger
	Geometry Geometry
}

// Geometry holds sizes and thresholds. Each has a default, and those in bytes
// follow the size of a segment. The first two are fixed when a store is made.
type Geometry struct {
	BlockSize       int     // a power of two from 256 to 32768; 16 KiB
	SegmentBlocks   int     // 6 or more; 128, or 64 if Capacity is under 1 GiB
	Segments        int     // bounds cell storage as Capacity does; 5 or more
	MinFreeSegments int     // the cleaner starts below this many; 4
	DeadShare       float64 // or when more than this share of bytes is dead; 1/3
	WriteBackBytes  int64   // write-back starts at this backlog; half a segment
	CheckpointBytes int64   // log between checkpoints; 8 segments
	LogFileSize     int64   // 4 segments
	LogLimit        int64   // writers wait at this much log; 64 segments, or 3/4 of Capacity
	DirectBytes     int64   // an action that writes this much skips the log; 2 segments
	ResolveNote     int64   // log kept for the note of each outcome; 64 KiB, or 1/16 of a log file if less
}

// TinyGeometry returns 8 segments of 6 blocks of 512 bytes, cleaned below 5
// free. It lets a test reach every part of the store with a few kilobytes.
func TinyGeometry() Geometry {
	return Geometry{BlockSize: 512, SegmentBlocks: 6, Segments: 8, MinFreeSegments: 5, CheckpointBytes: 4096, LogFileSize: 4096}
}

// smallSegmentBlocks is the default for a store with a small capacity.
const smallSegmentBlocks = 64

func (o *Options) fillDefaults() error {
	if o.FS == nil {
		o.FS = disk.OS
	}
	o.ActionTimeout = cmp.Or(o.ActionTimeout, 30*time.Second)
	o.SnapshotLifetime = cmp.Or(o.SnapshotLifetime, time.Hour)
	o.ScrubRate = cmp.Or(o.ScrubRate, 8<<20)
	o.ScrubPause = cmp.Or(o.ScrubPause, 10*time.Minute)
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	g := &o.Geometry
	g.BlockSize = cmp.Or(g.BlockSize, 16<<10)
	if o.Capacity > 0 && o.Capacity < 1<<30 {
		g.SegmentBlocks = cmp.Or(g.SegmentBlocks, smallSegmentBlocks)
	}
	g.SegmentBlocks = cmp.Or(g.SegmentBlocks, 128)
	g.MinFreeSegments = cmp.Or(g.MinFreeSegments, 4)
	g.DeadShare = cmp.Or(g.DeadShare, 1.0/3)
	switch {
	case o.Capacity < 0, o.ActionTimeout < 0, o.SnapshotLifetime < 0, o.ScrubPause < 0, g.Segments < 0,
		min(g.WriteBackBytes, g.CheckpointBytes, g.LogFileSize, g.LogLimit, g.DirectBytes, g.ResolveNote) < 0:
		return invalid("an option is negative")
	case g.DeadShare < 0.1 || g.DeadShare > 0.9:
		return invalid("the dead share is %g, and must be from 0.1 to 0.9", g.DeadShare)
	}
	if err := o.layout().Validate(); err != nil {
		return invalid("%v", err)
	}
	return nil
}

// fitTo fills in the defaults that depend on the layout that the store has.
func (o *Options) fitTo(l segment.Layout) {
	g, size := &o.Geometry, l.SegmentSize()
	g.BlockSize, g.SegmentBlocks = l.BlockSize, l.SegmentBlocks
	g.LogLimit = cmp.Or(g.LogLimit, min(64*size, cmp.Or(o.Capacity/4*3, 64*size)))
	g.WriteBackBytes = cmp.Or(g.WriteBackBytes, size/2)
	g.CheckpointBytes = cmp.Or(g.CheckpointBytes, max(1, min(8*size, g.LogLimit/4)))
	g.LogFileSize = cmp.Or(g.LogFileSize, max(4096, min(4*size, g.LogLimit/4)))
	g.DirectBytes = cmp.Or(g.DirectBytes, 2*size)
	g.ResolveNote = cmp.Or(g.ResolveNote, min(64<<10, g.LogFileSize/16))
}

func (o *Options) layout() segment.Layout {
	return segment.Layout{BlockSize: o.Geometry.BlockSize, SegmentBlocks: o.Geometry.SegmentBlocks}
}

// newFormat returns the format of a store that is being made.
func (o *Options) newFormat() int {
	if o.KeepFormat {
		return segment.FirstFormat
	}
	return segment.NewestFormat
}

func (o *Options) policy() segment.Policy {
	g := o.Geometry
	return segment.Policy{
		Capacity: o.Capacity, Segments: g.Segments, MinFree: g.MinFreeSegments, DeadShare: g.DeadShare, ReadOnly: o.ReadOnly,
	}
}

// ballast is disk that cell storage gives back when the log lacks space. Unless
// another program takes it first, it lets deletes go in larger steps than the
// log's reserve does.
func (o *Options) ballast() int64 {
	return 2*wal.ReserveSize(o.Geometry.LogFileSize) + o.Geometry.LogFileSize/8
}
