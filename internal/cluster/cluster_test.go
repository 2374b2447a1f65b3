package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/slave"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func patiently(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func start(t testing.TB, cfg Config) (*Cluster, *client.Client) {
	t.Helper()
	cfg.Protocol.Silence = time.Minute // these tests are not about time, and the machine may be busy
	cfg.Protocol.SlowAfter = -1
	c, err := Start(patiently(t), cfg)
	must(t, err)
	db, err := client.New(client.Options{Masters: []string{c.Addr()}})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(db.Close(), c.Close())) })
	return c, db
}

// counters increments a key from each of several goroutines, and keeps the
// bounds within which their sum must lie.
type counters struct {
	committed, unknown atomic.Int64
	stop               atomic.Bool
	running            sync.WaitGroup
}

const counterKeys = 8

func count(ctx context.Context, db *client.Client) *counters {
	c := new(counters)
	for i := range counterKeys {
		c.running.Go(func() {
			for !c.stop.Load() && ctx.Err() == nil {
				switch _, err := db.Incr(ctx, strconv.Itoa(i), 1); {
				case err == nil:
					c.committed.Add(1)
				case errors.Is(err, kv.ErrUnknown):
					c.unknown.Add(1)
				}
			}
		})
	}
	return c
}

func (c *counters) awaitProgress(ctx context.Context, t *testing.T) {
	t.Helper()
	for goal := c.committed.Load() + 5*counterKeys; c.committed.Load() < goal; time.Sleep(time.Millisecond) {
		must(t, ctx.Err())
	}
}

func (c *counters) check(ctx context.Context, t *testing.T, db *client.Client) {
	t.Helper()
	var sum int64
	for entry, err := range db.List(ctx, kv.Range{Values: true}) {
		must(t, err)
		n, err := strconv.ParseInt(string(entry.Value), 10, 64)
		must(t, err)
		sum += n
	}
	if committed, unknown := c.committed.Load(), c.unknown.Load(); sum < committed || sum > committed+unknown {
		t.Errorf("the sum is %d after %d commits and %d unknown outcomes", sum, committed, unknown)
	}
}

func TestNoCrashLosesAWrite(t *testing.T) {
	c, db := start(t, Config{Slaves: 4})
	ctx := patiently(t)
	load := count(ctx, db)
	for _, servers := range [][]string{{Master}, {"s2"}, append(c.Slaves(), Master)} {
		load.awaitProgress(ctx, t)
		for _, server := range servers {
			must(t, c.Crash(server))
		}
		for _, server := range servers {
			must(t, c.Restart(server))
		}
		load.awaitProgress(ctx, t)
		must(t, c.AwaitHealthy(ctx))
	}
	load.stop.Store(true)
	load.running.Wait()
	load.check(ctx, t, db)
}

// A gate is a disk whose syncs wait for as long as it is shut.
type gate struct {
	disk.FS
	shut sync.RWMutex
}

type gatedFile struct {
	disk.File
	gate *gate
}

func (g *gate) Open(path string, mode disk.Mode) (disk.File, error) {
	f, err := g.FS.Open(path, mode)
	if err != nil {
		return nil, err
	}
	return gatedFile{f, g}, nil
}

func (f gatedFile) Sync() error {
	f.gate.shut.RLock()
	defer f.gate.shut.RUnlock()
	return f.File.Sync()
}

func TestACleanStopFinishesWhatIsUnderWay(t *testing.T) {
	slow := &gate{FS: disk.OS}
	c, db := start(t, Config{Slaves: 1, Storage: storage.Options{FS: slow}})
	ctx := patiently(t)

	slow.shut.Lock()
	open := sync.OnceFunc(slow.shut.Unlock)
	defer open()
	written, closed := make(chan error, 1), make(chan error, 1)
	go func() { _, err := db.Set(ctx, "k", nil); written <- err }()
	for !logged(c, "s1", "SET(k)") {
		must(t, ctx.Err())
	}
	m := c.masters[Master]
	go func() { closed <- c.Close() }()
	for _, err := m.Status(); err == nil; _, err = m.Status() {
		runtime.Gosched() // until the master refuses new requests
	}
	open()
	must(t, <-written)
	must(t, <-closed)
}

func logged(c *Cluster, name, line string) bool {
	var log strings.Builder
	return slave.PrintLog(&log, c.Dir(name), slave.LogOptions{}) == nil && strings.Contains(log.String(), line)
}

func TestLargeValuesShareAConnection(t *testing.T) {
	_, db := start(t, Config{Slaves: 1})
	ctx := patiently(t)
	value := bytes.Repeat([]byte("0123456789abcdef"), 2<<20/16)
	_, err := db.Set(ctx, "large", value)
	must(t, err)
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() {
			if entry, err := db.Get(ctx, "large"); err != nil || !bytes.Equal(entry.Value, value) {
				t.Errorf("read %d bytes, %v", len(entry.Value), err)
			}
		})
	}
	readers.Wait()
}

func TestMisuseIsAnErrorAndCloseCleansUp(t *testing.T) {
	c, _ := start(t, Config{Slaves: 1})
	for i, err := range []error{c.Crash("s2"), c.Restart("s2"), c.Restart("s1"), c.Restart(Master)} {
		if err == nil {
			t.Errorf("call %d succeeded", i)
		}
	}
	must(t, c.Close())
	if _, err := os.Stat(c.Dir("")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the temporary directory: %v", err)
	}
}

// BenchmarkSet has the client and all four servers in one process.
func BenchmarkSet(b *testing.B) {
	for _, clients := range []int{1, 64, 512} {
		b.Run(fmt.Sprint(clients, "_clients"), func(b *testing.B) {
			_, db := start(b, Config{})
			value := make([]byte, 256)
			var next atomic.Int64
			var writers sync.WaitGroup
			b.ResetTimer()
			for range clients {
				writers.Go(func() {
					for n := next.Add(1); n <= int64(b.N); n = next.Add(1) {
						if _, err := db.Set(b.Context(), strconv.FormatInt(1e15+n%20_000, 10), value); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			writers.Wait()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "writes/s")
		})
	}
}
