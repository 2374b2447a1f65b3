// Package storage is a journal file system: named files of up to 16 GiB that
// are changed by atomic actions, in one directory that needs no maintenance.
//
// An action may write any parts of any files. [Store.Begin] starts one that
// runs beside others under the mark-point discipline. [Store.BeginBatch] starts
// a group of them that is prepared first and resolved later, for two-phase
// commit. Either way an action's writes are pending versions until it commits,
// and then all become visible at once.
//
// Commits go to a log. Write-back later installs them in cell storage,
// checkpoints free the log, and the cleaner gives dead space back. Names are in
// memory, in order, and values are on disk.
//
// A crash keeps a prefix of the log that includes all that was synced. Damaged
// bytes are never returned. A bad sector costs the values that lay on it, and
// parity makes up for whatever else did. Worse damage, which puts the names in
// doubt, fails [Open], and [Salvage] then reads what is left.
package storage

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/storage/internal/tree"
	"github.com/tpckv/tpckv/wal"
)

// A Store is an open directory of files. It is safe for concurrent use.
type Store struct {
	dir     string
	opts    Options // with the defaults filled in
	lock    io.Closer
	log     *wal.Log
	cells   *segment.Cells
	trees   *tree.Trees
	maxName int
	maxMeta int

	recovered progress // of the checkpoint that Open began from

	failure       atomic.Pointer[error]
	halted        chan struct{} // closed by a failure or by Close
	halt          func()
	wake          chan struct{} // tells the background goroutine of work
	worker        sync.WaitGroup
	faultsFound   atomic.Int64
	upgradeWanted atomic.Bool
	diskSpace     atomic.Int64 // free, or taken by cell storage

	// stepMu lets one goroutine at a time do background work. Only a writer who
	// must wait for room needs it.
	stepMu   sync.Mutex
	saved    progress // as of the newest checkpoint
	futile   int      // steps taken to make room since there last was some
	label    []byte
	written  []stored
	scrubEnd wal.Position // where the latest pass of the scrub ends
	repair   repairState

	// logMu makes the order of records the order of their effects.
	logMu    sync.Mutex
	outcomes int64 // log space promised to prepared batches

	// mu guards the rest, and is never held across I/O. It is taken last.
	mu         sync.RWMutex
	closed     bool
	files      index
	expiries   expiryIndex
	claims     map[string]claim
	spareUndo  []claimed // for the next batch
	lastWrites int       // of the action that marked last
	prepared   map[kv.Version]*Batch
	notes      map[kv.Version][]byte // of resolved batches
	noteBytes  int64
	state      []byte
	lastID     kv.Version // the highest that is logged
	issued     kv.Version // the highest that was given out
	actions    []*Action  // begun with Begin and not ended, by id
	head       wal.Position
	logStart   wal.Position // what the older checkpoint needs
	queue      []change     // committed and not yet written back
	dequeued   uint64       // changes that have left the queue
	backlog    int64        // cost of the queue
	epoch      uint64
	pins       []*pin // by epoch
	readers    *sync.WaitGroup
}

// Close writes back what is committed, takes a checkpoint and releases the
// directory. Prepared batches stay prepared. A failed store is only released.
func (s *Store) Close() error {
	s.logMu.Lock()
	s.mu.Lock()
	closed := s.closed
	s.closed = true
	s.mu.Unlock()
	s.logMu.Unlock()
	if closed {
		return nil
	}
	s.halt()
	s.worker.Wait()

	s.stepMu.Lock()
	defer s.stepMu.Unlock()
	var err error
	if !s.opts.ReadOnly && s.failed() == nil {
		if err = s.checked(s.flush()); errors.Is(err, ErrFull) {
			err = nil // the log has it all
		}
	}
	s.readers.Wait()
	return errors.Join(err, s.release())
}

func (s *Store) release() error {
	var errs []error
	if s.log != nil && s.failed() != nil {
		s.log.Abandon()
	} else if s.log != nil {
		errs = append(errs, s.log.Close())
	}
	if s.cells != nil {
		errs = append(errs, s.cells.Close())
	}
	return errors.Join(append(errs, s.lock.Close())...)
}

// Sync makes all that has been logged durable. Other goroutines may go on
// logging meanwhile.
func (s *Store) Sync() error {
	if err := s.writable(); err != nil {
		return err
	}
	return s.checked(s.log.Sync(s.log.Head()))
}

// LastID returns the highest id that was ever logged.
func (s *Store) LastID() kv.Version {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.lastID
}

// Cuts returns how many times the log has cut a torn tail. If it has risen, the
// last records that were synced before the crash may be gone.
func (s *Store) Cuts() uint64 {
	if s.log == nil { // which a salvaged store lacks
		return 0
	}
	return s.log.Cuts()
}

// SetState replaces a small blob that the store keeps for the caller. It is
// logged in order with everything else and not synced, and needs no capacity.
func (s *Store) SetState(state []byte) error {
	s.mu.RLock()
	unchanged := len(state) > 0 && slices.Equal(state, s.state)
	s.mu.RUnlock()
	if unchanged {
		// A slave sets its state in each session. On a full disk, with a prepared
		// batch holding the log, many sessions would otherwise use up all its room.
		return s.writable()
	}
	return s.logSmall(&record{kind: RecordState, note: slices.Clone(state)})
}

// State returns what SetState was last given.
func (s *Store) State() []byte {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Clone(s.state)
}

func (s *Store) failed() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func (s *Store) writable() error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.writableLocked()
}

func (s *Store) writableLocked() error {
	switch {
	case s.closed:
		return ErrClosed
	case s.opts.ReadOnly:
		return ErrReadOnly
	}
	return s.failed()
}

// checked takes the error of an I/O that writes. Any but a lack of space fails
// the store, since what is on the disk is then unknown.
func (s *Store) checked(err error) error {
	switch {
	case err == nil, errors.Is(err, ErrFull):
		return err
	case errors.Is(err, wal.ErrClosed):
		return ErrClosed
	}
	s.failure.CompareAndSwap(nil, new(fmt.Errorf("%w: %w", ErrFailed, asDamage(err))))
	s.halt()
	return s.failed()
}
