package master

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/slave"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// A site is a few masters' places, and one slave that knows them all.
type site struct {
	t       *testing.T
	configs []Config
	masters []*Master // nil where none runs
}

func newSite(t *testing.T, n int) *site {
	s := &site{t: t, masters: make([]*Master, n)}
	var peers []string
	for range n {
		socket, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		t.Cleanup(func() { socket.Close() })
		peers = append(peers, socket.Addr().String())
		s.configs = append(s.configs, Config{
			Dir: t.TempDir(), Listen: socket.Addr().String(), Socket: socket, Settings: catalog.Settings{Replicas: 1},
		})
	}
	for i := range s.configs {
		s.configs[i].Peers = peers
	}
	sl, err := slave.Start(slave.Config{Dir: t.TempDir(), Masters: peers, Name: "s1", Patience: 400 * time.Millisecond})
	must(t, err)
	t.Cleanup(func() {
		for i := range s.masters {
			s.crash(i)
		}
		sl.Crash()
	})
	return s
}

func (s *site) start(which ...int) *site {
	s.t.Helper()
	for _, i := range which {
		m, err := Start(s.configs[i])
		must(s.t, err)
		s.masters[i], s.configs[i].Socket = m, nil
	}
	return s
}

func (s *site) crash(i int) {
	if s.masters[i] != nil {
		must(s.t, s.masters[i].Crash())
		s.masters[i] = nil
	}
}

// settled waits until master i knows of just so many masters, all up, and a
// cluster that takes writes. It returns the leader.
func (s *site) settled(i, masters int) int {
	s.t.Helper()
	var status kv.Status
	eventually(s.t, "the cluster has settled", func() bool {
		status, _ = s.masters[i].Status()
		return status.Writable && len(status.Masters) == masters &&
			!slices.ContainsFunc(status.Masters, func(m kv.MasterStatus) bool { return !m.Up })
	})
	return slices.IndexFunc(s.configs, func(cfg Config) bool { return cfg.Listen == status.Leader })
}

type answer struct {
	wire.Reply
	err error
}

// post asks, and does not wait.
func post(b Backend, request wire.Request) <-chan answer {
	answered := make(chan answer, 1)
	if request.Timeout == 0 {
		request.Timeout = 20 * time.Second
	}
	b.Batch(func(r Requests) {
		perform(r, &request, func(reply wire.Reply, err error) { answered <- answer{reply, err} })
	})
	return answered
}

func (s *site) ask(i int, request wire.Request) answer {
	return <-post(s.masters[i].Backend(), request)
}

func (s *site) set(i int, value string) {
	s.t.Helper()
	must(s.t, s.ask(i, txn(kv.Set("k", []byte(value)))).err)
}

func (s *site) wantValue(i int, pin uint64, want string) {
	s.t.Helper()
	request := txn(kv.Get("k"))
	request.Pin = pin
	if got := s.ask(i, request); got.err != nil || string(got.Outcome.Results[0].Value) != want {
		s.t.Fatalf("master %d read %+v, %v; want %q", i, got.Outcome, got.err, want)
	}
}

func TestAnyMasterTakesAnyRequest(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3).start(2, 0, 1)
	leader := s.settled(0, 3)
	follower := (leader + 1) % 3
	s.set(follower, "old")
	pin := s.ask(follower, wire.Request{Kind: wire.KindPin}).Pin
	s.set(leader, "new")
	s.wantValue(follower, 0, "new")
	s.wantValue(follower, pin, "old")
	if got := s.ask(follower, wire.Request{Kind: wire.KindVerify}); got.err != nil || got.Verification.Keys != 1 {
		t.Errorf("verify gave %+v", got)
	}
	if got := s.ask(follower, txn(kv.Put("k", nil))); !errors.Is(got.err, kv.ErrExists) {
		t.Errorf("a second put gave %v", got.err)
	}
	for role, refused := range map[wire.Role]bool{wire.RoleClient: false, wire.RoleSlave: true} {
		conn, welcome, err := wire.Dial(t.Context(), s.configs[follower].Listen, wire.Hello{Role: role})
		if welcome.Leader != s.configs[leader].Listen || (err != nil) != refused {
			t.Errorf("role %d got %+v, %v", role, welcome, err)
		} else if err == nil {
			conn.Close()
		}
	}

	// A stream keeps its order across a handover, and loses nothing.
	var answers []<-chan answer
	var closing sync.WaitGroup
	for i := range 400 {
		if i == 200 {
			<-answers[0]
			closing.Go(func() { _ = s.masters[leader].Close() })
		}
		request := txn(kv.Set("key"+strconv.Itoa(i%7), nil))
		request.Stream = 1
		answers = append(answers, post(s.masters[follower].Backend(), request))
		time.Sleep(time.Duration(i%20/19) * time.Millisecond) // spreads them over the handover
	}
	var last kv.Version
	for i, answered := range answers[1:] {
		got := <-answered
		if got.err != nil || got.Outcome.Version <= last {
			t.Fatalf("write %d gave %v at %v, after %v", i+1, got.err, got.Outcome.Version, last)
		}
		last = got.Outcome.Version
	}
	closing.Wait()
	if got := s.ask(follower, wire.Request{Kind: wire.KindList, Pin: pin}); !errors.Is(got.err, kv.ErrGone) {
		t.Errorf("a pin of the last epoch gave %v", got.err)
	}
}

