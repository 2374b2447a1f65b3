package client

import (
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

func TestChoosingAmongClusters(t *testing.T) {
	abc := []string{"a", "b", "c"}
	var (
		living   = wire.Cluster{ID: "real", Formed: true, Masters: abc}
		renamed  = wire.Cluster{ID: "real", Formed: true, Masters: []string{"m1", "m2", "m3"}}
		pair     = wire.Cluster{ID: "pair", Formed: true, Masters: []string{"b", "c"}}
		restored = wire.Cluster{ID: "restored", Formed: true, Masters: abc}
		empty    = wire.Cluster{ID: "empty", Masters: []string{"a"}}
		stray    = wire.Cluster{ID: "stray", Formed: true, Masters: []string{"a"}}
		released = wire.Cluster{}
	)
	for _, c := range []struct {
		name    string
		answers []wire.Cluster // of a, b and c; the rest are silent
		known   string
		want    string // an address, or "" for a refusal
	}{
		{"an empty cluster gives way", []wire.Cluster{empty, living}, "", "b"},
		{"also under other names", []wire.Cluster{empty, renamed}, "", "b"},
		{"also to the first release", []wire.Cluster{empty, released}, "", "b"},
		{"a stray with data is overruled at an address of the majority", []wire.Cluster{stray, living, living}, "", "b"},
		{"even if it was in use", []wire.Cluster{stray, living, living}, "stray", "b"},
		{"but not by a minority", []wire.Cluster{stray, living}, "", ""},
		{"nor by a majority that has no master there", []wire.Cluster{stray, pair, pair}, "", ""},
		{"nor by the first release", []wire.Cluster{stray, released, released}, "", ""},
		{"the cluster in use settles a tie", []wire.Cluster{stray, living}, "real", "b"},
		{"an upgrade is no disagreement", []wire.Cluster{renamed, released, released}, "", "a"},
		{"a lone master may have peers to come", []wire.Cluster{stray}, "", "a"},
		{"but does not replace the cluster in use", []wire.Cluster{stray}, "real", ""},
		{"a cluster at all the addresses does", []wire.Cluster{restored}, "real", "a"},
	} {
		s := survey{listed: abc}
		for i, cluster := range c.answers {
			s.answers = append(s.answers, dialing{address: abc[i], cluster: cluster})
		}
		got, ok := s.choose(c.known)
		if ok != (c.want != "") || ok && got.address != c.want {
			t.Errorf("%s: got %q, %v; want %q", c.name, got.address, ok, c.want)
		}
	}
}

// masterOf returns the address of a master that greets as *welcome says, while that is not nil.
func masterOf(t *testing.T, welcome *atomic.Pointer[wire.Welcome], h handler) string {
	return listen(t, func(conn net.Conn) {
		if w := welcome.Load(); w != nil {
			h.serve(conn, *w)
		}
		conn.Close()
	})
}

func TestAStrayAtTheLeadersAddressIsNotUsed(t *testing.T) {
	t.Parallel()
	var ofStray, ofFollower atomic.Pointer[wire.Welcome]
	stray, follower := masterOf(t, &ofStray, hangUp), masterOf(t, &ofFollower, echo)
	ofStray.Store(&wire.Welcome{Cluster: wire.Cluster{ID: "stray", Formed: true, Masters: []string{stray}}})
	ofFollower.Store(&wire.Welcome{Leader: stray, Cluster: wire.Cluster{ID: "real", Formed: true, Masters: []string{stray, follower}}})
	c := openAt(t, follower, stray)
	expect(t, set(t, c), nil)
	c.moveToLeader(c.current.Load(), stray)
	expect(t, set(t, c), nil)
}

func TestAChoiceMadeAloneIsMadeAgainWhenOthersAnswer(t *testing.T) {
	t.Parallel()
	var ofStray, ofReal atomic.Pointer[wire.Welcome]
	stray := masterOf(t, &ofStray, func(l link, r wire.Request) {
		l.reply(wire.Reply{ID: r.ID, Err: kv.Errorf(kv.Unavailable, "waiting for slaves")})
	})
	ofStray.Store(&wire.Welcome{Cluster: wire.Cluster{ID: "stray", Masters: []string{stray}}})
	c := open(t, Options{Masters: []string{stray, masterOf(t, &ofReal, echo)}})
	expect(t, set(t, c), kv.ErrUnavailable, "waiting for slaves")

	ofReal.Store(&wire.Welcome{Cluster: wire.Cluster{ID: "real", Formed: true}})
	for began := time.Now(); set(t, c) != nil; time.Sleep(time.Millisecond) {
		if time.Since(began) > time.Minute {
			t.Fatal("it stays with the stray")
		}
	}
}
