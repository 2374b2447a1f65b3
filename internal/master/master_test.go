package master

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/internal/wire/peer"
	"github.com/tpckv/tpckv/kv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, cfg Config) *Master {
	t.Helper()
	if cfg.Listen = "127.0.0.1:0"; cfg.Dir == "" {
		cfg.Dir = t.TempDir()
	}
	m, err := Start(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, m.Close()) })
	epochOf(t, m.leader)
	return m
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func epochOf(t *testing.T, l *leader) (e *epoch) {
	t.Helper()
	eventually(t, "there is an epoch", func() bool { e = l.current.Load().epoch; return e != nil })
	return e
}

func dial(t *testing.T, m *Master, role wire.Role) (*rawClient, error) {
	conn, _, err := wire.Dial(t.Context(), m.Addr(), wire.Hello{Role: role})
	if err != nil {
		return nil, err
	}
	return newRawClient(t, conn), nil
}

func statusOf(t *testing.T, m *Master) *kv.Status {
	t.Helper()
	c, err := dial(t, m, wire.RoleClient)
	must(t, err)
	defer c.Close()
	return c.ask(wire.Request{Kind: wire.KindStatus}).Status
}

// greet says who a slave is, and returns the first message that it is sent.
func greet(conn net.Conn, name string) (tpc.Message, error) {
	return greetAs(conn, &tpc.Hello{Name: name, Store: "store"})
}

func greetAs(conn net.Conn, hello *tpc.Hello) (tpc.Message, error) {
	if _, err := conn.Write(wire.AppendFrame(nil, hello, peer.Hello)); err != nil {
		return nil, err
	}
	var frame tpc.Frame
	if err := wire.Read(wire.NewReader(conn, tpc.MaxFrameSize), &frame, peer.Frame); err != nil {
		return nil, err
	}
	return frame.Messages[0], nil
}

func TestAMasterRemembersItsClusterAndItsSlaves(t *testing.T) {
	cfg := Config{Dir: t.TempDir()}
	m := start(t, cfg)
	first := statusOf(t, m)
	if first.Leader != m.Addr() || len(first.Masters) != 1 || first.Epoch != 1 || first.WaitingFor != 3 || first.Writable {
		t.Errorf("a new cluster's status is %+v", first)
	}
	slave, err := dial(t, m, wire.RoleSlave)
	must(t, err)
	message, err := greet(slave, "s1")
	if _, fenced := message.(*tpc.Fence); !fenced {
		t.Fatalf("a slave got %+v, %v", message, err)
	}
	must(t, m.Crash())

	cfg.Advertise = "m1.test:7400"
	second := statusOf(t, start(t, cfg))
	if second.Cluster != first.Cluster || second.Epoch != 2 || second.Leader != cfg.Advertise ||
		len(second.Slaves) != 1 || second.Slaves[0].Name != "s1" {
		t.Errorf("after a restart the status is %+v", second)
	}
}

func TestAnIdleSessionCarriesTheEmptyFrames(t *testing.T) {
	slave, err := dial(t, start(t, Config{}), wire.RoleSlave)
	must(t, err)
	_, err = slave.Write(wire.AppendFrame(nil, &tpc.Hello{Name: "s1", Store: "store"}, peer.Hello))
	must(t, err)
	for seq := range uint64(3) {
		var frame tpc.Frame
		if must(t, wire.Read(slave.in, &frame, peer.Frame)); frame.Seq != seq+1 {
			t.Fatalf("frame %d is %+v", seq+1, frame)
		}
		_, err = slave.Write(peer.AppendFrame(nil, &tpc.Frame{Messages: []tpc.Message{&tpc.Pulse{Progress: seq}}}))
		must(t, err)
	}
}

func TestStartNamesWhatIsWrong(t *testing.T) {
	dir := t.TempDir()
	m := start(t, Config{Dir: dir})
	for _, c := range []struct {
		cfg  Config
		is   error
		says string
	}{
		{Config{Dir: dir, Listen: "127.0.0.1:0"}, disk.ErrLocked, dir},
		{Config{Dir: dir, Listen: m.Addr()}, disk.ErrLocked, dir},
		{Config{Dir: t.TempDir(), Listen: m.Addr()}, nil, m.Addr()},
		{Config{Listen: "127.0.0.1:0"}, kv.ErrInvalid, "--data"},
		{Config{Dir: dir, Listen: "7400"}, kv.ErrInvalid, "--listen"},
		{Config{Dir: dir, Listen: "127.0.0.1:0", Advertise: "m1"}, kv.ErrInvalid, "--advertise"},
		{Config{Dir: dir, Listen: "127.0.0.1:0", Peers: []string{"127.0.0.1:1", "b"}}, kv.ErrInvalid, `--peers has "b"`},
		{Config{Dir: dir, Listen: "127.0.0.1:0", Peers: []string{"127.0.0.1:1", "127.0.0.1:1"}}, kv.ErrInvalid, "twice"},
		{Config{Dir: dir, Listen: "127.0.0.1:0", Peers: []string{"127.0.0.1:1", "127.0.0.1:2"}}, kv.ErrInvalid, "must list this master"},
	} {
		_, err := Start(c.cfg)
		if err == nil || c.is != nil && !errors.Is(err, c.is) || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%+v: %v", c.cfg, err)
		}
	}
}

