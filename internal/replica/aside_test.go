package replica

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

const sideDir = dir + "/aside/loss"

func roomyOptions(fsys disk.FS) Options {
	opts := options(fsys, "")
	opts.Storage.Geometry.Segments = 0
	return opts
}

// write commits one action to the slave's own store, and syncs.
func write(t *testing.T, r *Replica, step func(*storage.Action) error) {
	t.Helper()
	must(t, (&sideStore{Store: r.Storage()}).commit(step))
	must(t, r.Sync())
}

func pattern(seed byte, size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = seed + byte(i%251)
	}
	return data
}

// setAside calls SetAside until it is done, and returns the number of calls.
func setAside(r *Replica, label string, budget int64, names ...tpc.Name) (calls int, err error) {
	for calls = 1; calls < 1000; calls++ {
		done, err := r.SetAside(label, names, budget)
		if done || err != nil {
			return calls, err
		}
	}
	return calls, errors.New("SetAside makes no progress")
}

func mustSetAside(t *testing.T, r *Replica, budget int64, names ...tpc.Name) (calls int) {
	t.Helper()
	calls, err := setAside(r, "loss", budget, names...)
	must(t, err)
	return calls
}

// describe returns all that a store has of a file, without its zeros.
func describe(t *testing.T, store *storage.Store, name tpc.Name) string {
	t.Helper()
	info, err := store.Stat(string(name))
	if errors.Is(err, storage.ErrNotFound) {
		return "missing"
	}
	must(t, err)
	text := fmt.Appendf(nil, "%d bytes, version %d, expiry %d", info.Size, info.Version, info.Expiry)
	const block = 512
	for offset := int64(0); offset < info.Size; offset += block {
		offset, err = store.NextData(string(name), offset)
		must(t, err)
		if offset == info.Size {
			break
		}
		offset -= offset % block
		data := make([]byte, min(block, info.Size-offset))
		_, err = store.ReadAt(string(name), data, offset)
		must(t, err)
		if len(bytes.Trim(data, "\x00")) > 0 {
			text = fmt.Appendf(text, "\n%d: %x", offset, data)
		}
	}
	return string(text)
}

// sideStoreAfterPowerCut opens what a power cut would leave of the side store.
func sideStoreAfterPowerCut(t *testing.T, fake *disk.Fake) *storage.Store {
	t.Helper()
	after := fake.Clone()
	after.PowerCut()
	side, err := storage.Open(sideDir, storage.Options{FS: after, Manual: true})
	must(t, err)
	return side
}

// wantCopies wants the side store to have, durably, these files and no others.
func wantCopies(t *testing.T, fake *disk.Fake, r *Replica, names ...tpc.Name) {
	t.Helper()
	side := sideStoreAfterPowerCut(t, fake)
	for _, name := range names {
		if got, want := describe(t, side, name), describe(t, r.Storage(), name); got != want {
			t.Fatalf("the copy of %q is %.100s; want %.100s", name, got, want)
		}
	}
	if files := side.Stats().Files; files != len(names) {
		t.Fatalf("the side store has %d files; want %d", files, len(names))
	}
	if owner := OwnerInState(side.State()); !owner.IsSideStore() || owner.Name != "s1" || owner.Cluster != "c1" {
		t.Fatalf("the side store belongs to %+v", owner)
	}
}

func wantSetAside(t *testing.T, r *Replica, name tpc.Name, version kv.Version, want bool) {
	t.Helper()
	if got, err := r.HasSetAside(name, version); got != want || err != nil {
		t.Fatalf("HasSetAside(%q, %d) = %v, %v", name, version, got, err)
	}
}

// spoil damages the block of a file that begins at start.
func spoil(t *testing.T, fake *disk.Fake, r *Replica, name string, start int64) {
	t.Helper()
	must(t, r.Storage().Blocks(name, func(b storage.Block) error {
		if b.Level != 0 || b.Start != start {
			return nil
		}
		return fake.FlipBit(dir+"/cells.img", b.Offset+int64(b.Length)/2, 0)
	}))
}

