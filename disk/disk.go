// Package disk is the small file interface under the log and the store. It has
// two implementations: [OS], the real one, and [Fake], which can lose power.
//
// Both promise little. A file's bytes and size are durable after [File.Sync],
// and its name after [FS.SyncDir]. Until then a power cut may keep, lose or
// garble any part of a change. It does not harm the bytes around a change, nor
// durable bytes that were written again as they were. After a failed sync,
// reads may show bytes that no later sync makes durable, unless they are
// written again.
package disk

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"syscall"
)

var (
	// ErrLocked means that a directory is already locked.
	ErrLocked = errors.New("directory is in use by another process")
	// ErrNoSpace means that the disk, or the user's quota, is full.
	ErrNoSpace = errors.New("no space left on the disk")
)

// Unreadable reports whether the error of a read says that the bytes are lost:
// the disk has a bad sector there, or the file system's own checksum fails.
func Unreadable(err error) bool {
	return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}

// Mode says how a file is opened.
type Mode int

// The modes of [FS.Open].
const (
	ReadOnly  Mode = iota
	ReadWrite      // the file must exist
	Create         // read and write; made if missing, never truncated
)

// FS is a file system. Errors name their path, and a missing file or directory
// matches [io/fs.ErrNotExist]. It is safe for concurrent use.
type FS interface {
	Open(path string, mode Mode) (File, error)
	// Remove removes a file or an empty directory.
	Remove(path string) error
	// Rename moves a file atomically, replacing any file at to.
	Rename(from, to string) error
	// MkdirAll makes a directory and its missing parents, durably.
	MkdirAll(path string) error
	// List returns the names in a directory, sorted.
	List(dir string) ([]string, error)
	// SyncDir makes the creations, renames and removals in dir durable.
	SyncDir(dir string) error
	// Lock takes dir for the caller alone, or fails at once with [ErrLocked],
	// even within one process. The lock ends with Close or with the process.
	Lock(dir string) (io.Closer, error)
	// Free returns the bytes left on the disk that holds dir.
	Free(dir string) (int64, error)
}

// File is an open file. It is safe for concurrent use, and after Close its
// errors match [io/fs.ErrClosed].
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Sync makes the file's bytes and size durable.
	Sync() error
	Size() (int64, error)
	// Truncate sets the size. Growth reads as zeros and reserves no space.
	Truncate(size int64) error
	// Allocate reserves space for a range, so that writes there cannot fail
	// with [ErrNoSpace]. It keeps what is there and grows the file if need be.
	// It must not race with a write to the range. A copy-on-write file system
	// may not honor the reservation.
	Allocate(off, n int64) error
	// PunchHole zeroes a range and gives back its whole blocks, if the file
	// system can. The size stays as it is.
	PunchHole(off, n int64) error
	// Allocated returns the bytes that the file takes on the disk.
	Allocated() (int64, error)
}

// DropCache asks that the next read of a range come from the disk itself, so
// that it shows damage which the cache would hide until a restart. It does
// nothing unless file has a method DropCache, as those of [OS] do on Linux.
func DropCache(file File, off, n int64) {
	if cached, ok := file.(interface{ DropCache(off, n int64) }); ok {
		cached.DropCache(off, n)
	}
}

// Random returns a number for a salt or an identity to be stored on fsys. It
// is unpredictable, unless fsys has a method Uint64 to draw it from, as [Fake]
// does so that a seed replays the same bytes.
func Random(fsys FS) uint64 {
	if seeded, ok := fsys.(interface{ Uint64() uint64 }); ok {
		return seeded.Uint64()
	}
	var b [8]byte
	_, _ = rand.Read(b[:]) // documented never to fail
	return binary.LittleEndian.Uint64(b[:])
}
