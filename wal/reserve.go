package wal

import (
	"errors"
	"io/fs"

	"github.com/tpckv/tpckv/disk"
)

// The reserve is a file that holds the disk space for one small log file. Old
// files can be freed only after a new one has begun, and a full disk may never
// return the space of a removed file: another program takes it, or it is kept
// for root. So on a full disk the log goes round in space that it owns. The
// reserve becomes the newest file, and the next freed file becomes the reserve.
//
// The functions here are called with spareMu held, or during Open.

const reserveName = "reserve" // nothing in it is ever read

// ReserveSize returns the size of the file that Options.KeepReserve keeps.
func ReserveSize(fileSize int64) int64 { return min(fileSize, firstFileSize) }

// holdReserve makes the reserve, if it is wanted and the disk has space for it.
func (l *Log) holdReserve() error {
	if !l.opts.KeepReserve || l.hasReserve {
		return nil
	}
	file, err := l.dir.fs.Open(l.dir.join(reserveName), disk.Create)
	if err == nil {
		err = errors.Join(l.fitReserve(file), file.Close())
	}
	if errors.Is(err, disk.ErrNoSpace) {
		return l.dir.remove(reserveName)
	}
	l.hasReserve = err == nil
	return err
}

// fitReserve gives file the size of the reserve, all of it allocated.
func (l *Log) fitReserve(file disk.File) error {
	want := ReserveSize(l.opts.FileSize)
	size, err := file.Size()
	if err == nil && size > want {
		err = file.Truncate(want)
	}
	if err != nil {
		return err
	}
	// A full XFS refuses to allocate even a range that is allocated already.
	if held, err := file.Allocated(); err != nil || size >= want && held >= want {
		return err
	}
	if err := file.Allocate(0, want); err != nil {
		return err
	}
	// A power cut must not take the space back, since the disk may be full by then.
	if err := file.Sync(); err != nil {
		return err
	}
	return l.dir.fs.SyncDir(l.dir.path)
}

// dropFile gets rid of a freed log file and its parity.
func (l *Log) dropFile(base Position) error {
	if err := l.dir.remove(parityName(base)); err != nil {
		return err
	}
	return l.discard(fileName(base))
}

// dropFreed gets rid of what is left of the files before the tail: after a crash
// in Free, or after a program that does not know parity files has freed them.
func (l *Log) dropFreed(tail Position) error {
	names, err := l.dir.fs.List(l.dir.path)
	for i := 0; i < len(names) && err == nil; i++ {
		base := baseOf(names[i])
		if base < tail && (names[i] == fileName(base) || names[i] == parityName(base)) {
			err = l.dropFile(base)
		}
	}
	return err
}

// discard removes a file that is no longer needed, or makes it the reserve if
// the disk has no other space for one.
func (l *Log) discard(name string) error {
	if err := l.holdReserve(); err != nil {
		return err
	}
	if !l.opts.KeepReserve || l.hasReserve {
		return l.dir.remove(name)
	}
	err := l.dir.fs.Rename(l.dir.join(name), l.dir.join(reserveName))
	if errors.Is(err, disk.ErrNoSpace) || errors.Is(err, fs.ErrNotExist) {
		return l.dir.remove(name)
	} else if err != nil {
		return err
	}
	// Otherwise a power cut could bring back the old name, on a file that has
	// new records in it by then.
	if err := l.dir.fs.SyncDir(l.dir.path); err != nil {
		return err
	}
	return l.holdReserve()
}

// useReserve makes the reserve the spare file. It keeps its name until it is
// installed, so that a crash before then leaves it the reserve.
func (l *Log) useReserve() error {
	if !l.hasReserve {
		return errNoNewFile
	}
	file, err := l.dir.fs.Open(l.dir.join(reserveName), disk.ReadWrite)
	if err != nil {
		return err
	}
	size := ReserveSize(l.opts.FileSize)
	l.spare, l.hasReserve = &spare{file: file, name: reserveName, size: size, filled: size}, false
	// Old records that were left behind the new ones would look like a torn tail.
	return l.giveUpIfFull(writeZeros(file, 0, size))
}