func TestAForwardedWriteIsUnknownOnlyIfItLeft(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3).start(0, 1, 2)
	leader := s.settled(0, 3)
	follower, other := (leader+1)%3, (leader+2)%3
	s.set(follower, "1")

	e, r := epochOf(t, s.masters[leader].leader), s.masters[follower].router
	e.mu.Lock()
	write := post(s.masters[follower].Backend(), txn(kv.Set("lost", nil)))
	read := post(s.masters[follower].Backend(), txn(kv.Get("k")))
	eventually(t, "both have left", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		last := r.relay.pending[r.lastID]
		return last.end != 0 && last.end <= r.relay.conn.written.Load()
	})
	s.masters[leader].listener.cutAll()
	got := <-write
	e.mu.Unlock()
	if !errors.Is(got.err, kv.ErrUnknown) {
		t.Errorf("a write whose reply was lost gave %v", got.err)
	}
	s.crash(leader)
	if got := <-read; got.err != nil {
		t.Errorf("a read was not asked of the next leader: %v", got.err)
	}

	s.crash(other)
	eventually(t, "no leader is left", func() bool { return !(&front{router: r}).Leading() })
	hurried := txn(kv.Set("k", []byte("never")))
	hurried.Timeout = 30 * time.Millisecond
	if got := s.ask(follower, hurried); !errors.Is(got.err, kv.ErrUnavailable) {
		t.Errorf("with no leader, a write gave %v", got.err)
	}
	patient := post(s.masters[follower].Backend(), txn(kv.Incr("k", 1)))
	s.start(other)
	must(t, (<-patient).err)
	s.wantValue(other, 0, "2")
}

// The old epoch is never told that it has ended, as if its master were paused,
// and has the old value in its cache.
func TestADeposedLeaderServesNoStaleRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3).start(0, 1, 2)
	leader := s.settled(0, 3)
	s.set(leader, "old")
	s.wantValue(leader, 0, "old")

	e := epochOf(t, s.masters[leader].leader)
	e.mu.Lock()
	wake := sync.OnceFunc(e.unlock)
	defer wake()
	must(t, e.lead.HandOver(t.Context()))
	heir := (leader + 1) % 3
	eventually(t, "a successor has taken a write", func() bool { return s.ask(heir, txn(kv.Set("k", []byte("new")))).err == nil })

	stale := make(chan error, 1)
	e.Submit(tpc.Request{Txn: txn(kv.Get("k")).Txn, Timeout: time.Minute}, func(_ kv.Outcome, err error) { stale <- err })
	e.flush()
	e.unconfirmed = false
	if e.lead.Confirm() {
		t.Error("it was confirmed")
	}
	wake()
	if err := <-stale; !errors.Is(err, kv.ErrUnavailable) {
		t.Errorf("the read gave %v", err)
	}
	s.wantValue(leader, 0, "new")
}

func TestALoneMasterGrowsAndIsRemoved(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	s.configs[0].Peers = nil
	s.start(0, 1, 2).settled(0, 1)
	s.set(0, "kept")
	change := func(via int, kind wire.Kind, member string) error {
		return s.ask(via, wire.Request{Kind: kind, Member: member}).err
	}
	if err := change(0, wire.KindRemoveMember, s.configs[0].Listen); !errors.Is(err, kv.ErrInvalid) {
		t.Errorf("removing the only master gave %v", err)
	}
	stranger := start(t, Config{})
	err := change(0, wire.KindAddMaster, stranger.Addr())
	for _, m := range []*Master{stranger, s.masters[0]} {
		if !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), statusOf(t, m).Cluster) {
			t.Errorf("adding a master of another cluster gave %v", err)
		}
	}
	must(t, change(0, wire.KindAddMaster, s.configs[1].Listen))
	must(t, change(1, wire.KindAddMaster, s.configs[2].Listen))
	s.settled(2, 3)

	must(t, change(1, wire.KindRemoveMember, s.configs[0].Listen))
	s.crash(0)
	s.settled(1, 2)
	s.wantValue(2, 0, "kept")
}

