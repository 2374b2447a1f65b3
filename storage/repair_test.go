package storage_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage"
)

// Parity cannot make up for so much, but memory has every name.
func TestRunningStoreRewritesWhatParityCannotRestore(t *testing.T) {
	skipIfShort(t)
	for _, keepFormat := range []bool{false, true} {
		opts := protected()
		opts.KeepFormat = keepFormat
		base := newSample(t, opts)
		base.logMore()
		for _, h := range harms {
			for _, at := range base.spots(4096) {
				x := base.copy()
				x.open()
				// These wait for write-back, and the versions before them are on the disk.
				x.put(key(2), pattern(5))
				x.remove(key(5))
				x.locate()
				must(t, h.do(x.fs, at.path, at.off, at.n))
				x.scrub()
				x.crash()
				if _, err := x.survivors(x.Store, at); err != nil {
					t.Fatalf("first format %t, %s in %s at %d: %v", keepFormat, h.name, at.path, at.off, err)
				}
			}
		}
	}
}

// failReads has every read of a range of the image fail, whatever is written there.
func (r *rig) failReads(from, to int64) {
	r.fs.SetHook(func(op disk.Op) error {
		if op.Kind == disk.OpRead && op.Path == image && max(op.Off, from) < min(op.Off+op.Len, to) {
			return syscall.EIO
		}
		return nil
	})
}

func (r *rig) churn(rounds int) {
	for i := range rounds {
		must(r.t, r.try(put("churn", pattern(6000+i))))
		r.settle()
		r.expect("churn", pattern(6000+i))
	}
}

func TestCleanerLeavesWhatItCannotRead(t *testing.T) {
	r := newRig(t, protected())
	must(t, errors.Join(r.try(put("first", pattern(1500))), r.try(put("precious", pattern(200))), r.try(put("last", pattern(2000))), r.Checkpoint()))
	at, neighbor := r.blocks("precious")[0], r.blocks("last")[0]
	r.failReads(at.Offset+100, at.Offset+101)
	r.churn(30)
	_, err := r.Get("precious")
	if wantErr(t, err, storage.ErrDamaged); r.blocks("last")[0].Segment == neighbor.Segment {
		t.Fatal("the cleaner has not moved what it could read")
	}
	r.fs.SetHook(nil)
	r.expect("precious", pattern(200))
	r.closeAndCheck()
}

func TestSegmentWithBadSectorIsUsedLast(t *testing.T) {
	for _, segments := range []int{0, 6} {
		opts := protected()
		opts.Geometry.Segments = segments
		r := newRig(t, opts)
		must(t, errors.Join(r.try(put("lost", pattern(3000))), r.Checkpoint()))
		at := r.blocks("lost")[3].Offset
		if segments == 0 {
			r.failReads(at, at+1)
		} else { // the segment is needed again, and a write replaces the sector
			must(t, r.fs.MakeUnreadable(image, at, 1))
		}
		_, err := r.Get("lost")
		wantErr(t, err, storage.ErrDamaged)
		must(t, r.try(remove("lost")))
		r.churn(60)
		r.fs.SetHook(nil)
		r.closeAndCheck()
	}
}

// A disk that is out of reach fails reads too. Write-back must not take that
// for a bad sector, and replace the value with a mark for damage.
func TestOutageDuringWriteBackLosesNothing(t *testing.T) {
	for failures := 1; failures < 6; failures++ {
		r := newRig(t, protected())
		must(t, errors.Join(r.try(put("a", pattern(100))), r.Checkpoint()))
		must(t, errors.Join(r.try(func(a *storage.Action) error { return a.Append("a", []byte("x")) }), r.Sync()))
		left := failures
		r.fs.SetHook(func(op disk.Op) error {
			if op.Path != image || left == 0 || left == failures && op.Kind != disk.OpRead {
				return nil
			}
			left--
			return syscall.EIO
		})
		if err := r.Checkpoint(); err != nil {
			wantErr(t, err, storage.ErrFailed)
		}
		r.fs.SetHook(nil)
		r.fs.Kill()
		r.open()
		r.expect("a", append(pattern(100), 'x'))
	}
}

