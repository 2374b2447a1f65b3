package salvage

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/cluster"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/posixfs"
	"github.com/tpckv/tpckv/internal/posixfs/clusterstore"
	"github.com/tpckv/tpckv/internal/posixfs/localstore"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// An outcome is all that a salvage gives.
type outcome struct {
	Result
	file     []byte
	problems []backup.Problem
}

func salvage(t *testing.T, dir string) (o outcome) {
	t.Helper()
	source, err := Open(dir)
	must(t, err)
	defer func() { must(t, source.Close()) }()
	var file bytes.Buffer
	o.Result, err = source.Write(t.Context(), &file, func(p backup.Problem) error {
		o.problems = append(o.problems, p)
		return nil
	})
	must(t, err)
	o.file = file.Bytes()
	return o
}

// reports wants a problem for each of these beginnings of its text, and no other.
func (o outcome) reports(t *testing.T, want ...string) {
	t.Helper()
	if !slices.EqualFunc(o.problems, want, func(p backup.Problem, text string) bool { return strings.HasPrefix(p.String(), text) }) {
		t.Errorf("it reports %.200v; want %q", o.problems, want)
	}
}

func start(t *testing.T, cfg cluster.Config) (*cluster.Cluster, *client.Client) {
	t.Helper()
	cfg.Protocol = tpc.Config{Silence: time.Hour, Stall: time.Hour, SlowAfter: -1}
	servers, err := cluster.Start(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { must(t, servers.Close()) })
	c, err := client.New(client.Options{Masters: servers.Addrs(), Timeout: time.Minute})
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return servers, c
}

// restore returns a new cluster that holds the backup.
func (o outcome) restore(t *testing.T) (*cluster.Cluster, *client.Client) {
	t.Helper()
	checked, err := backup.Check(bytes.NewReader(o.file))
	must(t, err)
	servers, c := start(t, cluster.Config{Slaves: 1})
	_, err = backup.Restore(t.Context(), c, bytes.NewReader(o.file), checked, backup.RestoreOptions{})
	must(t, err)
	return servers, c
}

func holds(t *testing.T, c *client.Client, r kv.Range, want map[string]string) {
	t.Helper()
	got := map[string]string{}
	r.Values = true
	for e, err := range c.List(t.Context(), r) {
		must(t, err)
		got[e.Key] = string(e.Value)
	}
	if !maps.Equal(got, want) {
		t.Errorf("the cluster has %.40q; want %.40q", got, want)
	}
}

// spoil zeroes the first copy of text in a store's cell storage.
func spoil(t *testing.T, dir, text string) {
	t.Helper()
	path := filepath.Join(dir, layout.Cells)
	image, err := os.ReadFile(path)
	must(t, err)
	if !bytes.Contains(image, []byte(text)) {
		t.Fatalf("%s lacks %q", path, text)
	}
	must(t, os.WriteFile(path, bytes.Replace(image, []byte(text), make([]byte, len(text)), 1), 0o600))
}

// library runs step as the one action of a batch, which it commits or else leaves prepared.
func library(t *testing.T, id kv.Version, commit bool, dir string, step func(*storage.Action) error) {
	t.Helper()
	store, err := storage.Open(dir, storage.Options{})
	must(t, err)
	batch, err := store.BeginBatch(id)
	must(t, err)
	a := batch.Begin(id)
	must(t, errors.Join(step(a), a.Mark()))
	if commit {
		must(t, batch.Commit())
	} else {
		must(t, batch.Prepare(nil))
	}
	must(t, store.Close())
}

func TestALibrarysFilesBecomeKeys(t *testing.T) {
	t.Parallel()
	const later, far = 4e12, 15 << 30
	dir, tooLong := t.TempDir(), strings.Repeat("z", kv.MaxKeySize+1)
	library(t, math.MaxInt64, true, dir, func(a *storage.Action) error {
		return errors.Join(
			a.Put("bad", []byte("this will be damaged")), a.Put("empty", nil), a.Put("mount/notes", []byte("no file system")),
			a.Put("lease", []byte("held")), a.SetExpiry("lease", later), a.Put("meta", []byte("value")), a.SetMeta("meta", []byte("tag")),
			a.WriteAt("~sparse", []byte("far"), far), a.Truncate("~sparse", kv.MaxValueSize), a.Put(tooLong, nil),
		)
	})
	spoil(t, dir, "this will be damaged")

	o := salvage(t, dir)
	o.reports(t, `damaged: key "bad"`, `no metadata: key "meta": it was "tag"`, `left out: key "zzz`)
	if !o.NamesAll() || o.FileSystem != "" || len(o.file) > 64<<10 {
		t.Errorf("the result is %+v", o.Result)
	}
	_, c := o.restore(t)
	holds(t, c, kv.Range{Limit: 4}, map[string]string{"empty": "", "lease": "held", "meta": "value", "mount/notes": "no file system"})
	if e, err := c.Stat(t.Context(), "lease"); err != nil || e.Expiry != later {
		t.Errorf("the lease is %+v, %v", e, err)
	}
	if e, err := c.ReadAt(t.Context(), "~sparse", far-1, 5); err != nil || string(e.Value) != "\x00far\x00" || e.Size != kv.MaxValueSize {
		t.Errorf("the sparse file is %+v, %v", e, err)
	}
}

