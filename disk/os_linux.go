package disk

import "golang.org/x/sys/unix"

func (f osFile) Sync() error { return f.control("sync", unix.Fdatasync) }

func (f osFile) allocate(off, n int64) error {
	return f.control("allocate", func(fd int) error { return unix.Fallocate(fd, 0, off, n) })
}

func (f osFile) punchHole(off, n int64) error {
	return f.control("punch", func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n)
	})
}

// startWriteOut does not wait, and so leaves any error for the next Sync to report.
func (f osFile) startWriteOut(off, n int64) {
	_ = f.control("write out", func(fd int) error { return unix.SyncFileRange(fd, off, n, unix.SYNC_FILE_RANGE_WRITE) })
}

// DropCache is advice, so a failure changes nothing.
func (f osFile) DropCache(off, n int64) {
	_ = f.control("advise", func(fd int) error { return unix.Fadvise(fd, off, n, unix.FADV_DONTNEED) })
}