func (r *rig) lastRecord() (last storage.LogRecord) {
	must(r.t, storage.ReadLog(dir, r.fs, func(record storage.LogRecord) error {
		last = record
		return nil
	}))
	return last
}

func (r *rig) truncate(path string, size int64) {
	file, err := r.fs.Open(path, disk.ReadWrite)
	must(r.t, err)
	must(r.t, errors.Join(file.Truncate(size), file.Sync(), file.Close()))
}

// No background work has run, so only the file's label knows of the cut.
func TestLogThatIsCutShortIsReported(t *testing.T) {
	skipIfShort(t)
	for _, size := range []int{40, 20_000} { // the second outgrows its file
		base := newSample(t, protected())
		must(t, base.ClearLog())
		for i := range 1 + 200/size {
			base.put(key(i), pattern(size))
			must(t, base.Sync())
		}
		last := base.copy().lastRecord()
		end := int64(len(strings.TrimRight(string(base.contents(last.File)), "\x00")))
		for cut := int64(0); cut < max(end, min(end+600, 16<<10)); cut += 1 + end/300 {
			x := base.copy()
			x.truncate(last.File, cut)
			faults := x.check().Faults
			s, err := storage.Open(dir, x.opts)
			if len(faults) == 0 || faults[0].File != last.File || faults[0].Repairable != (err == nil) {
				t.Fatalf("cut to %d of %d: fsck says %v, and opening %v", cut, end, faults, err)
			}
			if err != nil {
				wantErr(t, err, storage.ErrDamaged)
			} else {
				must(t, errors.Join(x.want.equal(s), s.Close(), fsck(x.opts)))
			}
		}
	}
}

// removeParity leaves the log as the first release wrote it.
func (r *rig) removeParity() {
	names, err := r.fs.List(dir + "/log")
	must(r.t, err)
	for _, name := range names {
		if strings.HasSuffix(name, ".parity") {
			must(r.t, r.fs.Remove(dir+"/log/"+name))
		}
	}
}

func TestDamageBeforeTheCheckpointsCostsNothing(t *testing.T) {
	skipIfShort(t)
	for _, stop := range []string{"close", "kill", "kill after more"} {
		base := newSample(t, protected())
		last := base.lastRecord()
		switch stop {
		case "close":
			must(t, base.Close())
		case "kill after more":
			base.put("more", nil)
			must(t, base.Sync())
		}
		for at := int64(0); at < last.Offset+100; at += 97 {
			x := base.copy()
			x.removeParity()
			must(t, x.fs.FlipBit(last.File, at, 1))
			if err := x.opensWhole(spot{}); err != nil {
				t.Fatalf("%s, offset %d: %v", stop, at, err)
			}
		}
	}
}

func TestDamagedLogIsKeptWhileABatchNeedsIt(t *testing.T) {
	r := newRig(t, protected())
	b, id, err := r.stage(put("a", pattern(3000)))
	must(t, errors.Join(err, b.Prepare(nil), r.Sync()))
	r.settle()
	record := r.lastRecord()
	must(t, r.fs.Zero(record.File, 1024, 512))
	if faults := r.scrub(); len(faults) != 1 || faults[0].Repaired {
		t.Fatalf("the scrub says %v", faults)
	}
	r.settle()
	r.crash()
	must(t, r.Resolve(id, commitAll, nil))
	r.settle()
	r.expect("a", pattern(3000))
	r.closeAndCheck()
}

