package wal

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
)

var (
	// ErrFailed means that a write or sync has failed. What was not yet synced
	// may or may not be there when the log is opened again.
	ErrFailed = errors.New("the log has failed and must be reopened")
	// ErrClosed is returned after Close.
	ErrClosed = errors.New("the log is closed")
	// ErrReadOnly refuses a change to a log that was opened with ReadOnly.
	ErrReadOnly = errors.New("the log is open for reading only")
	// ErrTooLarge refuses a record of more than MaxRecord bytes.
	ErrTooLarge = errors.New("log record is too large")
	// ErrFreed means that a position is before the tail.
	ErrFreed = errors.New("the log no longer reaches back that far")
	// ErrPastHead means that the log has not reached a position.
	ErrPastHead = errors.New("the log does not reach that far")
	// ErrVersion means that the log is in a format that this program cannot read.
	ErrVersion = errors.New("unsupported log format")
)

// DamageError reports that something which was durable is now wrong or missing.
type DamageError struct {
	File   string // the path of the file
	Offset int64
	Reason string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("log file %s is damaged at offset %d: %s", e.File, e.Offset, e.Reason)
}

func asDamage(err error) (*DamageError, bool) { return errors.AsType[*DamageError](err) }

func isDamage(err error) bool {
	_, ok := asDamage(err)
	return ok
}

// outOfDescriptors reports whether a file could not be opened just now. Work that
// can wait, or be left out, must not fail the log for that.
func outOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// appendNew appends the damage at places that list does not have yet.
func appendNew(list []*DamageError, more ...*DamageError) []*DamageError {
	for _, d := range more {
		if !slices.ContainsFunc(list, func(old *DamageError) bool { return old.File == d.File && old.Offset == d.Offset }) {
			list = append(list, d)
		}
	}
	return list
}

const reasonUnreadable = "the disk cannot read it"

func missing(path string) error { return &DamageError{File: path, Reason: "the file is missing"} }

func failed(cause error) error { return fmt.Errorf("%w: %w", ErrFailed, cause) }

func errFreed(at, tail Position) error {
	return fmt.Errorf("%w: position %d is before its tail, %d", ErrFreed, at, tail)
}

func errPastHead(at, head Position) error {
	return fmt.Errorf("%w: wanted position %d, and its head is %d", ErrPastHead, at, head)
}