func TestAnUndecidedBatchIsKeptAndMarked(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	library(t, 1, true, dir, func(a *storage.Action) error {
		return errors.Join(a.Put("deleted", []byte("old")), a.Put("untouched", []byte("old")), a.Put("written", []byte("old")))
	})
	library(t, 2, false, dir, func(a *storage.Action) error {
		return errors.Join(a.Delete("deleted"), a.Put("written", []byte("new")))
	})

	o := salvage(t, dir)
	o.reports(t, `undecided: key "deleted": it is kept`, `undecided: key "written": it has the value`)
	_, c := o.restore(t)
	holds(t, c, kv.Range{}, map[string]string{"deleted": "old", "untouched": "old", "written": "new"})
}

func TestALocalMountComesBackAsAFileSystem(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	library(t, 1, true, dir, func(a *storage.Action) error { return errors.Join(a.Put("a", []byte("1")), a.Put("z", []byte("2"))) })
	local, err := localstore.Open(dir, 0)
	must(t, err)
	fs, err := posixfs.Open(local, posixfs.Options{})
	must(t, err)
	for _, name := range []string{"bad", "good"} {
		file, err := fs.Make(posixfs.Root, name, posixfs.Spec{Mode: syscall.S_IFREG | 0o644})
		must(t, err)
		_, err = fs.Write(file.Ino, []byte("the contents of "+name), 0)
		must(t, err)
	}
	must(t, errors.Join(fs.Close(), local.Close()))
	spoil(t, dir, "the contents of bad")

	o := salvage(t, dir)
	o.reports(t, `damaged: file system key "default/fs/C`, `left out: file system key "default/fs/E`)
	if text := o.problems[len(o.problems)-1].String(); !strings.Contains(text, `the file "bad"`) {
		t.Errorf("the lost file is not named: %s", text)
	}
	servers, c := o.restore(t)
	holds(t, c, kv.Range{}, map[string]string{"a": "1", "z": "2"})
	if systems, err := clusterstore.List(t.Context(), c); err != nil || !slices.Equal(systems, []clusterstore.FileSystem{{Name: o.FileSystem}}) {
		t.Errorf("the cluster's file systems are %v, %v", systems, err)
	}
	remote, err := clusterstore.Open(t.Context(), clusterstore.Options{Client: client.Options{Masters: servers.Addrs()}, Name: o.FileSystem})
	must(t, err)
	defer remote.Close()
	fs, err = posixfs.Open(remote, posixfs.Options{})
	must(t, err)
	defer fs.Close()
	if _, err := fs.Lookup(posixfs.Root, "bad"); !errors.Is(err, syscall.ENOENT) {
		t.Errorf("looking for the damaged file gives %v", err)
	}
	good, err := fs.Lookup(posixfs.Root, "good")
	must(t, err)
	data := make([]byte, 100)
	if n, err := fs.Read(good.Ino, data, 0, true); err != nil || string(data[:n]) != "the contents of good" {
		t.Errorf("the other file has %q, %v", data[:n], err)
	}
}

func TestASlaveGivesItsPartitionsAndNothingOfItsOwn(t *testing.T) {
	t.Parallel()
	servers, c := start(t, cluster.Config{Dir: t.TempDir(), Slaves: 2, Replicas: 1})
	status, err := c.Status(t.Context())
	must(t, err)
	txn, want := kv.Txn{RequestID: "kept by a slave"}, map[string]string{}
	for _, key := range strings.Split("abcdefghijklmnopqrstuvwxyz", "") {
		txn.Ops = append(txn.Ops, kv.Set(key, []byte(key)), kv.Op{Kind: kv.OpSet, Space: kv.Files, Key: key, Value: []byte(key)},
			kv.Op{Kind: kv.OpStage, Key: key, Upload: 1, Value: []byte("part")})
		if status.Partitions[tpc.PartitionOf(key, len(status.Partitions))].InSync[0] == "s1" {
			want[key] = key
		}
	}
	txn.Trace = true // which waits until the slaves have the outcome
	written, err := c.Txn(t.Context(), txn)
	must(t, err)
	must(t, servers.Close())
	must(t, os.Remove(filepath.Join(servers.Dir("s1"), layout.Identity)))

	o := salvage(t, servers.Dir("s1"))
	o.reports(t)
	if o.Slave == nil || o.Name != "s1" || o.Cluster != status.Cluster || o.Version < written.Version || o.NamesAll() {
		t.Fatalf("the result is %+v, of %+v", o.Result, o.Slave)
	}
	for p, partition := range status.Partitions {
		if had := partition.InSync[0] == "s1"; slices.Contains(o.InSync, p) != had || slices.Contains(o.NotInSync, p) == had {
			t.Errorf("partition %d is on %s, and the result has %+v", p, partition.InSync, o.Slave)
		}
	}
	_, restored := o.restore(t)
	holds(t, restored, kv.Range{}, want)
	holds(t, restored, kv.Range{Space: kv.Files}, want)
}

func TestAnInterruptedSalvageFails(t *testing.T) {
	dir := t.TempDir()
	library(t, 1, true, dir, func(a *storage.Action) error { return a.Put("a", nil) })
	source, err := Open(dir)
	must(t, err)
	defer source.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := source.Write(ctx, io.Discard, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