func TestSetAsideKeepsWholeValuesInBoundedSteps(t *testing.T) {
	fake, _ := member(t, 1)
	r := open(t, roomyOptions(fake))
	defer r.Close()
	write(t, r, func(a *storage.Action) error {
		return errors.Join(a.Put("empty", nil), a.Put("lease", []byte("held")), a.SetExpiry("lease", 7),
			a.Put("large", pattern(1, 20_000)), a.SetExpiry("large", 8), a.Truncate("hole", 1<<20),
			a.WriteAt("sparse", pattern(2, 700), 100_000), a.WriteAt("sparse", []byte("far"), 15<<30), a.Truncate("sparse", kv.MaxValueSize))
	})
	names := []tpc.Name{"empty", "lease", "large", "hole", "sparse"}
	if calls := mustSetAside(t, r, 2000, names...); calls < 10 || calls > 15 {
		t.Errorf("22,000 bytes took %d calls of 2,000", calls)
	}
	wantCopies(t, fake, r, names...)
	wantSetAside(t, r, "sparse", 1, true)
	wantSetAside(t, r, "sparse", 2, false)

	r.CloseIdleSideStores()
	r.CloseIdleSideStores()
	lock, err := fake.Lock(sideDir)
	must(t, err)
	_, err = r.SetAside("loss", names, 0)
	if !errors.Is(err, kv.ErrUnavailable) {
		t.Errorf("while a tool has the side store: %v", err)
	}
	must(t, lock.Close())
	wantSetAside(t, r, "sparse", 1, true)
	if calls := mustSetAside(t, r, 0, names...); calls != 1 {
		t.Errorf("what was there already took %d calls", calls)
	}
}

func TestSetAsidePassesOverWhatIsNoValue(t *testing.T) {
	fake, _ := member(t, 1)
	r := open(t, roomyOptions(fake))
	write(t, r, func(a *storage.Action) error {
		return errors.Join(a.Put("incomplete", []byte("part")), a.SetVersion("incomplete", 0),
			a.Put("bad", pattern(1, 2000)), a.Put("bad end", pattern(2, 5000)), a.Put("good", pattern(3, 3000)))
	})
	must(t, r.Close())
	r = open(t, roomyOptions(fake))
	defer r.Close()
	spoil(t, fake, r, "bad", 0)
	spoil(t, fake, r, "bad end", 4096)

	mustSetAside(t, r, 1, "missing", "incomplete", "bad")
	if _, err := fake.List(dir + "/aside"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a directory was made for nothing: %v", err)
	}
	wantSetAside(t, r, "bad", 1, false)
	if calls := mustSetAside(t, r, 1, "bad end", "good"); calls > 16 {
		t.Errorf("14 blocks took %d calls", calls)
	}
	wantCopies(t, fake, r, "good")
}

func TestAnOlderCopyStaysUntilTheNewOneIsWhole(t *testing.T) {
	fake, _ := member(t, 1)
	r := open(t, roomyOptions(fake))
	defer r.Close()
	write(t, r, func(a *storage.Action) error { return a.Put("k", []byte("first")) })
	mustSetAside(t, r, 1, "k")

	write(t, r, func(a *storage.Action) error { return a.Put("k", pattern(1, 5000)) })
	if done, err := r.SetAside("loss", []tpc.Name{"k"}, 2000); done || err != nil {
		t.Fatalf("got %v, %v", done, err)
	}
	wantSetAside(t, r, "k", 1, true)
	wantSetAside(t, r, "k", 2, false)

	// The third version has a hole where the second one's copy has data.
	write(t, r, func(a *storage.Action) error {
		return errors.Join(a.Put("k", nil), a.WriteAt("k", pattern(2, 2000), 4096))
	})
	mustSetAside(t, r, 1, "k")
	wantCopies(t, fake, r, "k")
}

func TestCopiesMayAlternate(t *testing.T) {
	fake, _ := member(t, 1)
	r := open(t, roomyOptions(fake))
	defer r.Close()
	write(t, r, func(a *storage.Action) error {
		return errors.Join(a.Put("a", pattern(1, 2048)), a.Put("b", pattern(2, 2048)))
	})
	for round := range 4 {
		for _, label := range []string{"loss", "damaged"} {
			for _, name := range []tpc.Name{"a", "b"} {
				if done, err := r.SetAside(label, []tpc.Name{name}, 1); done != (round == 3) || err != nil {
					t.Fatalf("block %d of %q as %s: %v, %v", round, name, label, done, err)
				}
			}
		}
	}
	wantCopies(t, fake, r, "a", "b")
}

// filled returns the disk of a stopped slave that has the files in filledNames.
func filled(t *testing.T, seed uint64) *disk.Fake {
	t.Helper()
	fake, _ := member(t, seed)
	r := open(t, roomyOptions(fake))
	write(t, r, func(a *storage.Action) error {
		return errors.Join(a.Put("small", []byte("value")), a.Put("large", pattern(1, 4000)), a.SetExpiry("large", 9))
	})
	must(t, r.Close())
	return fake
}

var filledNames = []tpc.Name{"small", "large"}

