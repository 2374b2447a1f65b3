// Package sector has what the log and cell storage share in order to survive a
// bad sector: reads that go around one, and parity that restores its bytes.
package sector

import (
	"errors"
	"io"

	"github.com/tpckv/tpckv/disk"
)

const (
	// Size is the least that a disk loses at once.
	Size = 512
	// PageSize is what the operating system reads and writes at once. Writing
	// part of a page makes it read the rest, which fails if the page is bad. So
	// whatever replaces a damaged structure is written in whole pages.
	PageSize = 4096
)

// A Range is the bytes of a file from From up to To.
type Range struct{ From, To int64 }

// Ranges are parts of a file, in no particular order.
type Ranges []Range

// Overlaps reports whether any of the ranges has a byte from from up to to.
func (ranges Ranges) Overlaps(from, to int64) bool {
	for _, r := range ranges {
		if max(r.From, from) < min(r.To, to) {
			return true
		}
	}
	return false
}

// ReadAround fills b from offset on, and returns the parts that the disk could
// not read. Those are zeros in b, and so is what lies past the end of the file.
// The error is for any failure but that of a bad sector.
func ReadAround(file io.ReaderAt, b []byte, offset int64) (unreadable Ranges, err error) {
	return readAround(file, b, offset, []int64{PageSize, Size})
}

// readAround tries a range that fails again in parts, of each size in turn.
func readAround(file io.ReaderAt, b []byte, offset int64, sizes []int64) (unreadable Ranges, err error) {
	n, err := file.ReadAt(b, offset)
	switch {
	case err == nil, errors.Is(err, io.EOF):
		clear(b[n:])
		return nil, nil
	case !disk.Unreadable(err):
		return nil, err
	case len(sizes) == 0:
		clear(b)
		return Ranges{{offset, offset + int64(len(b))}}, nil
	}
	for len(b) > 0 {
		n := min(int64(len(b)), sizes[0]-offset%sizes[0])
		more, err := readAround(file, b[:n], offset, sizes[1:])
		if err != nil {
			return nil, err
		}
		unreadable, b, offset = append(unreadable, more...), b[n:], offset+n
	}
	return unreadable, nil
}

// Blank reports whether b holds only zeros.
func Blank(b []byte) bool {
	for _, c := range b {
		if c != 0 {
			return false
		}
	}
	return true
}