func TestUpgrade(t *testing.T) {
	old := protected()
	old.KeepFormat = true
	base := newSample(t, old)
	base.logMore()
	if format := base.Stats().Format; format != 1 {
		t.Fatalf("the store has format %d before it is told to upgrade", format)
	}
	must(t, base.Close())
	upgrade := func(x *sample) (err error) {
		if x.Store, err = storage.Open(dir, x.opts); err != nil {
			return err
		}
		err = x.Upgrade()
		for worked := true; worked && err == nil; {
			worked, err = x.Step()
		}
		return err
	}
	for n, done := 0, false; !done; n++ {
		x := base.copy()
		x.opts.KeepFormat = n%2 == 0
		for range n % 64 {
			x.fs.Uint64() // so that each cut tears in its own way
		}
		x.fs.CutPowerAt(x.fs.IOs() + n)
		done = upgrade(x) == nil
		x.fs.PowerCut()
		if err := errors.Join(fsck(x.opts), upgrade(x)); err != nil {
			t.Fatalf("power cut at I/O %d: %v", n, err)
		}
		must(t, x.want.equal(x.Store))
		clear(x.cells)
		x.locate()
		must(t, x.Close())
		if !done {
			continue
		}
		for _, at := range x.spots(512) {
			y := x.copy()
			must(t, y.fs.Zero(at.path, at.off, at.n))
			y.open()
			if _, err := y.survivors(y.Store, at); err != nil || y.Stats().Format != 2 {
				t.Fatalf("%v after the upgrade to format %d: %v", at, y.Stats().Format, err)
			}
		}
	}
}

func TestFullStoreUpgrades(t *testing.T) {
	opts := protected()
	opts.KeepFormat, opts.Geometry.Segments = true, 24
	r := newRig(t, opts)
	n := r.fill(100)
	must(t, r.Close())
	r.opts.KeepFormat = false
	r.open()
	r.settle()
	for i := range n {
		r.expect(key(i), pattern(100))
		if i%2 == 0 {
			must(t, r.try(remove(key(i))))
		}
	}
	r.churn(5)
	r.closeAndCheck()
}

