package headroom

import (
	"errors"

	"github.com/tpckv/tpckv/disk"
)

// FS returns the headroom's file system, on which an overwrite that finds no space
// draws on the headroom and is tried again.
func (h *Headroom) FS() disk.FS { return drawingFS{h.fs, h} }

type drawingFS struct {
	disk.FS
	headroom *Headroom
}

// Uint64 keeps disk.Random as repeatable as the disk below makes it.
func (d drawingFS) Uint64() uint64 { return disk.Random(d.FS) }

func (d drawingFS) Open(path string, mode disk.Mode) (disk.File, error) {
	file, err := d.FS.Open(path, mode)
	if err != nil {
		return nil, err
	}
	return drawingFile{file, d.headroom}, nil
}

type drawingFile struct {
	disk.File
	headroom *Headroom
}

func (f drawingFile) WriteAt(p []byte, off int64) (int, error) {
	for written := 0; ; {
		n, err := f.File.WriteAt(p[written:], off+int64(written))
		written += n
		if !errors.Is(err, disk.ErrNoSpace) || !f.within(off+int64(len(p))) || !f.headroom.Release() {
			return written, err
		}
	}
}

// within reports whether the file reaches to end already. A write that extends a
// file can fail on any full disk, and its caller is prepared for that.
func (f drawingFile) within(end int64) bool {
	size, err := f.Size()
	return err == nil && end <= size
}

// Sync is never tried again, since the pages that failed may be lost. The space
// that it frees is for the recovery that must follow.
func (f drawingFile) Sync() error {
	err := f.File.Sync()
	if errors.Is(err, disk.ErrNoSpace) {
		f.headroom.Release()
	}
	return err
}

func (f drawingFile) DropCache(off, n int64) { disk.DropCache(f.File, off, n) }