func TestSetAsideSurvivesAFaultAtEveryIO(t *testing.T) {
	faults := map[string]func(*disk.Fake, int){"power cut": (*disk.Fake).CutPowerAt, "kill": (*disk.Fake).KillAt, "error": (*disk.Fake).FailAt}
	for kind, arm := range faults {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			for n := 0; ; n++ {
				fake := filled(t, uint64(n))
				r := open(t, roomyOptions(fake))
				at := fake.IOs() + n
				arm(fake, at)
				_, err := setAside(r, "loss", 1500, filledNames...)
				done := err == nil
				r.sides.closeAll()
				if fake.IOs() <= at {
					must(t, err)
					return
				}
				if fake.Down() {
					fake.Kill()
					r = open(t, roomyOptions(fake))
				}
				for _, name := range filledNames {
					has, err := r.HasSetAside(name, 1)
					if err != nil || done && !has {
						t.Fatalf("I/O %d: done is %v, and HasSetAside(%q) = %v, %v", n, done, name, has, err)
					}
				}
				mustSetAside(t, r, 1500, filledNames...)
				wantCopies(t, fake, r, filledNames...)
			}
		})
	}
}

func TestAFailingSideStoreCostsOnlyTheRequest(t *testing.T) {
	for n := 0; ; n++ {
		fake := filled(t, 1)
		r := open(t, roomyOptions(fake))
		seen := 0
		fake.SetHook(func(op disk.Op) error {
			if !strings.HasPrefix(op.Path, dir+"/aside") {
				return nil
			}
			seen++
			if seen == n+1 {
				return disk.ErrInjected
			}
			return nil
		})
		if _, err := setAside(r, "loss", 1500, filledNames...); err != nil && !errors.Is(err, kv.ErrUnavailable) {
			t.Fatalf("I/O %d: %v", n, err)
		}
		if seen <= n {
			return
		}
		mustSetAside(t, r, 1500, filledNames...)
		wantCopies(t, fake, r, filledNames...)
		must(t, r.Close())
	}
}

func TestSetAsideOnAFullDisk(t *testing.T) {
	fake := filled(t, 1)
	r := open(t, roomyOptions(fake))
	defer r.Close()
	refusals := 0
	for limit := fake.Used(); ; limit += 4096 {
		fake.SetLimit(limit)
		_, err := setAside(r, "loss", 1500, filledNames...)
		if err == nil {
			break
		}
		refusals++
		if !errors.Is(err, kv.ErrFull) || refusals > 100 {
			t.Fatalf("refusal %d: %v", refusals, err)
		}
	}
	if refusals == 0 {
		t.Error("a full disk took the values")
	}
	fake.SetLimit(0)
	wantCopies(t, fake, r, filledNames...)
}

func TestSetAsideIsDeterministic(t *testing.T) {
	trace := func() string {
		fake := filled(t, 1)
		r := open(t, roomyOptions(fake))
		var ops []disk.Op
		fake.SetHook(func(op disk.Op) error {
			ops = append(ops, op)
			return nil
		})
		for _, label := range []string{"a", "b", "c"} {
			_, err := setAside(r, label, 1500, filledNames...)
			must(t, err)
		}
		must(t, r.Close())
		return fmt.Sprint(ops, fake.Uint64())
	}
	if first, second := trace(), trace(); first != second {
		t.Error("two runs did different I/O")
	}
}

func TestADeletedSideStoreIsMadeAgain(t *testing.T) {
	fake := filled(t, 1)
	r := open(t, roomyOptions(fake))
	defer r.Close()
	mustSetAside(t, r, 1500, filledNames...)
	must(t, eachFile(fake, sideDir, func(name string) error { return fake.Remove(sideDir + "/" + name) }))
	must(t, errors.Join(fake.Remove(sideDir+"/log"), fake.Remove(sideDir)))
	wantSetAside(t, r, "small", 1, false)
	mustSetAside(t, r, 1500, "small")
	wantCopies(t, fake, r, "small")
}

func TestASideStoreOutlivesAResetAndIsNoSlave(t *testing.T) {
	fake := filled(t, 1)
	r := open(t, roomyOptions(fake))
	mustSetAside(t, r, 1500, filledNames...)
	if _, err := r.SetAside("../log", filledNames, 1500); !errors.Is(err, kv.ErrUnavailable) {
		t.Errorf("a path as the label: %v", err)
	}
	must(t, r.Close())
	must(t, Reset(dir, r.Identity(), roomyOptions(fake)))
	r = open(t, roomyOptions(fake))
	defer r.Close()
	wantSetAside(t, r, "large", 1, true)
	if _, err := Open(sideDir, roomyOptions(fake)); !errors.Is(err, kv.ErrInvalid) {
		t.Errorf("a slave on the side store: %v", err)
	}
}
