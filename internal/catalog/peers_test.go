package catalog

import (
	"errors"
	"net"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// A seat is an address at which one group after another can run.
type seat struct {
	cfg   Config
	group atomic.Pointer[Group]
	disk  sync.RWMutex // hangs while it is locked
	deaf  atomic.Bool  // to polls
}

type seatLog struct {
	raft.LogStore
	disk *sync.RWMutex
}

func (l seatLog) StoreLogs(entries []*raft.Log) error {
	l.disk.RLock()
	defer l.disk.RUnlock()
	return l.LogStore.StoreLogs(entries)
}

type seatConn struct {
	net.Conn
	deaf *atomic.Bool
}

func (c seatConn) Write(p []byte) (int, error) {
	if c.deaf.Load() {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(p)
}

// newSeats returns them in order of address.
func newSeats(t *testing.T, n int) (seats []*seat) {
	var peers []string
	for range n {
		socket, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		s := &seat{cfg: config(t.TempDir())}
		s.cfg.Address = socket.Addr().String()
		s.cfg.wrapLog = func(log raft.LogStore) raft.LogStore { return seatLog{log, &s.disk} }
		go func() {
			for conn, err := socket.Accept(); err == nil; conn, err = socket.Accept() {
				go s.serve(conn)
			}
		}()
		t.Cleanup(func() { s.close(t); socket.Close() })
		seats, peers = append(seats, s), append(peers, s.cfg.Address)
	}
	for _, s := range seats {
		s.cfg.Peers = peers
	}
	slices.SortFunc(seats, func(a, b *seat) int { return strings.Compare(a.cfg.Address, b.cfg.Address) })
	return seats
}

// newSteadySeats is for a test that needs its first leader to stay. On a busy machine
// the whole test can stand still for longer than the default election timeout. The
// leader then finds that it has not heard from a majority in time, and steps down.
func newSteadySeats(t *testing.T, n int) []*seat {
	seats := newSeats(t, n)
	for _, s := range seats {
		s.cfg.ElectionTimeout = ElectionTimeout(MaxElectionTimeout)
	}
	return seats
}

func (s *seat) serve(conn net.Conn) {
	defer conn.Close()
	g := s.group.Load()
	if g == nil {
		return
	}
	switch hello, err := wire.Accept(conn, g.Greet); {
	case err != nil:
	case hello.Role == wire.RoleConfirm:
		_ = g.Serve(hello, seatConn{conn, &s.deaf})
	case hello.Role == wire.RoleRaft:
		_ = g.Serve(hello, conn)
	}
}

func (s *seat) close(t *testing.T) {
	if g := s.group.Swap(nil); g != nil {
		must(t, g.Close())
	}
}

func open(t *testing.T, seats ...*seat) {
	t.Helper()
	for _, s := range seats {
		g, err := Open(s.cfg)
		must(t, err)
		s.group.Store(g)
	}
}

func wipe(t *testing.T, seats ...*seat) {
	t.Helper()
	for _, s := range seats {
		s.close(t)
		s.cfg.Dir = t.TempDir()
	}
}

// elect waits until one of the seats leads, and begins an epoch there.
func elect(t *testing.T, seats ...*seat) (l leading, leader *seat, others []*seat) {
	t.Helper()
	var i int
	eventually(t, "there is a leader", func() bool {
		i = slices.IndexFunc(seats, func(s *seat) bool { return s.group.Load().raft.State() == raft.Leader })
		return i >= 0
	})
	return begin(t, seats[i].group.Load()), seats[i], slices.Delete(slices.Clone(seats), i, i+1)
}

func (l leading) awaitVoters(t *testing.T, seats ...*seat) {
	t.Helper()
	eventually(t, "just these masters vote", func() bool {
		return len(l.members()) == len(seats) && !slices.ContainsFunc(seats, func(s *seat) bool {
			g := s.group.Load()
			m, ok := g.member(g.self().id)
			return !ok || m.learner || m.address != s.cfg.Address || !slices.Contains(l.up(), m.id)
		})
	})
}

func awaitAbsence(t *testing.T, s *seat, says string) {
	t.Helper()
	eventually(t, "it says "+says, func() bool { return strings.Contains(s.group.Load().Absence(), says) })
}

func TestAnEmptyMasterReplacesItsFormerSelf(t *testing.T) {
	t.Parallel()
	seats := newSeats(t, 5)
	open(t, seats...)
	l, leader, others := elect(t, seats...)
	cat := l.Catalog
	for range 20 {
		cat = successor(cat)
		must(t, l.Replace(t.Context(), cat))
	}
	must(t, l.raft.Snapshot().Error())
	wipe(t, others[:2]...)
	open(t, others[:2]...)
	l.awaitVoters(t, seats...)

	// Only with the votes of both newcomers is there a majority.
	l.End()
	leader.close(t)
	others[3].close(t)
	if next, _, _ := elect(t, others[:3]...); !reflect.DeepEqual(next.Catalog, cat.Raised(0)) {
		t.Errorf("got %+v, want %+v with a new epoch", next.Catalog, cat)
	}
}

func TestEmptyMastersNeitherFoundNorVote(t *testing.T) {
	t.Parallel()
	seats := newSeats(t, 3)
	open(t, seats...)
	l, _, _ := elect(t, seats...)
	l.awaitVoters(t, seats...)
	l.End()
	survivor, formerID := seats[2], seats[0].group.Load().self().id
	survivor.close(t)
	wipe(t, seats[:2]...)
	open(t, seats[:2]...)
	awaitAbsence(t, seats[0], "no answer from "+survivor.cfg.Address)

	open(t, survivor)
	awaitAbsence(t, seats[0], "cluster "+l.Catalog.Cluster+" exists")
	g := survivor.group.Load()
	for _, role := range []wire.Role{wire.RoleRaft, wire.RoleConfirm} {
		if _, _, err := g.dial(t.Context(), role, member{id: formerID, address: seats[0].cfg.Address}); !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("role %d: calling the former member gave %v", role, err)
		}
	}
	if id := seats[0].group.Load().identity.Load(); id.Cluster != "" {
		t.Errorf("an empty master is now %+v", id)
	}
}

func TestOtherClustersAndGroupsAreRefused(t *testing.T) {
	g, cat := lead(t, config(t.TempDir()))
	defer g.Close()
	for cluster, says := range map[string]string{"other": "cluster other, and", cat.Cluster: "rebuilt"} {
		for _, role := range []wire.Role{wire.RoleRaft, wire.RoleConfirm, wire.RoleMaster} {
			err := g.Greet(wire.Hello{Role: role, To: g.self().id, From: &wire.Card{Cluster: cluster, Group: "g"}}).Err
			if err == nil || !strings.Contains(err.Message, says) || !strings.Contains(err.Message, cat.Cluster) {
				t.Errorf("role %d of cluster %s got %v", role, cluster, err)
			}
		}
	}
}

func TestMastersFindEachOtherWhenAllHaveMoved(t *testing.T) {
	t.Parallel()
	before, after := newSeats(t, 3), newSeats(t, 3)
	open(t, before...)
	l, _, _ := elect(t, before...)
	l.awaitVoters(t, before...)
	l.End()
	for i, s := range before {
		s.close(t)
		after[i].cfg.Dir = s.cfg.Dir
	}
	open(t, after...)
	moved, _, _ := elect(t, after...)
	moved.awaitVoters(t, after...)
	for _, server := range moved.servers() {
		if !slices.Contains(before[0].cfg.Peers, memberAt(server.Address).address) {
			t.Errorf("Raft was given the new address %s", server.Address)
		}
	}

	// The moves are known from the start, to a master that can ask nobody.
	moved.End()
	for i, s := range after {
		if i == 0 {
			must(t, s.group.Load().raft.Snapshot().Error())
		}
		s.close(t)
	}
	for _, s := range after[:2] {
		open(t, s)
		for _, m := range s.group.Load().members() {
			if !slices.Contains(s.cfg.Peers, m.address) {
				t.Errorf("%s looks for a member at %s", s.cfg.Address, m.address)
			}
		}
		s.close(t)
	}
}

func TestALeaderWhoseDiskHangsGivesWay(t *testing.T) {
	t.Parallel()
	seats := newSeats(t, 3)
	for _, s := range seats {
		s.cfg.WriteTimeout = time.Second
	}
	open(t, seats...)
	l, leader, others := elect(t, seats...)
	l.awaitVoters(t, seats...)
	leader.disk.Lock()
	defer leader.disk.Unlock()
	if err := l.Replace(t.Context(), successor(l.Catalog)); err == nil {
		t.Fatal("a write to a hung disk succeeded")
	}
	next, _, _ := elect(t, others...)
	must(t, next.Replace(t.Context(), successor(next.Catalog)))
	<-l.Deposed()
}

func TestConfirmingNeedsFreshAnswersInTheEpochsTerm(t *testing.T) {
	t.Parallel()
	seats := newSeats(t, 3)
	open(t, seats...)
	l, leader, others := elect(t, seats...)
	l.awaitVoters(t, seats...)
	others[0].deaf.Store(true)
	for range 3 {
		if l.Confirm() {
			t.Fatal("one master of three confirmed itself")
		}
		<-l.confirmed
	}

	others[1].deaf.Store(true) // Raft's heartbeats are still answered
	l.Confirm()
	eventually(t, "both count as down", func() bool { return len(l.up()) == 1 })
	if len(l.confirmed) > 0 {
		t.Fatal("confirmed without an answer")
	}
	others[0].deaf.Store(false)
	<-l.confirmed

	must(t, l.HandOver(t.Context()))
	next, _, _ := elect(t, others...)
	eventually(t, "the lead is back", func() bool {
		_ = next.raft.LeadershipTransferToServer(raft.ServerID(l.self().id), l.self().raftAddress()).Error()
		return leader.group.Load().raft.State() == raft.Leader
	})
	confirmed := l.Confirm()
	<-l.Deposed()
	if l.End(); confirmed || len(l.confirmed) > 0 {
		t.Error("an epoch of an earlier term was confirmed")
	}
}

// An answer that was under way when the question came proves nothing.
func TestAnEarlierAnswerDoesNotCount(t *testing.T) {
	g, _ := lead(t, config(t.TempDir()))
	defer g.Close()
	w := &witness{member: member{id: "w"}, busy: true, asked: 1}
	p := newPoll(g.Group, 1, nil)
	p.witnesses, p.round, p.voters = []*witness{w}, 2, []raft.Server{g.self().server(), w.server()}
	if p.hear(w) {
		t.Error("it counted")
	}
	if w.asked = 2; !p.hear(w) {
		t.Error("nor did a fresh one")
	}
}
