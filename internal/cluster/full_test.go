package cluster

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

var seeds = flag.Uint64("seeds", 3, "how many full clusters to empty")

// eventually waits until try succeeds.
func eventually(t *testing.T, what string, try func(context.Context) error) {
	t.Helper()
	ctx := patiently(t)
	for err := try(ctx); err != nil; err = try(ctx) {
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			t.Fatalf("waiting for %s: %v", what, err)
		}
	}
}

func restartAll(t *testing.T, c *Cluster) {
	t.Helper()
	servers := append(c.Masters(), c.Slaves()...)
	for _, server := range servers {
		must(t, c.Crash(server))
	}
	for _, server := range servers {
		must(t, c.Restart(server))
	}
}

func awaitWrite(t *testing.T, db *client.Client) {
	t.Helper()
	eventually(t, "a write", func(ctx context.Context) error {
		_, err := db.Set(ctx, "again", make([]byte, 10_000))
		return err
	})
}

// fill writes keys of the given sizes until not one more fits. On a slow machine
// it stops at their expiry, if they have one.
func fill(t *testing.T, db *client.Client, sizes func() (key, value int), expiry int64) {
	for n, perTxn := 0, 256; perTxn > 0 && (expiry == 0 || time.Now().UnixMilli() < expiry); {
		ops := make([]kv.Op, perTxn)
		for i := range ops {
			keySize, valueSize := sizes()
			ops[i] = kv.Set(fmt.Sprintf("k%0*d", keySize-1, n+i), make([]byte, valueSize))
			ops[i].Expiry = expiry
		}
		_, err := db.Txn(patiently(t), kv.Txn{Ops: ops})
		if errors.Is(err, kv.ErrFull) {
			perTxn /= 2
			continue
		}
		must(t, err)
		n += perTxn
	}
}

// awaitNoKeys asks for the status, since a read would remove the expired keys itself.
func awaitNoKeys(t *testing.T, db *client.Client) {
	t.Helper()
	eventually(t, "the keys to go", func(ctx context.Context) error {
		status, err := db.Status(ctx)
		for _, s := range status.Slaves {
			if s.Keys > 0 || !s.Up {
				return fmt.Errorf("%+v", s)
			}
		}
		return err
	})
}

func flushAll(t *testing.T, c *Cluster) {
	conn, err := net.Dial("tcp", c.RedisAddrs()[0])
	must(t, err)
	defer conn.Close()
	_, err = fmt.Fprint(conn, "FLUSHALL\r\n")
	must(t, err)
	if reply, err := bufio.NewReader(conn).ReadString('\n'); reply != "+OK\r\n" {
		t.Fatalf("FLUSHALL gives %q, %v", reply, err)
	}
}

// The seed picks the sizes, the cluster's shape and what is full. Every way of
// deleting many keys must then get rid of them all.
func TestRandomFullClustersCanBeEmptied(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves many bytes")
	}
	t.Parallel()
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			emptyFullCluster(t, seed)
		})
	}
}

func emptyFullCluster(t *testing.T, seed uint64) {
	random, fs := rand.New(rand.NewPCG(seed, 0)), disk.NewFake(seed)
	cfg := Config{Slaves: 1 + 2*int(seed%2), Redis: "127.0.0.1:0", Storage: storage.Options{FS: fs}}
	limit := int64(cfg.Slaves) * (16<<20 + random.Int64N(3<<20))
	if seed%5 == 4 {
		cfg.Storage.Capacity, limit = 8<<20, 0
	} else {
		limit += int64(cfg.Slaves) * 16 << 20 // for the headroom
	}
	fs.SetLimit(limit)
	c, db := start(t, cfg)

	maxKey, maxValue := kv.MaxKeySize>>random.IntN(4), 4096>>random.IntN(12)
	sizes := func() (int, int) { return 1 + random.IntN(maxKey), random.IntN(maxValue + 1) }
	var expiry int64
	if seed%3 == 0 {
		expiry = time.Now().Add(2 * time.Second).UnixMilli()
	}
	fill(t, db, sizes, expiry)
	if limit > 0 && seed%7 < 5 {
		fs.SetLimit(1) // another program takes all that is free, now and later
	}
	if random.IntN(2) == 0 {
		restartAll(t, c)
		eventually(t, "the cluster to be writable", func(ctx context.Context) error {
			_, err := db.Txn(ctx, kv.Txn{Ops: []kv.Op{kv.Delete("missing").OrSkip()}})
			return err
		})
	}
	switch seed % 3 {
	case 1:
		_, err := db.DeletePrefix(patiently(t), "k", client.DeleteOptions{})
		must(t, err)
	case 2:
		flushAll(t, c)
	}
	awaitNoKeys(t, db)
	fs.SetLimit(limit)
	awaitWrite(t, db)
}