// Whatever is ruined, opening gives no wrong answer, and what Salvage is certain
// of is right. What it doubts was once so.
func TestSalvageOfRuins(t *testing.T) {
	skipIfShort(t)
	certain, doubted, refused := 0, 0, 0
	for seed := range uint64(*seeds * 4) {
		random := rand.New(rand.NewPCG(seed, 5))
		opts := protected()
		opts.KeepFormat = seed%4 == 0
		x, past := &sample{rig: newRig(t, opts), want: files{}, cells: map[string][]storage.Block{}}, map[string][]string{}
		for range 100 + random.IntN(400) {
			name := key(random.IntN(80))
			switch n := random.IntN(20); {
			case n < 13:
				x.put(name, noise(random, []int{0, 20, 200, 1500}[random.IntN(4)]))
				past[name] = append(past[name], string(x.want[name].data))
			case n < 16:
				x.remove(name)
			case n < 19:
				x.settle()
			case random.IntN(4) == 0:
				must(t, x.Checkpoint())
			}
		}
		// The last record may always be taken for a torn one.
		must(t, errors.Join(x.SetState(pattern(9000)), x.Sync()))
		x.settle()
		if seed%2 == 0 {
			must(t, x.Close())
		}
		x.fs.Kill()
		spots := x.spots(512)
		for range 1 + random.IntN(3) {
			at := spots[random.IntN(len(spots))]
			must(t, harms[random.IntN(2)].do(x.fs, at.path, at.off, 512<<random.IntN(7)))
		}

		v, err := storage.Salvage(dir, x.opts)
		must(t, err)
		for i := range 80 {
			name := key(i)
			want, exists := x.want[name]
			got, err := v.Get(name)
			switch {
			case errors.Is(err, storage.ErrDamaged):
			case v.Doubt(name) == storage.Certain && (exists != (err == nil) || string(got) != string(want.data)):
				t.Fatalf("seed %d: salvage is certain of %s, and wrong: %v", seed, name, err)
			case v.Doubt(name) == storage.Certain:
				certain++
			case err == nil && !slices.Contains(past[name], string(got)):
				t.Fatalf("seed %d: salvage gives %s a value that it never had", seed, name)
			default:
				doubted++
			}
		}
		must(t, v.Close())
		s, err := storage.Open(dir, x.opts)
		if errors.Is(err, storage.ErrDamaged) {
			refused++
			continue
		}
		must(t, err)
		if err := x.rightOrDamaged(s); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
	if min(certain, doubted, refused) == 0 {
		t.Errorf("%d files were certain and %d doubted, and %d stores refused", certain, doubted, refused)
	}
}

func (x *sample) rightOrDamaged(s *storage.Store) error {
	if n := s.Stats().Files; n != len(x.want) {
		return fmt.Errorf("%d files, want %d", n, len(x.want))
	}
	for name, want := range x.want {
		if got, err := s.Get(name); !errors.Is(err, storage.ErrDamaged) && (err != nil || string(got) != string(want.data)) {
			return about(name, errors.Join(errDiffers, err))
		}
	}
	return nil
}

func TestSalvageWithoutCheckpointsOrLog(t *testing.T) {
	x := newSample(t, storage.Options{Capacity: 32 << 20})
	must(t, errors.Join(x.ClearLog(), x.Close(), x.fs.Zero(image, 0, x.Layout().Segments[0].Offset)))
	logFiles, err := x.fs.List(dir + "/log")
	must(t, err)
	for _, removed := range [][]string{nil, logFiles} {
		for _, name := range removed {
			must(t, x.fs.Remove(dir+"/log/"+name))
		}
		v, err := storage.Salvage(dir, storage.Options{FS: x.fs})
		must(t, err)
		if must(t, x.want.equal(v.Store)); v.Doubt(key(1)) != storage.MayBeStale || len(v.Losses) == 0 {
			t.Errorf("salvage has no doubt: %v", v.Losses)
		}
		must(t, v.Close())
	}
}

// The disk loses the writes to one segment, which keeps what it held before.
func TestSalvageNoticesAnOldSegment(t *testing.T) {
	r := newRig(t, protected())
	versions := map[int64][]byte{} // the first full contents of each segment, by offset
	serials := map[int64]uint64{}
	for i := 0; ; i++ {
		must(t, errors.Join(r.try(put(key(i%8), pattern(2000+i))), r.Checkpoint()))
		r.settle()
		for _, s := range r.Layout().Segments {
			switch {
			case !s.InUse || s.Head:
			case versions[s.Offset] == nil:
				versions[s.Offset], serials[s.Offset] = r.contents(image)[s.Offset:][:r.Layout().SegmentSize()], s.Serial
			case s.Serial != serials[s.Offset]:
				must(t, errors.Join(r.ClearLog(), r.Close()))
				file, err := r.fs.Open(image, disk.ReadWrite)
				must(t, err)
				_, err = file.WriteAt(versions[s.Offset], s.Offset)
				must(t, err)
				v, err := storage.Salvage(dir, r.opts)
				if must(t, err); v.Doubt(key(i%8)) != storage.MayBeStale {
					t.Errorf("salvage has no doubt, and the losses %v", v.Losses)
				}
				return
			}
		}
	}
}

func TestSalvageKeepsBothEndsOfARuinedSummary(t *testing.T) {
	const keys, hole = 5000, 40 << 10
	r := newRig(t, storage.Options{})
	for i := range keys {
		must(t, r.try(put(key(i), pattern(1+i%50))))
	}
	must(t, errors.Join(r.ClearLog(), r.Close(), r.fs.Zero(image, r.summaryOffset(key(1000)), hole)))
	v, err := storage.Salvage(dir, r.opts)
	must(t, err)
	lost := 0
	for i := range keys {
		got, err := v.Get(key(i))
		if errors.Is(err, storage.ErrNotFound) {
			lost++
		} else if err != nil || string(got) != string(pattern(1+i%50)) {
			t.Fatalf("%s is %x, %v", key(i), got, err)
		}
	}
	if perEntry := 13 + len(key(0)); lost == 0 || lost > hole/perEntry || len(v.Losses) == 0 {
		t.Errorf("%d of %d keys are lost, at %v", lost, keys, v.Losses)
	}
}

func TestSalvageTakesPreparedBatchesAsUndecided(t *testing.T) {
	x := newSample(t, protected())
	b, _, err := x.stage(func(a *storage.Action) error { return errors.Join(a.Put("new", []byte("x")), a.Delete(key(1))) })
	must(t, errors.Join(err, b.Prepare(nil), x.Close()))
	v, err := storage.Salvage(dir, x.opts)
	must(t, err)
	x.want["new"] = modelFile{data: []byte("x"), version: v.LastID()}
	must(t, x.want.equal(v.Store))
	if v.Doubt("new") != storage.Undecided || v.Doubt(key(1)) != storage.Undecided || v.Doubt(key(2)) != storage.Certain ||
		!slices.Equal(v.UndecidedDeletes(), []string{key(1)}) || len(v.Losses) > 0 {
		t.Errorf("salvage has lost %v, and keeps %q", v.Losses, v.UndecidedDeletes())
	}
}

// Only the clean stop shows that no record followed the bad sector, so opening
// must not forget it before the log has a new file.
func TestCrashWhileOpeningRepairsTheLastSector(t *testing.T) {
	base := newSample(t, protected())
	base.logMore()
	last := base.lastRecord()
	must(t, base.Close())
	end := int64(len(strings.TrimRight(string(base.contents(last.File)), "\x00")))
	for _, h := range harms {
		for n, done := 0, false; !done; n++ {
			x := base.copy()
			must(t, h.do(x.fs, last.File, end/512*512, 512))
			x.fs.CutPowerAt(x.fs.IOs() + n)
			_, err := storage.Open(dir, x.opts)
			done = err == nil
			x.fs.PowerCut()
			s, err := storage.Open(dir, x.opts)
			if err == nil {
				err = x.want.equal(s)
			}
			if err != nil {
				t.Fatalf("%s, power cut at I/O %d: %v", h.name, n, err)
			}
		}
	}
}

func TestLogGetsParityWhileTheWorkerIsBusy(t *testing.T) {
	opts := protected()
	opts.ScrubRate = -1
	r := newRig(t, opts)
	const files = 1000
	for i := range files {
		must(t, r.try(put(key(i), pattern(1000))))
	}
	r.settle()
	for i := range files {
		if i%5 > 0 {
			must(t, r.try(remove(key(i))))
		}
	}
	segmentSize, begun := r.Layout().SegmentSize(), make(chan struct{})
	must(t, r.Close())

	// The cleaner reads each of some seventy segments whole, and is slowed so that
	// this lasts for many ticks.
	var moved atomic.Int64
	movedBeforeParity := make(chan int64, 1000)
	r.fs.SetHook(func(op disk.Op) error {
		switch {
		case op.Kind == disk.OpWrite && strings.HasSuffix(op.Path, ".parity") && moved.Load() > 0:
			movedBeforeParity <- moved.Load()
		case op.Kind == disk.OpRead && op.Path == image && op.Len == segmentSize && len(movedBeforeParity) == 0:
			if moved.Add(1) == 1 {
				close(begun)
			}
			time.Sleep(20 * time.Millisecond)
		}
		return nil
	})
	r.opts.Manual = false
	r.open()
	defer r.Close()
	<-begun
	must(t, r.Update(t.Context(), put("new", pattern(10))))
	synced := moved.Load()
	if n := <-movedBeforeParity - synced; n > 20 {
		t.Errorf("the parity waited for %d segments to be moved", n)
	}
}
