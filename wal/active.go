package wal

import (
	"bytes"
	"errors"
	"slices"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/sector"
)

// activeFile is the newest log file, the only one that is written.
type activeFile struct {
	file disk.File
	base Position
	size int64 // the file is full at this offset
	room int64 // space is reserved up to this offset, and no write goes past it

	lastPage []byte // what has been written of the page in which the next record starts

	made   int64 // its size as its label has it
	flawed bool  // it is damaged, and is to be replaced even if it is empty; guarded by Log.mu
}

func (a *activeFile) offset(at Position) int64 { return offsetIn(a.base, at) }

// grow reserves space up to the offset end.
func (a *activeFile) grow(end int64) error {
	if end <= a.room {
		return nil
	}
	if err := a.file.Allocate(a.room, end-a.room); err != nil {
		return err
	}
	a.room = end
	return nil
}

// write writes the next records, which start at off.
func (a *activeFile) write(records []byte, off int64) error {
	_, err := a.file.WriteAt(records, off)
	if disk.Unreadable(err) {
		// Writing part of a page reads the rest. Whole pages replace a bad sector.
		pages := slices.Concat(a.lastPage, records)
		start, end := off-int64(len(a.lastPage)), off+int64(len(records))
		padding := min((sector.PageSize-end%sector.PageSize)%sector.PageSize, a.room-end)
		_, err = a.file.WriteAt(append(pages, zeros[:padding]...), start)
	}
	if err != nil {
		return err
	}
	if keep := int((off + int64(len(records))) % sector.PageSize); keep <= len(records) {
		a.lastPage = append(a.lastPage[:0], records[len(records)-keep:]...)
	} else {
		a.lastPage = append(a.lastPage, records...)
	}
	return nil
}

// load takes from a reader what must be known of a file whose records end at head.
func (a *activeFile) load(r *reader, head Position) error {
	// findEnd has dealt with a bad label.
	if h, err := r.header(); err == nil {
		a.made = h.size
	} else if !isDamage(err) {
		return err
	}
	end := a.offset(head)
	a.lastPage = make([]byte, end%sector.PageSize)
	return r.read(a.lastPage, end-int64(len(a.lastPage)))
}

// retire closes a file whose records end at end, and gives back any space that
// it held for reservations, which have moved to the next file. It leaves enough
// for the file to become the reserve.
func (a *activeFile) retire(end Position) error {
	size, err := a.file.Size()
	if err == nil && size > max(a.size, a.offset(end)) {
		err = a.file.Truncate(max(a.made, a.offset(end), ReserveSize(a.size)))
	}
	return errors.Join(err, a.file.Close())
}

// rewrite makes a range durable. A sync alone might not: after a failed one,
// Linux goes on showing pages that it no longer means to write.
func (a *activeFile) rewrite(from, to Position) error {
	if from == to {
		return nil
	}
	buf := make([]byte, min(to-from, chunkSize))
	for at := from; at < to; at += chunkSize {
		chunk := buf[:min(to-at, chunkSize)]
		if _, err := a.file.ReadAt(chunk, a.offset(at)); err != nil {
			return err
		}
		if _, err := a.file.WriteAt(chunk, a.offset(at)); err != nil {
			return err
		}
	}
	return a.file.Sync()
}

// erase durably zeroes a range. It writes only to blocks that hold something,
// since a crash can leave holes that a full disk could not fill.
func (a *activeFile) erase(from, to Position) error {
	const block = 4096
	buf := make([]byte, block)
	for off, end := a.offset(from), a.offset(to); off < end; {
		n := min(block-off%block, end-off)
		if _, err := sector.ReadAround(a.file, buf[:n], off); err != nil {
			return err
		}
		if !bytes.Equal(buf[:n], zeros[:n]) {
			if _, err := a.file.WriteAt(zeros[:n], off); err != nil {
				return err
			}
		}
		off += n
	}
	return a.file.Sync()
}
