package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

const dir = "/data"

var testCatalog = &tpc.Catalog{Cluster: "c1", Epoch: 1, Partitions: 1, Replicas: 1, MinCopies: 1}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func options(fsys disk.FS, name string) Options {
	return Options{Name: name, Storage: storage.Options{FS: fsys, Manual: true, Geometry: storage.TinyGeometry()}}
}

func open(t *testing.T, opts Options) *Replica {
	t.Helper()
	r, err := Open(dir, opts)
	must(t, err)
	return r
}

// join makes a member of a cluster, and returns it as a master would know it.
func join(opts Options) (Identity, error) {
	r, err := Open(dir, opts)
	if err != nil {
		return Identity{}, err
	}
	defer r.Close()
	if err := errors.Join(r.SetState(&tpc.State{Slave: 1, Catalog: testCatalog}), r.Sync()); err != nil {
		return Identity{}, err
	}
	return r.Identity(), nil
}

func member(t *testing.T, seed uint64) (*disk.Fake, Identity) {
	t.Helper()
	fake := disk.NewFake(seed)
	id, err := join(options(fake, "s1"))
	must(t, err)
	return fake, id
}

func identityOn(t *testing.T, opts Options) Identity {
	t.Helper()
	r := open(t, opts)
	must(t, r.Close())
	return r.Identity()
}

func wantRefusal(t *testing.T, fake *disk.Fake, name, cause string) {
	t.Helper()
	fake.SetHook(func(op disk.Op) error {
		if op.Kind == disk.OpWrite || op.Kind == disk.OpRemove || op.Kind == disk.OpRename {
			t.Errorf("a refusal did %+v", op)
		}
		return nil
	})
	defer fake.SetHook(nil)
	if _, err := Open(dir, options(fake, name)); !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want a refusal that says %q", err, cause)
	}
}

func wipeStore(t *testing.T, fake *disk.Fake) {
	t.Helper()
	names, err := fake.List(dir + "/log")
	must(t, err)
	for _, name := range names {
		must(t, fake.Remove(dir+"/log/"+name))
	}
	must(t, errors.Join(fake.Remove(dir+"/cells.img"), fake.SyncDir(dir+"/log"), fake.SyncDir(dir)))
}

func TestTheIdentityIsKept(t *testing.T) {
	fake := disk.NewFake(1)
	opts := options(fake, "")
	opts.StoreID = "given"
	first, err := join(opts)
	must(t, err)
	if checkName(first.Name) != nil || first.Store != "given" || first.Cluster != "c1" {
		t.Fatalf("a new slave is %+v", first)
	}
	if other := identityOn(t, options(disk.NewFake(2), "")); other.Name == first.Name || other.Store == "" {
		t.Errorf("two slaves of one host are %+v and %+v", first, other)
	}
	opts.StoreID = "another"
	if again := identityOn(t, opts); again != first {
		t.Errorf("%+v came back as %+v", first, again)
	}
	wantRefusal(t, fake, "s2", "belongs to the slave "+first.Name)
}

func TestASecondOpenIsRefused(t *testing.T) {
	fake := disk.NewFake(1)
	defer open(t, options(fake, "s1")).Close()
	if _, err := Open(dir, options(fake, "s1")); !errors.Is(err, disk.ErrLocked) {
		t.Errorf("got %v", err)
	}
}

// sweep strikes at each I/O of join in turn, on copies of a disk. It then joins
// again and calls check with the result, and with that of the first try, if any.
func sweep(t *testing.T, from *disk.Fake, opts Options, check func(told, final Identity)) {
	for _, strike := range []func(*disk.Fake, int){(*disk.Fake).CutPowerAt, (*disk.Fake).KillAt} {
		for n, struck := 0, true; struck; n++ {
			from.Uint64()
			fake := from.Clone()
			opts.Storage.FS = fake
			strike(fake, fake.IOs()+n)
			told, _ := join(opts)
			struck = fake.Down()
			fake.Kill()
			final, err := join(opts)
			if err != nil {
				t.Fatalf("after a crash at I/O %d: %v", n, err)
			}
			fake.PowerCut()
			if after := identityOn(t, opts); after != final {
				t.Fatalf("after a crash at I/O %d, %+v came back as %+v", n, final, after)
			}
			check(told, final)
		}
	}
}

