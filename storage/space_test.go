package storage_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/storage"
	"github.com/tpckv/tpckv/wal"
)

func key(i int) string { return fmt.Sprintf("key:%012d", i) }

func TestCleanerOnTinyGeometry(t *testing.T) {
	r := newRig(t, storage.Options{Geometry: storage.TinyGeometry()})
	sizes := []int{70, 3500, 600, 1500}
	for i, size := range sizes {
		must(t, r.try(put(key(i), pattern(size))))
		r.settle()
	}
	doomed := r.blocks(key(1))[1].Segment
	serial := r.Layout().Segments[doomed].Serial
	cleaned := r.Stats().SegmentsCleaned
	must(t, r.try(remove(key(1))))
	if r.settle(); r.Stats().SegmentsCleaned == cleaned {
		t.Error("the cleaner did not run")
	}
	if s := r.Layout().Segments[doomed]; s.InUse && s.Serial == serial || s.Retired {
		t.Errorf("the deleted file's segment is not free: %+v", s)
	}
	r.crash()
	for _, i := range []int{0, 2, 3} {
		r.expect(key(i), pattern(sizes[i]))
	}
	r.closeAndCheck()
}

// fill puts new files until the store refuses, and returns how many it took.
func (r *rig) fill(size int) int {
	for n := 0; ; n++ {
		err := r.try(put(key(n), pattern(size)))
		if errors.Is(err, storage.ErrFull) {
			return n
		}
		must(r.t, err)
	}
}

func TestFullStoreDeletesAndResumes(t *testing.T) {
	for _, limit := range []string{"capacity", "disk"} {
		for _, size := range []int{10, 200, 3000} {
			t.Run(fmt.Sprint(limit, size), func(t *testing.T) {
				opts := small()
				if limit == "capacity" {
					opts.Capacity = 256 << 10
				}
				r := newRig(t, opts)
				if limit == "disk" {
					r.fs.SetLimit(512 << 10)
				}
				b, id, err := r.stage(put("promised", pattern(5000)))
				must(t, errors.Join(err, b.Prepare(nil)))
				n := r.fillUntilHeld(size)
				must(t, r.Resolve(id, commitAll, nil))
				for r.try(put(key(n), pattern(size))) == nil {
					n++
				}
				r.crash()
				if limit == "disk" { // another program takes what is left
					r.fs.SetLimit(r.fs.Used())
				}
				r.expect("promised", pattern(5000))
				must(t, r.SetState([]byte("still works")))
				must(t, r.try(func(a *storage.Action) error { return a.Truncate("promised", 4000) }))
				for i := range n {
					must(t, r.try(remove(key(i))))
				}
				if again := r.fill(size); again < n*3/4 {
					t.Errorf("it took %d files, and only %d after they were deleted", n, again)
				}
				r.closeAndCheck()
			})
		}
	}
}

func (r *rig) fillUntilHeld(size int) (n int) {
	for ; ; n++ {
		err := r.try(put(key(n), pattern(size)))
		if errors.Is(err, storage.ErrFull) || errors.Is(err, storage.ErrLogHeld) {
			return n
		}
		must(r.t, err)
	}
}

func TestChurnInFullStoreNeverSticks(t *testing.T) {
	for _, g := range []storage.Geometry{storage.TinyGeometry(), {BlockSize: 4096, SegmentBlocks: 32, Segments: 12}} {
		r := newRig(t, storage.Options{Geometry: g})
		n, random := r.fill(g.BlockSize/4), rand.New(rand.NewPCG(1, 1))
		must(t, r.try(remove(key(n-1))))
		for range 1500 {
			i := random.IntN(n - 1)
			must(t, r.try(remove(key(i))))
			must(t, r.try(put(key(i), pattern(g.BlockSize/4))))
		}
		for i := range 300 {
			must(t, errors.Join(r.SetState([]byte{byte(i)}), r.Checkpoint()))
		}
		r.closeAndCheck()
	}
}

// putAll commits 256-byte values in batches, and steps as a server would.
func (r *rig) putAll(count int, pick func(int) int) {
	value := pattern(256)
	for from := 0; from < count; from += 500 {
		must(r.t, r.try(func(a *storage.Action) (err error) {
			for i := from; i < min(from+500, count) && err == nil; i++ {
				err = a.Put(key(pick(i)), value)
			}
			return err
		}))
		r.settle()
	}
}

