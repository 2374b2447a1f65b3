package wal

import (
	"errors"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/sector"
)

const windowSize = 128 << 10

// reader reads the records of one file through a window onto it.
//
// It takes the file's bytes as they are until some fail a checksum or cannot be
// read. From then on it goes through a repairer.
type reader struct {
	dir  directory
	file disk.File
	path string
	base Position
	size int64    // of the file
	end  Position // no record reaches past it

	window   []byte
	windowAt Position
	repairer *repairer
}

// openReader opens the file at base for reading. The caller closes r.file.
func (d directory) openReader(base Position) (*reader, error) {
	file, err := d.open(base, disk.ReadOnly)
	if err != nil {
		return nil, err
	}
	r, err := d.newReader(file, base)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return r, nil
}

func (d directory) newReader(file disk.File, base Position) (*reader, error) {
	size, err := file.Size()
	end := base + Position(max(size-labelSize, 0))
	return &reader{dir: d, file: file, path: d.file(base), base: base, size: size, end: end}, err
}

// read fills b from an offset in the file, with zeros for what is not there.
func (r *reader) read(b []byte, off int64) error {
	if r.repairer == nil {
		if err := readPadded(r.file, b, off); !disk.Unreadable(err) {
			return err
		}
		r.startRepairing()
	}
	return r.repairer.read(b, off)
}

// startRepairing reports whether a second try could now give other bytes.
func (r *reader) startRepairing() bool {
	if r.repairer != nil {
		return false
	}
	r.repairer = &repairer{dir: r.dir, file: r.file, base: r.base, size: r.size}
	r.forget()
	return true
}

// forget drops what has been read ahead.
func (r *reader) forget() {
	r.window = r.window[:0]
	if r.repairer != nil {
		r.repairer.stripe = r.repairer.stripe[:0]
	}
}

// unreadable reports whether bytes between two offsets were lost to a bad sector.
func (r *reader) unreadable(from, to int64) bool {
	return r.repairer != nil && r.repairer.lost.Overlaps(from, to)
}

// flaws returns the damage that was repaired as it was read.
func (r *reader) flaws() []*DamageError {
	if r.repairer == nil {
		return nil
	}
	return r.repairer.flaws()
}

// header returns the file's label.
func (r *reader) header() (fileHeader, error) {
	b := make([]byte, labelSize)
	if err := r.read(b, 0); err != nil {
		return fileHeader{}, err
	}
	h, err := decodeFileHeader(b, r.path)
	switch {
	case isDamage(err) && r.startRepairing():
		return r.header()
	case r.unreadable(0, labelSize):
		err = &DamageError{File: r.path, Reason: reasonUnreadable}
	case err != nil:
	case h.salt != r.dir.salt:
		err = &DamageError{File: r.path, Reason: "the file belongs to another log"}
	case h.base != r.base:
		err = &DamageError{File: r.path, Reason: "the file was written as " + fileName(h.base)}
	}
	return h, err
}

// peek returns up to n bytes at at, n being at most windowSize. They are valid
// until the next call.
func (r *reader) peek(at Position, n int) ([]byte, error) {
	if at >= r.end {
		return nil, nil
	}
	to := min(at+Position(n), r.end)
	if at < r.windowAt || to > r.windowAt+Position(len(r.window)) {
		window := r.window
		if window == nil {
			window = make([]byte, min(windowSize, r.end-r.base))
		}
		window = window[:min(windowSize, r.end-at)]
		if err := r.read(window, offsetIn(r.base, at)); err != nil {
			return nil, err
		}
		r.window, r.windowAt = window, at
	}
	return r.window[at-r.windowAt : to-r.windowAt], nil
}

// record returns the record at at, in memory of its own, or ok == false if
// there is no whole record there.
func (r *reader) record(at Position) (h recordHeader, data []byte, ok bool, err error) {
	h, data, ok, err = r.tryRecord(at)
	if !ok && err == nil && r.startRepairing() {
		return r.tryRecord(at)
	}
	return h, data, ok, err
}

func (r *reader) tryRecord(at Position) (h recordHeader, data []byte, ok bool, err error) {
	b, err := r.peek(at, Overhead)
	if h, ok = decodeRecordHeader(b, r.dir.salt, at); !ok || at+h.size() > r.end {
		return h, nil, false, err
	}
	data = make([]byte, h.length)
	if h.length > windowSize/2 {
		err = r.read(data, offsetIn(r.base, at+Overhead))
	} else {
		b, err = r.peek(at+Overhead, len(data))
		copy(data, b)
	}
	return h, data, err == nil && h.covers(data), err
}

// nextRecord looks at every byte from from up to to for the start of a whole
// record. If there is none, it returns to.
func (r *reader) nextRecord(from, to Position) (Position, recordHeader, error) {
	for at := from; at < min(to, r.end); at++ {
		if h, _, ok, err := r.record(at); ok || err != nil {
			return at, h, err
		}
	}
	return to, recordHeader{}, nil
}

func (r *reader) located(at Position, data []byte) Record {
	end := at + Overhead + Position(len(data))
	return Record{At: at, End: end, File: r.path, Offset: offsetIn(r.base, at), Data: data}
}

// damage describes a place that should hold a record and does not.
func (r *reader) damage(at Position) *DamageError {
	off := offsetIn(r.base, at)
	switch {
	case at+Overhead > r.end:
		return &DamageError{r.path, off, "the file ends before a record that was synced"}
	case r.unreadable(off, off+sector.PageSize):
		return &DamageError{r.path, off, reasonUnreadable}
	}
	return badRecord(r.path, r.base, at)
}

func badRecord(path string, base, at Position) *DamageError {
	return &DamageError{path, offsetIn(base, at), "the record there fails its checksum"}
}

// walk calls fn for each record from from to to, all of which must be whole. It
// returns how far it came.
func (r *reader) walk(from, to Position, fn func(Record) error) (Position, error) {
	r.end = min(r.end, to)
	for at := from; at < to; {
		h, data, ok, err := r.record(at)
		if err == nil && !ok {
			err = r.damage(at)
		}
		if err == nil {
			err = fn(r.located(at, data))
		}
		if err != nil {
			return at, err
		}
		at += h.size()
	}
	return to, nil
}
