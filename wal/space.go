package wal

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/disk"
)

// Reserve makes sure that the next n bytes of log, which is [Overhead] for each
// record plus its data, can be appended and synced on a disk that has filled up
// meanwhile. Calls do not add up: each counts from the head. It does no I/O if
// the space is there, and its failure leaves the log usable.
//
// Records beyond any reservation can meet a full disk, which fails the log.
func (l *Log) Reserve(n int64) error {
	const limit = 1 << 60 // keeps the sums below from overflowing
	if n < 0 || n > limit {
		return fmt.Errorf("cannot reserve %d bytes of log", n)
	}
	l.spaceMu.Lock()
	defer l.spaceMu.Unlock()
	head, err := l.writableHead()
	if err != nil {
		return err
	}
	end := head + Position(n)
	if err := l.growActive(l.active.offset(end)); err != nil {
		return fmt.Errorf("reserve %d bytes of log: %w", n, err)
	}
	l.reserved = max(l.reserved, end)
	return nil
}

// Unreserve gives up all that is reserved beyond the next n bytes of log. A new
// file must have room for what is reserved, so on a full disk this may let one begin.
func (l *Log) Unreserve(n int64) {
	l.spaceMu.Lock()
	defer l.spaceMu.Unlock()
	l.reserved = min(l.reserved, l.Head()+Position(max(n, 0)))
}

func (l *Log) writableHead() (Position, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.head, l.writable()
}

// growActive reserves the active file up to the offset end, and a little more
// if it can, to serve the next calls. If it must, it takes the spare file's
// space. The caller holds spaceMu.
func (l *Log) growActive(end int64) error {
	if end <= l.active.room {
		return nil
	}
	free, err := l.dir.fs.Free(l.dir.path)
	if err != nil {
		return err
	}
	if ample := end + min(l.opts.FileSize/4, chunkSize); free >= 2*(ample-l.active.room) {
		if err := l.active.grow(ample); !errors.Is(err, disk.ErrNoSpace) {
			return err
		}
	}
	if err := l.growExactly(end); !errors.Is(err, disk.ErrNoSpace) {
		return err
	}
	l.spareMu.Lock()
	defer l.spareMu.Unlock()
	if err := l.dropSpare(); err != nil {
		return err
	}
	return l.growExactly(end)
}

// growExactly refuses what plainly cannot fit without trying it, because an
// allocation that fails may keep all the space that it found.
func (l *Log) growExactly(end int64) error {
	const block = 4096
	free, err := l.dir.fs.Free(l.dir.path)
	if err != nil {
		return err
	}
	held, err := l.active.file.Allocated()
	if err != nil {
		return err
	}
	if end > held+free+block {
		return fmt.Errorf("%s: %w", l.dir.path, disk.ErrNoSpace)
	}
	return l.active.grow(end)
}

// Free drops the files that hold only records before before, and so moves the
// tail. It always keeps the newest file.
func (l *Log) Free(before Position) error {
	l.freeMu.Lock()
	defer l.freeMu.Unlock()
	l.mu.Lock()
	bases, err := l.bases, l.writable()
	l.mu.Unlock()
	n := fileOf(bases, before)
	if err != nil || n <= 0 {
		return err
	}
	// Once the new tail is durable, the files before it no longer count, in
	// whatever order a crash lets them go.
	if err := l.control.update(func(s *state) { s.tail = bases[n] }); err != nil {
		return l.fail(err)
	}
	l.mu.Lock()
	l.bases = l.bases[n:]
	l.mu.Unlock()
	l.protector.mu.Lock()
	defer l.protector.mu.Unlock()
	l.spareMu.Lock()
	defer l.spareMu.Unlock()
	for _, base := range bases[:n] {
		if err := l.dropFile(base); err != nil {
			return l.fail(err)
		}
	}
	return nil
}

// fileOf returns the index of the file that at falls in, or -1.
func fileOf(bases []Position, at Position) int {
	i, found := slices.BinarySearch(bases, at)
	if found {
		return i
	}
	return i - 1
}