func TestWhoIsTurnedAway(t *testing.T) {
	m := start(t, Config{MaxClients: 1})
	stranger, err := net.Dial("tcp", m.Addr())
	must(t, err)
	defer stranger.Close()
	_, err = stranger.Write([]byte("GET / HTTP/1.1\r\n\r\n"))
	must(t, err)
	if n, err := stranger.Read(make([]byte, 1)); n > 0 || !hungUp(err) {
		t.Errorf("another protocol got %d bytes, %v", n, err)
	}
	if _, err := dial(t, m, wire.RoleRaft); !errors.Is(err, kv.ErrDenied) {
		t.Errorf("a master of another group got %v", err)
	}

	first, err := dial(t, m, wire.RoleClient)
	must(t, err)
	if _, err := dial(t, m, wire.RoleClient); !errors.Is(err, kv.ErrUnavailable) || !strings.Contains(err.Error(), "limit") {
		t.Errorf("a client too many got %v", err)
	}
	_, err = dial(t, m, wire.RoleSlave)
	must(t, err)
	first.Close()
	for err = kv.ErrUnavailable; errors.Is(err, kv.ErrUnavailable); {
		_, err = dial(t, m, wire.RoleClient)
	}
	must(t, err)
}

func TestSilentConnectionsMakeWayForNewOnes(t *testing.T) {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	l := newListener(socket, 2, quiet)
	defer l.wait(time.Hour)
	defer l.Close()
	l.start(func(conn *secure.Guest) error {
		_, err := io.Copy(conn, conn)
		return err
	})
	var conns [3]net.Conn
	for i := range conns {
		conns[i], err = net.Dial("tcp", socket.Addr().String())
		must(t, err)
		defer conns[i].Close()
	}
	// The last comes first: only its answer shows that it has been accepted.
	for i, want := range slices.Backward([]bool{false, true, true}) {
		_, _ = conns[i].Write([]byte{0})
		if _, err := conns[i].Read(make([]byte, 1)); (err == nil) != want {
			t.Errorf("connection %d: %v", i, err)
		}
	}
}

func TestAFailedCatalogWriteEndsTheEpoch(t *testing.T) {
	group, err := catalog.Open(catalog.Config{Dir: t.TempDir(), Address: "m1:1", Log: quiet})
	must(t, err)
	defer group.Close()
	l := newLeader(group, tpc.Config{}, "m1:1", quiet)
	var failed atomic.Bool
	l.record = func(ctx context.Context, lead *catalog.Lead, next *tpc.Catalog) error {
		err := lead.Replace(ctx, next)
		if failed.CompareAndSwap(false, true) {
			return errors.New("the disk is on fire")
		}
		return err
	}
	quit, led := make(chan struct{}), make(chan struct{})
	go func() { l.run(context.Background(), quit); close(led) }()
	defer func() { close(quit); <-led }()

	join := func() (*epoch, tpc.Message, error) {
		near, far := net.Pipe()
		defer near.Close()
		e := epochOf(t, l)
		go func() { _ = e.serveSlave(far) }()
		message, err := greet(near, "s1")
		return e, message, err
	}
	first, message, err := join()
	if _, refused := message.(*tpc.Refusal); !refused {
		t.Fatalf("after a failed write, a slave got %+v, %v", message, err)
	}
	reply := pipeTo(t, first, defaultLimits).ask(txn(kv.Set("k", nil)))
	if code(reply) != kv.Unavailable || !reply.Elsewhere || !strings.Contains(reply.Err.Message, "on fire") {
		t.Errorf("the old epoch answered %+v", reply)
	}
	_, message, err = join()
	if fence, ok := message.(*tpc.Fence); !ok || fence.Catalog.Epoch != 2 {
		t.Errorf("the next session began with %+v, %v", message, err)
	}
}

func TestEventsAreLoggedAsText(t *testing.T) {
	var out bytes.Buffer
	events := newEventLog(slog.New(slog.NewTextHandler(&out, nil)))
	for range cap(events.queue) + 2 {
		events.add(tpc.Event{What: "slave is down", Slave: "s\x1b[2J\n1", Detail: "silent", Warn: true})
	}
	events.start()()
	for _, want := range []string{`level=WARN msg="slave is down" slave="s\x1b[2J\n1" detail=silent`, "lines-dropped=2"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the log lacks %s", want)
		}
	}
}