func TestACrashDuringTheFirstStart(t *testing.T) {
	sweep(t, disk.NewFake(1), options(nil, "s1"), func(told, final Identity) {
		if told != (Identity{}) && told != final || final.Cluster != "c1" {
			t.Fatalf("a master was told %+v, and then %+v", told, final)
		}
	})
}

func TestALostStoreNeverReturnsAsTheOldOne(t *testing.T) {
	fake, old := member(t, 1)
	wipeStore(t, fake)
	opts := options(nil, "")
	opts.StoreID = old.Store // even if asked to
	sweep(t, fake, opts, func(_, final Identity) {
		if final.Store == old.Store || final.Name != old.Name {
			t.Fatalf("%+v lost its store, and came back as %+v", old, final)
		}
	})
}

func TestABrokenStoreKeepsItsIdentity(t *testing.T) {
	fake, id := member(t, 1)
	must(t, errors.Join(fake.FlipBit(dir+"/log/control", 20, 0), fake.FlipBit(dir+"/log/control", 4096+20, 0)))
	for range 2 { // the lock is released
		_, err := Open(dir, options(fake, ""))
		if broken, ok := errors.AsType[*BrokenError](err); !ok || broken.Identity != id || !errors.Is(err, storage.ErrDamaged) {
			t.Fatalf("got %#v", err)
		}
	}
}

func TestALostIdentityIsRestoredFromTheStore(t *testing.T) {
	intact, id := member(t, 1)
	const path = dir + "/" + layout.Identity
	for offset := -1; offset < len(encodeIdentity(id)); offset++ {
		fake := intact.Clone()
		if offset < 0 {
			must(t, fake.Remove(path))
		} else {
			must(t, fake.FlipBit(path, int64(offset), offset%8))
		}
		wantRefusal(t, fake, "s2", "belongs to the slave s1")
		identityOn(t, options(fake, ""))
		if got, err := ReadIdentity(fake, dir); err != nil || got != id {
			t.Fatalf("after damage at %d: %+v, %v", offset, got, err)
		}
	}
}

func TestAnotherSlavesStoreIsRefused(t *testing.T) {
	fake, _ := member(t, 1)
	_, other := member(t, 2)
	must(t, writeIdentity(fake, dir, other))
	if _, err := Open(dir, options(fake, "")); !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), other.Store) {
		t.Errorf("got %v", err)
	}
}

func TestOtherDirectoriesAreRefused(t *testing.T) {
	fake := disk.NewFake(1)
	store, err := storage.Open(dir, options(fake, "").Storage)
	must(t, err)
	empty := fake.Clone()
	must(t, store.Update(context.Background(), func(a *storage.Action) error { return a.Put("mine", nil) }))
	must(t, store.Close())
	wantRefusal(t, fake, "s1", "files of its own")
	identityOn(t, options(empty, "s1"))

	fake = disk.NewFake(1)
	must(t, errors.Join(fake.MkdirAll(dir), writeFile(fake, dir+"/catalog.db", nil)))
	wantRefusal(t, fake, "s1", "master's data directory")
}

func TestANewerFormatIsRefusedByName(t *testing.T) {
	fake, _ := member(t, 1)
	data := append([]byte(identityMagic), format+1)
	data = binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
	must(t, writeFile(fake, dir+"/"+layout.Identity, data))
	_, openErr := Open(dir, options(fake, ""))
	_, recordErr := decodeRecord([]byte{format + 1})
	_, _, stateErr := decodeState([]byte{format + 1})
	for _, err := range []error{openErr, recordErr, stateErr} {
		if err == nil || errors.Is(err, storage.ErrDamaged) || !strings.Contains(err.Error(), "slave format 2") {
			t.Errorf("got %v", err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encodeIdentity(Identity{Cluster: "c1"}))
	f.Add(encode(nil, &stateBlob{catalog: []byte{format, 0x90}}, codeStateBlob))
	f.Fuzz(func(t *testing.T, data []byte) {
		if id, err := decodeIdentity(data); err == nil {
			if again, err := decodeIdentity(encodeIdentity(id)); err != nil || again != id {
				t.Errorf("%+v came back as %+v, %v", id, again, err)
			}
		}
		if _, state, err := decodeState(data); err == nil && state.Catalog != nil && state.Catalog.Partitions < 1 {
			t.Errorf("accepted %+v", state.Catalog)
		}
	})
}
