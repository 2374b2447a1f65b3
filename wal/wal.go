// Package wal is a write-ahead log: opaque checksummed records in a series of
// files, made durable by group commit.
//
// Once [Log.Sync] has returned, the records up to that position survive any
// crash. Of the later ones a prefix survives, and no record is ever seen in
// part. On the usual path a sync is one write and one fdatasync, into space
// that was filled with zeros beforehand, unless syncs are too large to gain by it.
//
// A record that fails its checksum is damage, a [DamageError], if anything
// proves that it had been synced: a later record, a later file, or an Open or
// Close since. Otherwise it begins a torn tail, which [Open] cuts off. Damage
// to the very last write before a crash cannot be told from a torn tail, so
// the log counts its cuts: see [Log.Cuts]. A sector that the disk cannot read is
// damage, and so is a file that has been cut short.
//
// The log starts no goroutine, and does not bound its own length.
package wal

import (
	"errors"
	"io"
	"sync"

	"github.com/tpckv/tpckv/disk"
)

// Position is a byte offset in the log's whole history. The first record is at
// 0, and each record starts where the one before it ends.
type Position uint64

const (
	// MaxRecord is the size of the largest record.
	MaxRecord = 80 << 20
	// Overhead is what a record takes in the log beyond its own bytes.
	Overhead = 20

	defaultFileSize   = 16 << 20
	defaultBufferSize = 8 << 20
	minFileSize       = 128
)

// Options configure a log. They may differ from one Open to the next.
type Options struct {
	// FS holds the log. The default is [disk.OS].
	FS disk.FS
	// FileSize is the size of a log file, by default 16 MiB. A new log starts
	// with smaller files. A record that is larger gets a file to itself.
	FileSize int64
	// BufferSize is how many bytes may wait to be written before Append writes
	// them out itself, by default 8 MiB. A larger record waits alone.
	BufferSize int
	// KeepReserve keeps disk space for one more file, of [ReserveSize]. Rotate
	// and Free can then make room for more records on a disk that stays full.
	KeepReserve bool
	// ReadOnly opens an existing log as it is at that moment. It takes no lock
	// and changes nothing, so a torn tail is ignored and not counted.
	ReadOnly bool
	// NeededFrom says that the log has been synced up to this position, where a
	// record starts, and that the caller needs none before it. Damage to those
	// does not fail Open.
	NeededFrom Position
	// Parity has Step, Protect and Close write parity beside the log files, a
	// twentieth of their size. Reads then restore a bad sector from it.
	Parity bool
}

// Log is an open log. It is safe for concurrent use.
//
// After a failed write or sync, every method that can fail returns an error
// that matches [ErrFailed] and the cause, until the log is opened again.
type Log struct {
	dir     directory
	opts    Options
	lock    io.Closer
	control *control
	run     uint32
	cuts    uint64

	// Locks are taken in the order in which they appear here.

	freeMu sync.Mutex // held throughout Free

	protector protector

	spaceMu  sync.Mutex // guards reserved and active.room, and is held to replace active
	reserved Position

	spareMu    sync.Mutex
	spare      *spare
	hasReserve bool

	mu      sync.Mutex
	changed sync.Cond // writing or synced has changed
	writing bool      // someone has the sole right to write to the active file
	closed  bool
	failure error
	bases   []Position // where each file starts, oldest first
	active  *activeFile
	flaws   []*DamageError

	// synced <= written <= head. The bytes from written to head are inFlight,
	// which the writer is working through, followed by pending.
	synced, written, head Position
	inFlight, pending     []byte
	idle                  []byte // the next pending buffer
	perSync               int64  // a moving average of the bytes that one sync covers
}

// Head returns the position of the next record.
func (l *Log) Head() Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.head
}

// Tail returns the position of the oldest record that is kept.
func (l *Log) Tail() Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.bases[0]
}

// Synced returns the position before which every record is durable.
func (l *Log) Synced() Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.synced
}

// Cuts returns how many times in its life the log has cut a torn tail. If it
// has risen, the last records synced before that crash may be gone. A crash
// during recovery may count one cut twice, but no cut goes uncounted.
func (l *Log) Cuts() uint64 { return l.cuts }

// Close syncs the log and notes that all of it is synced, so that damage to its
// last record will be known as damage. A failed log is only released.
func (l *Log) Close() error {
	l.mu.Lock()
	for l.writing {
		l.changed.Wait()
	}
	if l.closed {
		l.mu.Unlock()
		return ErrClosed
	}
	l.closed = true
	err := l.failure
	seal := err == nil && !l.opts.ReadOnly
	if seal {
		err = l.flush(true)
	}
	synced := l.synced
	l.mu.Unlock()

	// Wait for any Free, Verify, Reserve or Step that is under way.
	l.freeMu.Lock()
	defer l.freeMu.Unlock()
	l.protector.mu.Lock()
	defer l.protector.mu.Unlock()
	l.spaceMu.Lock()
	defer l.spaceMu.Unlock()
	l.spareMu.Lock()
	defer l.spareMu.Unlock()
	if seal && err == nil {
		err = errors.Join(l.control.update(func(s *state) { s.synced, s.closed = synced, true }), l.dropSpare())
	}
	if seal && err == nil {
		err = l.finishParity()
	}
	return errors.Join(err, l.release())
}

// Abandon closes the log as a crash would: it writes and syncs nothing.
func (l *Log) Abandon() {
	_ = l.fail(ErrClosed) // so that Close only releases it
	_ = l.Close()
}

// release closes whatever is open.
func (l *Log) release() error {
	var errs []error
	if l.spare != nil {
		errs = append(errs, l.spare.file.Close())
	}
	if l.active != nil {
		errs = append(errs, l.active.file.Close())
	}
	if l.control != nil {
		errs = append(errs, l.control.file.Close())
	}
	if l.lock != nil {
		errs = append(errs, l.lock.Close())
	}
	return errors.Join(errs...)
}

// readable returns the reason, if any, not to read. The caller holds mu.
func (l *Log) readable() error {
	if l.closed {
		return ErrClosed
	}
	return l.failure
}

// writable returns the reason, if any, not to write. The caller holds mu.
func (l *Log) writable() error {
	if l.opts.ReadOnly && !l.closed {
		return ErrReadOnly
	}
	return l.readable()
}

// fail makes the log refuse everything from now on. The caller does not hold mu.
func (l *Log) fail(cause error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failure == nil {
		l.failure = failed(cause)
	}
	return l.failure
}
