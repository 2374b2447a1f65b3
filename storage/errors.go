package storage

import (
	"errors"
	"fmt"

	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/wal"
)

// The errors of a store, for [errors.Is].
var (
	// ErrNotFound means that there is no such file, or no such batch.
	ErrNotFound = errors.New("not found")
	// ErrFull means that the store, or the disk under it, has no room. Reads and
	// deletes still work, and writes do again once there is room.
	ErrFull = segment.ErrFull
	// ErrDamaged means that bytes are not what was written. If they are on the
	// disk, a [DamageError] says where.
	ErrDamaged = segment.ErrDamaged
	// ErrPending means that another action has a pending version of the file.
	ErrPending = errors.New("has a pending version")
	// ErrLogHeld means that the log is full until a prepared batch is resolved.
	ErrLogHeld = errors.New("the log is full, and held by a prepared batch")
	// ErrSnapshotExpired means that a snapshot was released, or held too long.
	ErrSnapshotExpired = errors.New("the snapshot has expired")
	// ErrFailed means that an I/O failed. Nothing more is written until the store
	// is opened again, and what was not synced may or may not be there then.
	ErrFailed = errors.New("the store has failed and must be reopened")
	// ErrInvalid means that an argument is out of range or over a limit.
	ErrInvalid = errors.New("invalid argument")
	// ErrMarked refuses a write after an action's mark point.
	ErrMarked = errors.New("the action is past its mark point")
	// ErrEnded means that an action or batch has been committed or aborted.
	ErrEnded = errors.New("the action has ended")
	// ErrReadOnly refuses a change to a store that was opened with ReadOnly.
	ErrReadOnly = errors.New("the store is open for reading only")
	// ErrClosed is returned after Close.
	ErrClosed = errors.New("the store is closed")
)

// A DamageError has the File, Offset and Reason of damage on the disk.
type DamageError = segment.Damage

// asDamage gives the log's damage the same type as that of cell storage.
func asDamage(err error) error {
	if d, ok := errors.AsType[*wal.DamageError](err); ok {
		return fromLog(d)
	}
	return err
}

func fromLog(d *wal.DamageError) *DamageError {
	return &DamageError{File: d.File, Offset: d.Offset, Reason: d.Reason}
}

// A fileError names the file that an error is about. Misses are common, so it
// formats nothing until it is asked.
type fileError struct {
	name string
	err  error
}

func (e *fileError) Error() string { return fmt.Sprintf("file %.100q: %v", e.name, e.err) }
func (e *fileError) Unwrap() error { return e.err }

func about(name string, err error) error {
	if err == nil {
		return nil
	}
	return &fileError{name, err}
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}
