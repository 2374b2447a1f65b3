package storage_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage"
)

// protected is the smallest geometry whose summaries have parity.
func protected() storage.Options {
	return storage.Options{Geometry: storage.Geometry{BlockSize: 512, SegmentBlocks: 32, LogFileSize: 16 << 10}}
}

// A harm is a way in which a stretch of a file goes bad.
type harm struct {
	name string
	do   func(fsys *disk.Fake, path string, off, n int64) error
}

var harms = []harm{
	{"zeros", (*disk.Fake).Zero},
	{"EIO", (*disk.Fake).MakeUnreadable},
	{"garbage", func(fsys *disk.Fake, path string, off, n int64) error {
		file, err := fsys.Open(path, disk.ReadWrite)
		if err != nil {
			return err
		}
		size, err := file.Size()
		if err == nil {
			_, err = file.WriteAt(pattern(int(min(n, size-off))), off)
		}
		return errors.Join(err, file.Sync(), file.Close())
	}},
}

// A sample is a small store with every kind of structure and of file in it.
type sample struct {
	*rig
	want  files
	cells map[string][]storage.Block

	newest storage.LogRecord
}

func newSample(t *testing.T, opts storage.Options) *sample {
	x := &sample{rig: newRig(t, opts), want: files{}, cells: map[string][]storage.Block{}}
	block := x.Layout().Geometry.BlockSize
	for round := range 3 {
		for i := range 60 {
			x.put(key(i+20*round), pattern([]int{0, 30, 100, 1}[i%4]+round))
		}
		x.put(fmt.Sprint("large", round), pattern(9*block+round))
		x.remove(key(7 * round))
		must(t, errors.Join(x.SetState(pattern(700+round)), x.Checkpoint()))
	}
	x.locate()
	return x
}

// locate notes where the files are now. A crash may take them back to where they were.
func (x *sample) locate() {
	for name := range x.want {
		x.cells[name] = slices.Concat(x.cells[name], x.blocks(name))
	}
}

func (x *sample) put(name string, data []byte) {
	must(x.t, x.try(put(name, data)))
	x.want[name] = modelFile{data: data, version: x.LastID()}
	delete(x.cells, name)
}

func (x *sample) remove(name string) {
	must(x.t, x.try(remove(name)))
	delete(x.want, name)
}

// logMore adds writes that only the log has, in syncs of their own.
func (x *sample) logMore() {
	for i := range 30 {
		x.put(key(3*i), pattern(200+i))
		x.remove(key(3*i + 1))
		must(x.t, x.Sync())
	}
	x.settle()
	x.locate()
}

// copy returns the sample on a disk of its own, as a kill would leave it.
func (x *sample) copy() *sample {
	r := &rig{t: x.t, fs: x.fs.Clone(), opts: x.opts}
	r.opts.FS = r.fs
	return &sample{rig: r, want: maps.Clone(x.want), cells: maps.Clone(x.cells)}
}

// A spot is a stretch of one of a store's files.
type spot struct {
	path   string
	off, n int64
}

// spots returns each unit of each file. Of a run that holds only zeros it keeps
// the first two and every sixteenth.
func (r *rig) spots(unit int64) (all []spot) {
	names, err := r.fs.List(dir + "/log")
	must(r.t, err)
	paths := []string{image}
	for _, name := range names {
		if name != "next.tmp" { // which opening removes
			paths = append(paths, filepath.Join(dir, "log", name))
		}
	}
	for _, path := range paths {
		blank := 0
		for i, b := range slices.Collect(slices.Chunk(r.contents(path), int(unit))) {
			blank++
			if len(bytes.Trim(b, "\x00")) > 0 {
				blank = 0
			}
			if blank <= 2 || blank%16 == 0 {
				all = append(all, spot{path, int64(i) * unit, unit})
			}
		}
	}
	return all
}

func (r *rig) contents(path string) []byte {
	file, err := r.fs.Open(path, disk.ReadOnly)
	must(r.t, err)
	size, err := file.Size()
	b := make([]byte, size)
	_, readErr := file.ReadAt(b, 0)
	must(r.t, errors.Join(err, readErr, file.Close()))
	return b
}

// survivors checks that s has exactly the sample's files, and that each reads
// right unless it lay on the spot. It returns the damaged ones.
func (x *sample) survivors(s *storage.Store, at spot) (damaged []string, err error) {
	if n := s.Stats().Files; n != len(x.want) {
		return nil, fmt.Errorf("%d files, want %d", n, len(x.want))
	}
	for name, want := range x.want {
		layOnIt := at.path == image && slices.ContainsFunc(x.cells[name], func(b storage.Block) bool {
			return max(b.Offset, at.off) < min(b.Offset+int64(b.Length), at.off+at.n)
		})
		info, statErr := s.Stat(name)
		got, err := s.Get(name)
		if layOnIt && errors.Is(err, storage.ErrDamaged) {
			damaged, err, got = append(damaged, name), nil, want.data
		}
		if err != nil || statErr != nil || info.Version != want.version || !bytes.Equal(got, want.data) {
			return nil, about(name, errors.Join(errDiffers, statErr, err))
		}
	}
	slices.Sort(damaged)
	return damaged, nil
}

func (r *rig) scrub() (faults []storage.Fault) {
	for step := (storage.ScrubStep{}); ; {
		var err error
		step, err = r.Scrub(step.Next)
		must(r.t, err)
		if faults = append(faults, step.Faults...); step.Next == 0 {
			return faults
		}
	}
}