func TestWriteCostAndDiskUse(t *testing.T) {
	skipIfShort(t)
	const capacity, keys = 8 << 20, 4 << 20 / 272
	r := newRig(t, storage.Options{Capacity: capacity, Geometry: storage.Geometry{BlockSize: 4096, SegmentBlocks: 16}})
	r.putAll(keys, func(i int) int { return i })
	loaded, random := r.Stats(), rand.New(rand.NewPCG(1, 1))
	r.putAll(6*keys, func(int) int { return random.IntN(keys) })
	cost := float64(r.Stats().SegmentBytes-loaded.SegmentBytes) / (6 * keys * 272)
	reserve := wal.ReserveSize(4 * 16 * 4096) // which never shrinks
	before := r.fs.Used() - reserve

	must(t, r.try(func(a *storage.Action) (err error) {
		for i := 0; i < keys && err == nil; i++ {
			if i%10 != 0 {
				err = a.Delete(key(i))
			}
		}
		return err
	}))
	r.settle()
	after := r.fs.Used() - reserve
	t.Logf("write cost %.2f, disk from %d to %d bytes", cost, before, after)
	if cost > 2.5 || after > before*3/10 {
		t.Error("want a write cost of at most 2.5, and disk use to fall by 70%")
	}
	r.closeAndCheck()
}

func TestLargestFileCostsFewBlocks(t *testing.T) {
	r := newRig(t, storage.Options{})
	const last = storage.MaxFileSize - 3
	must(t, r.try(func(a *storage.Action) error {
		wantErr(t, a.WriteAt("staged", []byte("over"), last), storage.ErrInvalid)
		return a.WriteAt("staged", []byte("end"), last)
	}))
	r.settle()
	before := r.Stats().NewBytes
	must(t, r.try(func(a *storage.Action) error { return a.Rename("staged", "huge") }))
	r.settle()
	if cost := r.Stats().NewBytes - before; cost > 200 {
		t.Errorf("a rename stored %d bytes", cost)
	}
	must(t, r.Close())
	r.open()

	var levels []int
	for _, b := range r.blocks("huge") {
		levels = append(levels, b.Level)
	}
	p := make([]byte, 4)
	_, err := r.ReadAt("huge", p, last-1)
	next, nextErr := r.NextData("huge", 0)
	must(t, errors.Join(err, nextErr))
	if string(p) != "\x00end" || next != storage.MaxFileSize-16<<10 || !slices.Equal(levels, []int{storage.InodeLevel, 2, 1, 0}) {
		t.Errorf("read %q, data from %d, levels %v", p, next, levels)
	}
	must(t, r.try(remove("huge")))
	if report := r.closeAndCheck(); report.Cells != 0 {
		t.Errorf("%d cells are left", report.Cells)
	}
}

func TestOnlyPreparedBatchHoldsLog(t *testing.T) {
	opts := small()
	opts.Geometry.LogLimit = 20_000
	r := newRig(t, opts)
	b, id, err := r.stage(put("held", pattern(100)))
	must(t, errors.Join(err, b.Prepare([]byte("prepared"))))
	wantErr(t, r.try(put("huge", pattern(30_000))), storage.ErrFull)
	for err == nil {
		err = r.try(put("other", pattern(1000)))
	}
	wantErr(t, err, storage.ErrLogHeld)
	r.crash()
	wantErr(t, r.try(remove("held")), storage.ErrPending)

	must(t, r.Resolve(id, commitAll, []byte("resolved")))
	for range 100 {
		must(t, r.try(put("other", pattern(1000))))
	}
	r.crash()
	r.expect("held", pattern(100))
	if got := r.Batches(); len(got) != 1 || string(got[0].Note) != "resolved" || r.Stats().LogBytes > 30_000 {
		t.Errorf("batches %+v, and %d bytes of log", got, r.Stats().LogBytes)
	}
	r.closeAndCheck()
}

func TestLoweredCapacityStillDeletes(t *testing.T) {
	opts := small()
	opts.Capacity = 256 << 10
	r := newRig(t, opts)
	n := r.fill(200)
	must(t, r.Sync())
	r.opts.Capacity /= 2
	r.crash()
	wantErr(t, r.try(put("more", nil)), storage.ErrFull)
	for i := range n {
		if i%8 != 0 {
			must(t, r.try(remove(key(i))))
		}
	}
	must(t, r.try(put("more", nil)))
	r.settle()
	if used := r.Stats().DiskBytes - r.Stats().LogBytes; used > r.opts.Capacity*9/8 {
		t.Errorf("cell storage still takes %d bytes", used)
	}
	r.closeAndCheck()
}

func TestDefaultGeometryOnFullDisk(t *testing.T) {
	skipIfShort(t)
	r := newRig(t, storage.Options{})
	r.fs.SetLimit(40 << 20)
	value, n := pattern(100_000), 0
	for r.try(put(key(n), value)) == nil {
		n++
	}
	r.fs.SetLimit(r.fs.Used())
	for i := range 12_000 { // more log than the disk had room for, freeing nothing
		must(t, r.try(remove(strings.Repeat("x", 2000)+key(i))))
	}
	for i := range n / 2 {
		must(t, r.try(remove(key(i))))
	}
	must(t, r.try(put("again", value)))
	r.crash()
	r.expect(key(n-1), value)
	r.closeAndCheck()
}
