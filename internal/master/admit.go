package master

import (
	"net"
	"time"

	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const (
	// leadWait is how long a handshake waits for a leader that is about to
	// emerge. That is quicker than a refusal and another try.
	leadWait = 250 * time.Millisecond

	// clientPatience outlasts an election, and stretches with its timeout.
	clientPatience = time.Second
)

// An admission is how a connection is to be served, and what it counts against.
type admission struct {
	quota quota
	serve func(net.Conn) error
}

func (m *Master) handle(guest *secure.Guest) error {
	var a admission
	var welcome wire.Welcome
	conn, err := shakeHands(guest, m.security, func(hello wire.Hello, right secure.Right) wire.Welcome {
		a, welcome = m.admit(hello, right)
		if welcome.Err == nil && !a.quota.take() {
			welcome.Err = kv.Errorf(kv.Unavailable, "the master already has %d such connections, which is its limit", cap(a.quota))
		}
		return welcome
	})
	switch {
	case welcome.Err != nil && welcome.Leader != "":
		return nil // sent on to the leader, which is no fault
	case welcome.Err == nil && a.quota != nil:
		defer a.quota.give()
	}
	if err != nil {
		return err
	}
	return a.serve(conn)
}

func (m *Master) admit(hello wire.Hello, right secure.Right) (admission, wire.Welcome) {
	switch hello.Role {
	case wire.RoleClient:
		return m.admitClient(hello, right)
	case wire.RoleSlave:
		return m.admitSlave(hello)
	case wire.RoleMaster:
		if welcome := m.group.Greet(hello); welcome.Err != nil {
			return admission{}, welcome
		}
		// Bound to one epoch, a request is never passed on twice.
		e, welcome := m.requireEpoch()
		return admission{m.peers, func(conn net.Conn) error { return serveClient(conn, e, right, relayLimits, m.led) }}, welcome
	case wire.RoleProbe:
		return admission{m.peers, func(net.Conn) error { return nil }}, m.group.Greet(hello)
	default:
		return admission{m.peers, func(conn net.Conn) error { return m.group.Serve(hello, conn) }}, m.group.Greet(hello)
	}
}

func (m *Master) admitClient(hello wire.Hello, right secure.Right) (admission, wire.Welcome) {
	now, leader := m.awaitLeader()
	welcome := wire.Welcome{Leader: leader, Cluster: m.group.Cluster()}
	if absence := m.group.Absence(); absence != "" {
		welcome.Err = refusal(absence).err()
	} else if now.why == stopping {
		welcome.Err = stopping.err()
	} else if why := m.router.whyStray(hello.Listed); why != "" {
		welcome.Err = why.err()
	}
	backend := &front{router: m.router, patience: m.timeout.Stretch(clientPatience), listed: hello.Listed}
	return admission{m.clients, func(conn net.Conn) error {
		return serveClient(conn, backend, right, defaultLimits, m.led)
	}}, welcome
}

func (m *Master) admitSlave(hello wire.Hello) (admission, wire.Welcome) {
	e, welcome := m.requireEpoch()
	if e == nil {
		return admission{}, welcome
	}
	if why := m.router.whyStray(hello.Listed); why != "" {
		welcome.Err = why.err()
	} else if m.mayBeStray(hello.Listed) {
		welcome.Err = awaitingClaims.err()
	}
	return admission{m.nodes, e.serveSlave}, welcome
}

// requireEpoch returns this master's epoch, or else a Welcome that refuses.
func (m *Master) requireEpoch() (*epoch, wire.Welcome) {
	switch now, leader := m.awaitLeader(); {
	case now.epoch != nil:
		return now.epoch, wire.Welcome{}
	case leader != "":
		return nil, wire.Welcome{Leader: leader, Err: kv.Errorf(kv.Unavailable, "the leader is %s", leader)}
	default:
		return nil, wire.Welcome{Err: m.router.whyWaiting(now, "").err()}
	}
}

// awaitLeader returns this master's standing, and the leader if that is another.
func (m *Master) awaitLeader() (now *standing, leader string) {
	for deadline := time.Now().Add(leadWait); ; {
		now = m.leader.current.Load()
		if address, lively := m.group.Leader(); lively && now.epoch == nil {
			return now, address
		}
		if now.epoch != nil || now.why == stopping || time.Now().After(deadline) {
			return now, ""
		}
		select {
		case <-now.changed:
		case <-time.After(routeInterval):
		}
	}
}
