package slave

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/monitor"
	"github.com/tpckv/tpckv/storage"
)

var errKilled = errors.New("the slave was killed")

// A meter stands between a slave and its disk. It counts the changes that have
// finished, for the pulse, and it can cut the slave off, as the death of its
// process would. It also holds what the HTTP port shows.
type meter struct {
	disk.FS
	progress atomic.Uint64
	killed   atomic.Bool

	syncs  monitor.Latencies
	stats  atomic.Pointer[storage.Stats] // nil while the store is not open
	master atomic.Pointer[string]        // nil while no leader has taken the slave
}

func (m *meter) change(do func() error) error {
	if m.killed.Load() {
		return errKilled
	}
	defer m.progress.Add(1)
	return do()
}

// Uint64 keeps disk.Random as repeatable as the disk below makes it.
func (m *meter) Uint64() uint64 { return disk.Random(m.FS) }

func (m *meter) Open(path string, mode disk.Mode) (disk.File, error) {
	if m.killed.Load() {
		return nil, errKilled
	}
	file, err := m.FS.Open(path, mode)
	if err != nil {
		return nil, err
	}
	return meteredFile{file, m}, nil
}

func (m *meter) Remove(path string) error {
	return m.change(func() error { return m.FS.Remove(path) })
}

func (m *meter) Rename(from, to string) error {
	return m.change(func() error { return m.FS.Rename(from, to) })
}

func (m *meter) MkdirAll(path string) error {
	return m.change(func() error { return m.FS.MkdirAll(path) })
}

func (m *meter) SyncDir(dir string) error {
	return m.change(func() error { return m.FS.SyncDir(dir) })
}

type meteredFile struct {
	disk.File
	meter *meter
}

func (f meteredFile) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.meter.change(func() error {
		n, err = f.File.WriteAt(p, off)
		return err
	})
	return n, err
}

func (f meteredFile) Sync() error {
	began := time.Now()
	err := f.meter.change(f.File.Sync)
	f.meter.syncs.Add(time.Since(began))
	return err
}

func (f meteredFile) Truncate(size int64) error {
	return f.meter.change(func() error { return f.File.Truncate(size) })
}

func (f meteredFile) Allocate(off, n int64) error {
	return f.meter.change(func() error { return f.File.Allocate(off, n) })
}

func (f meteredFile) PunchHole(off, n int64) error {
	return f.meter.change(func() error { return f.File.PunchHole(off, n) })
}

func (f meteredFile) DropCache(off, n int64) { disk.DropCache(f.File, off, n) }
