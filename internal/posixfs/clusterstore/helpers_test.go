package clusterstore

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/cluster"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// The leases of tests. A long one keeps a live owner safe on a busy machine, and a
// short one is for a contender that is meant to win.
const longLease, shortLease = 1500 * time.Millisecond, 100 * time.Millisecond

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error, words ...string) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q lacks %q", err, word)
		}
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out before %s", what)
		}
	}
}

// start gives a cluster of one slave, unless cfg has more.
func start(t *testing.T, cfg cluster.Config) (*cluster.Cluster, Options) {
	t.Helper()
	cfg.Slaves = max(cfg.Slaves, 1)
	cfg.Protocol = tpc.Config{Silence: time.Hour, Stall: time.Hour, SlowAfter: -1, Grace: time.Millisecond}
	c, err := cluster.Start(t.Context(), cfg)
	check(t, err)
	t.Cleanup(func() { check(t, c.Close()) })
	return c, Options{Client: client.Options{Masters: c.Addrs()}, Name: "test", Mountpoint: "/mnt/first", Lease: longLease}
}

func mustOpen(t *testing.T, opts Options) *Store {
	t.Helper()
	s, err := Open(t.Context(), opts)
	check(t, err)
	t.Cleanup(s.Close)
	return s
}

func connect(t *testing.T, opts Options) *client.Client {
	t.Helper()
	c, err := client.New(opts.Client)
	check(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func kill(s *Store) {
	s.stop()
	s.hangUp()
}

func set(key, value string) []kv.Op { return []kv.Op{kv.Set(key, []byte(value))} }

// wantValue takes "" for a missing key.
func wantValue(t *testing.T, s *Store, key, want string) {
	t.Helper()
	p := make([]byte, 100)
	n, err := s.ReadAt(key, p, 0)
	if want == "" {
		wantError(t, err, kv.ErrNotFound)
	} else if err != nil || string(p[:n]) != want {
		t.Fatalf("%s: got %q and %v, want %q", key, p[:n], err, want)
	}
}

// A journal is a log's output.
type journal struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) count(words string) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Count(j.text.String(), words)
}

// A proxy stands between a store and its master.
type proxy struct {
	cut  atomic.Bool // it hangs up on whatever is sent
	trap atomic.Pointer[trap]
}

// A trap takes the next request that has its bait, and hangs up on the client.
type trap struct {
	bait string

	// sprung runs before the client knows. It may deliver the request then, later
	// or never. deliver returns once the master has answered.
	sprung func(deliver func())
}

// behindProxy returns opts for a client that goes through a new proxy.
func behindProxy(t *testing.T, opts Options) (*proxy, Options) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { listener.Close() })
	p, master := &proxy{}, opts.Client.Masters[0]
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(near, master)
		}
	}()
	opts.Client.Masters = []string{listener.Addr().String()}
	return p, opts
}

func (p *proxy) relay(near net.Conn, master string) {
	defer near.Close()
	far, err := net.Dial("tcp", master)
	if err != nil {
		return
	}
	answers := make(chan struct{})
	go func() {
		defer close(answers)
		_, _ = io.Copy(near, far)
	}()
	for buf := make([]byte, 64<<10); ; {
		n, err := near.Read(buf)
		if err != nil || p.cut.Load() {
			far.Close()
			return
		}
		if trap := p.trap.Load(); trap != nil && bytes.Contains(buf[:n], []byte(trap.bait)) && p.trap.CompareAndSwap(trap, nil) {
			_ = far.SetReadDeadline(time.Now())
			<-answers
			trap.sprung(func() { deliver(far, buf[:n]) })
			return
		}
		_, _ = far.Write(buf[:n])
	}
}

func deliver(master net.Conn, request []byte) {
	defer master.Close()
	_ = master.SetReadDeadline(time.Time{})
	_, _ = master.Write(request)
	_, _ = master.Read(make([]byte, 1))
}