func TestAMasterStartedAnewWithoutPeersTakesNoSlaves(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3).start(0, 1, 2)
	leader := s.settled(0, 3)
	cluster, wiped := statusOf(t, s.masters[leader]).Cluster, (leader+1)%3
	s.crash(wiped)
	s.configs[wiped].Dir, s.configs[wiped].Peers = t.TempDir(), nil
	s.start(wiped)
	eventually(t, "slaves are told of the living cluster", func() bool {
		_, err := dial(t, s.masters[wiped], wire.RoleSlave)
		return err != nil && strings.Contains(err.Error(), cluster) && strings.Contains(err.Error(), "--peers")
	})
	s.set(leader, "still")
}

// Its slaves were given only its own address, so it cannot have kept them away.
func TestAStrayMasterWithDataServesOnlyThoseWhoListItAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1).start(0)
	s.settled(0, 1)
	m := s.masters[0]
	greet := func(role wire.Role, listed int) error {
		conn, _, err := wire.Dial(t.Context(), m.Addr(), wire.Hello{Role: role, Listed: listed})
		if err == nil {
			conn.Close()
		}
		return err
	}
	claim := func(cluster string) {
		from := &wire.Card{Cluster: cluster, Group: "another", Level: uint32(tpc.NewestLevel)}
		m.group.Greet(wire.Hello{Role: wire.RoleRaft, To: "former", From: from})
	}
	connected := &front{router: m.router, patience: time.Minute, listed: 3}

	claim(statusOf(t, m).Cluster) // as a master from before a rebuild does
	must(t, (<-post(connected, txn(kv.Set("k", nil)))).err)

	claim("living")
	for what, err := range map[string]error{
		"a client":           greet(wire.RoleClient, 3),
		"a slave":            greet(wire.RoleSlave, 3),
		"a connected client": (<-post(connected, txn(kv.Set("k", nil)))).err,
	} {
		if !errors.Is(err, kv.ErrUnavailable) || !strings.Contains(err.Error(), "cluster living") {
			t.Errorf("%s that lists three masters got %v", what, err)
		}
	}
	must(t, greet(wire.RoleClient, 1))
	s.set(0, "still")
}

func TestRebuildingFromTheSlaves(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1).start(0)
	s.settled(0, 1)
	s.set(0, "kept")
	cluster := statusOf(t, s.masters[0]).Cluster
	s.crash(0)
	if _, err := Rebuild(t.Context(), s.configs[0], nil); !errors.Is(err, kv.ErrInvalid) {
		t.Errorf("rebuilding over a catalog gave %v", err)
	}

	empty := start(t, Config{})
	c, err := dial(t, empty, wire.RoleSlave)
	must(t, err)
	message, err := greetAs(c, &tpc.Hello{Name: "s1", Store: "store", Cluster: cluster})
	must(t, err)
	for _, word := range []string{cluster, statusOf(t, empty).Cluster, "master rebuild"} {
		if r, ok := message.(*tpc.Refusal); !ok || r.Reset || !strings.Contains(r.Reason, word) {
			t.Errorf("an empty master answered %+v, without %q", message, word)
		}
	}

	s.configs[0].Dir = t.TempDir()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	_, err = Rebuild(ctx, s.configs[0], nil)
	must(t, err)
	s.start(0).settled(0, 1)
	s.wantValue(0, 0, "kept")
}

func TestARebuildWaitsForWhomItIsNotToldToSpare(t *testing.T) {
	cat := &tpc.Catalog{
		Cluster: "c", Partitions: 1, InSync: [][]tpc.SlaveID{{1, 2, 3}},
		Members: []tpc.Member{{ID: 1, Name: "a", Store: "a"}, {ID: 2, Name: "b", Store: "b"}, {ID: 3, Name: "c", Store: "c"}},
	}
	c := census{without: []string{"c"}, log: quiet}
	for _, hello := range []*tpc.Hello{
		{Name: "a", Store: "a", Cluster: "c", Catalog: cat},
		{Name: "b", Store: "b", Cluster: "c", Broken: "damaged"},
		{Name: "b", Store: "new"},
	} {
		if got, err := c.add(hello); got != nil || err != nil || c.waiting != "b" {
			t.Errorf("after %+v: %+v, %v, waiting for %q", hello, got, err, c.waiting)
		}
	}
	if _, err := c.add(&tpc.Hello{Name: "x", Store: "x", Cluster: "other"}); !errors.Is(err, kv.ErrInvalid) {
		t.Errorf("a slave of another cluster gave %v", err)
	}
	if got, err := c.add(&tpc.Hello{Name: "b", Store: "b", Cluster: "c", Catalog: cat}); got == nil {
		t.Errorf("it still waits: %v", err)
	}
}