// goesOn sees that the open store takes writes until the cleaner has been round,
// and that replacing the damaged files leaves it clean.
func (x *sample) goesOn(at spot) error {
	x.scrub()
	for i := range 3 {
		x.put("churn", pattern(int(x.Layout().SegmentSize()/2)+i))
		for _, name := range slices.Sorted(maps.Keys(x.want)) {
			if _, err := x.Get(name); i == 0 && err == nil && name[len(name)-1]%4 > 0 {
				x.remove(name)
			}
		}
		x.settle()
	}
	x.crash()
	damaged, err := x.survivors(x.Store, at)
	if err != nil {
		return fmt.Errorf("after more writes: %w", err)
	}
	for _, name := range damaged {
		x.put(name, []byte("again"))
	}
	x.settle()
	x.scrub()
	return errors.Join(x.want.equal(x.Store), x.Close(), fsck(x.opts))
}

// salvagesAll sees that Salvage gives all that opening would, with no doubt.
func (x *sample) salvagesAll(at spot) error {
	v, err := storage.Salvage(dir, x.opts)
	if err != nil {
		return err
	}
	defer v.Close()
	if len(v.Losses) > 0 {
		return fmt.Errorf("salvage has lost %v", v.Losses)
	}
	for name := range x.want {
		if v.Doubt(name) != storage.Certain {
			return fmt.Errorf("salvage doubts %s", name)
		}
	}
	_, err = x.survivors(v.Store, at)
	return err
}

// opensWhole is all that is promised of a stopped store with one bad sector.
func (x *sample) opensWhole(at spot) (err error) {
	report := x.check()
	if i := slices.IndexFunc(report.Faults, func(f storage.Fault) bool { return !f.OneFile && !f.Repairable }); i >= 0 {
		return fmt.Errorf("fsck takes it for fatal: %v", report.Faults[i])
	}
	if err := x.salvagesAll(at); err != nil {
		return err
	}
	if x.Store, err = storage.Open(dir, x.opts); err != nil {
		return err
	}
	damaged, err := x.survivors(x.Store, at)
	if err != nil {
		return err
	}
	for _, name := range damaged {
		if !slices.ContainsFunc(report.Faults, func(f storage.Fault) bool { return f.Name == name }) {
			return fmt.Errorf("fsck has missed the damage to %s", name)
		}
	}
	return x.goesOn(at)
}

// sweepSectors calls try for each way to harm each sector of a sample.
func sweepSectors(t *testing.T, prepare func(*sample), try func(x *sample, at spot, strike func(*disk.Fake)) error) {
	skipIfShort(t)
	for _, c := range []struct {
		name string
		opts storage.Options
		unit int64
	}{{"sectors", protected(), 512}, {"pages", storage.Options{Geometry: storage.Geometry{SegmentBlocks: 16}}, 4096}} {
		for first, h := range harms {
			t.Run(c.name+"/"+h.name, func(t *testing.T) {
				t.Parallel()
				x := newSample(t, c.opts)
				prepare(x)
				spots := x.spots(c.unit)
				for i := first % sectorStride(c.unit); i < len(spots); i += sectorStride(c.unit) {
					at := spots[i]
					if err := try(x, at, func(fsys *disk.Fake) { must(t, h.do(fsys, at.path, at.off, at.n)) }); err != nil {
						t.Fatalf("%s, offset %d: %v", at.path, at.off, err)
					}
				}
			})
		}
	}
}

func sectorStride(unit int64) int {
	if unit > 512 && !*thorough {
		return 7
	}
	return 1
}

func TestBadSectorInStoppedStore(t *testing.T) {
	sweepSectors(t, func(x *sample) { must(x.t, x.Close()) }, func(x *sample, at spot, strike func(*disk.Fake)) error {
		x = x.copy()
		strike(x.fs)
		return x.opensWhole(at)
	})
}

// After a kill the log is needed. Only its last sector cannot be made up for:
// nothing says whether more records followed there.
func TestBadSectorInKilledStore(t *testing.T) {
	prepare := func(x *sample) {
		x.logMore()
		x.newest = x.lastRecord()
	}
	sweepSectors(t, prepare, func(x *sample, at spot, strike func(*disk.Fake)) error {
		last := x.newest
		x = x.copy()
		strike(x.fs)
		if at.path != last.File || at.off+at.n <= last.Offset || at.off > last.Offset+100 {
			return x.opensWhole(at)
		}
		if s, err := storage.Open(dir, x.opts); err == nil {
			return x.want.equal(s)
		} else if !errors.Is(err, storage.ErrDamaged) {
			return err
		}
		v, err := storage.Salvage(dir, x.opts)
		if err == nil && (len(v.Losses) == 0 || v.Doubt(key(0)) != storage.MayBeStale) {
			return errors.New("salvage has no doubt")
		}
		return errors.Join(err, x.want.equal(v.Store))
	})
}

// The scrub leaves nothing behind but damaged values.
func TestBadSectorInRunningStore(t *testing.T) {
	sweepSectors(t, func(x *sample) { x.logMore() }, func(x *sample, at spot, strike func(*disk.Fake)) error {
		x = x.copy()
		x.open()
		x.settle()
		x.locate()
		if size := len(x.contents(at.path)); at.off >= int64(size) {
			return nil
		}
		strike(x.fs)
		x.scrub()
		if _, err := x.survivors(x.Store, at); err != nil {
			return err
		}
		killed := x.copy()
		for _, f := range killed.check().Faults {
			// An unreadable value keeps its segment in use.
			if !f.OneFile && (!f.Repairable || len(x.damagedFiles()) == 0) {
				return fmt.Errorf("after the scrub: %v", f)
			}
		}
		return x.goesOn(at)
	})
}

func (x *sample) damagedFiles() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(x.want)), func(name string) bool {
		_, err := x.Get(name)
		return err == nil
	})
}