func TestAFullClusterDeletesWithRequestIDs(t *testing.T) {
	// With one replica, the id and the key are often on different slaves.
	_, db := start(t, Config{Slaves: 2, Replicas: 1, Storage: storage.Options{FS: disk.NewFake(1), Capacity: 8 << 20}})
	var keys []string
	for size := 64 << 10; size > 0; size /= 4 {
		for refused := 0; refused < 20; {
			key := fmt.Sprint(size, "/", len(keys), "/", refused)
			if _, err := db.Set(patiently(t), key, make([]byte, size)); errors.Is(err, kv.ErrFull) {
				refused++
			} else {
				must(t, err)
				keys = append(keys, key)
			}
		}
	}
	// The smallest go first, and free less than their ids take.
	for i := len(keys) - 1; i >= len(keys)-40; i-- {
		_, err := db.Once(fmt.Sprintf("%0*d", kv.MaxRequestIDSize, i)).Delete(patiently(t), keys[i])
		must(t, err)
	}
}

// fillCopyOnWrite leaves fs no free space, and makes every write need some, as on a
// copy-on-write file system with a snapshot. waste uses up more of it.
func fillCopyOnWrite(fs *disk.Fake) (waste func(bytes int64), free func()) {
	var limit atomic.Int64
	limit.Store(fs.Used())
	waste = func(bytes int64) { fs.SetLimit(limit.Add(-bytes)) }
	waste(0)
	fs.SetHook(func(op disk.Op) error {
		if op.Kind != disk.OpWrite {
			return nil
		}
		if fs.Used()+op.Len > limit.Load() {
			return disk.ErrNoSpace
		}
		waste(op.Len)
		return nil
	})
	return waste, func() {
		fs.SetHook(nil)
		fs.SetLimit(0)
	}
}

func TestACopyOnWriteDiskRunsOutByStages(t *testing.T) {
	t.Parallel()
	fs := disk.NewFake(1)
	c, db := start(t, Config{Slaves: 1, Storage: storage.Options{FS: fs}})
	for _, key := range []string{"kept", "deleted", "too late"} {
		_, err := db.Set(patiently(t), key, []byte(key))
		must(t, err)
	}
	var many []kv.Op
	for i := range 20 {
		key := fmt.Sprintf("%08000d", i)
		_, err := db.Set(patiently(t), key, nil)
		must(t, err)
		many = append(many, kv.Delete(key))
	}
	eventually(t, "the headroom", func(context.Context) error {
		file, err := fs.Open(c.Dir("s1")+"/headroom/15", disk.ReadOnly)
		if err != nil {
			return err
		}
		defer file.Close()
		_, err = file.ReadAt([]byte{0}, 0)
		return err
	})
	awaitRefusal := func(op kv.Op, text string) {
		t.Helper()
		eventually(t, "a refusal that says "+text, func(ctx context.Context) error {
			if _, err := db.Txn(ctx, kv.Txn{Ops: []kv.Op{op}}); err == nil || !strings.Contains(err.Error(), text) {
				return fmt.Errorf("the result is: %v", err) //nolint:errorlint // it may be nil
			}
			return nil
		})
	}
	awaitRead := func(key string) {
		t.Helper()
		eventually(t, "a read", func(ctx context.Context) error {
			outcome, err := db.Txn(ctx, kv.Txn{Ops: []kv.Op{kv.Get(key)}})
			if err == nil && string(outcome.Results[0].Value) != key {
				t.Fatalf("%s holds %q", key, outcome.Results[0].Value)
			}
			return err
		})
	}
	waste, free := fillCopyOnWrite(fs)

	restartAll(t, c)
	awaitRead("kept")
	awaitRefusal(kv.Set("new", nil), "delete keys, or free some space on that disk")
	_, err := db.Once("id").Delete(patiently(t), "deleted")
	must(t, err)
	if _, err := db.Txn(patiently(t), kv.Txn{Ops: many}); !errors.Is(err, kv.ErrFull) || !strings.Contains(err.Error(), "delete fewer keys") {
		t.Fatalf("a large delete gives %v", err)
	}

	waste(9 << 20)
	restartAll(t, c)
	awaitRead("kept")
	awaitRefusal(kv.Delete("too late"), "it serves only reads until you free some space")
	written := fs.Syncs()
	for range 200 {
		if _, err := db.Set(patiently(t), "new", nil); !errors.Is(err, kv.ErrFull) {
			t.Fatalf("a write gives %v", err)
		}
	}
	if syncs := fs.Syncs() - written; syncs > 20 {
		t.Errorf("200 refused writes cost the slave %d syncs", syncs)
	}

	waste(8 << 20)
	restartAll(t, c)
	awaitRefusal(kv.Get("kept"), "the disk is full; free some space on it")

	free()
	awaitWrite(t, db)
	awaitRead("kept")
	awaitRead("too late")
	if _, err := db.Get(patiently(t), "deleted"); !errors.Is(err, kv.ErrNotFound) {
		t.Errorf("the deleted key gives %v", err)
	}
}
