package storage

import "github.com/tpckv/tpckv/wal"

// Stats are a store's figures. The counters start at zero when it is opened.
type Stats struct {
	Format    int // of cell storage
	Files     int
	LiveBytes int64 // in cell storage, names and pointers included
	DiskBytes int64 // allocated to cell storage, and records kept in the log
	Capacity  int64 // as in Options
	Free      int64 // what writes could still take, within the capacity and the disk

	LogBytes    int64 // of records kept
	LogHead     int64 // bytes ever logged
	LogLimit    int64
	LogComplete bool // it reaches back to its beginning, and could rebuild cell storage
	Backlog     int  // committed writes that wait for write-back
	Prepared    int  // batches
	Snapshots   int

	SegmentsInUse   int
	SegmentsFree    int   // within the capacity
	SegmentBytes    int64 // counter: all that was written to segments
	NewBytes        int64 // counter: the part that write-back and checkpoints stored
	MovedBytes      int64 // counter: the part that the cleaner moved
	SegmentsCleaned int64 // counter
	Checkpoints     int64 // counter
	Faults          int64 // counter: damage outside values that opening and the scrub have found
}

// Stats returns the current figures, without I/O.
func (s *Store) Stats() Stats {
	var head, tail wal.Position
	if s.log != nil { // which a salvaged store lacks
		head, tail = s.log.Head(), s.log.Tail()
	}
	u := s.cells.Usage()
	onDisk := u.Backed + s.cells.Yield(max(0, s.diskSpace.Load()-u.Allocated))
	format := s.cells.Format()
	s.mu.RLock()
	defer s.mu.RUnlock()
	return Stats{
		Format: format, Files: s.files.count, LiveBytes: u.Live, DiskBytes: u.Allocated + int64(head-tail),
		Capacity: s.opts.Capacity, Free: max(0, min(u.Unpromised, onDisk)),

		LogBytes: int64(head - tail), LogHead: int64(head), LogLimit: s.opts.Geometry.LogLimit, LogComplete: tail == 0,
		Backlog: len(s.queue), Prepared: len(s.prepared), Snapshots: len(s.pins),

		SegmentsInUse: u.InUse, SegmentsFree: max(0, u.Limit-u.InUse-u.Retired),
		SegmentBytes: u.Written, NewBytes: u.Stored - u.Moved, MovedBytes: u.Moved,
		SegmentsCleaned: u.Cleaned, Checkpoints: u.Checkpoints, Faults: s.faultsFound.Load(),
	}
}

func (s *Store) measureDisk() error {
	free, err := s.opts.FS.Free(s.dir)
	if err == nil {
		s.diskSpace.Store(free + s.cells.Usage().Allocated)
	}
	return err
}
