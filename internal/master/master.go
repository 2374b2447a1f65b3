// Package master is the master's server. It gives tpc.Coordinator what that
// lacks: a catalog on disk, a clock, sessions with slaves, and clients.
//
// It keeps the coordinator's conditions. A coordinator starts only from a
// durably raised epoch, and is stopped by any catalog write that is not known
// to have succeeded. No connection can block another, or make the master hold
// more than a bounded amount for it.
package master

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// DefaultMaxClients is the default of Config.MaxClients.
const DefaultMaxClients = 10_000

const (
	maxGreeting = 4096
	maxNodes    = 4 * tpc.MaxSlaves // room for old sessions that are not yet known to be dead
	maxPeers    = 64 * catalog.MaxMasters

	// stopGrace is how long Close waits for transactions, and then again for
	// clients to take their replies. The first wait includes the hand-over, which may
	// take an election timeout, so it stretches with that.
	stopGrace = time.Second
)

// A Master is a running server.
type Master struct {
	group    *catalog.Group
	leader   *leader
	router   *router
	listener *listener
	security secure.Policy
	clients  quota
	nodes    quota
	peers    quota
	log      *slog.Logger
	timeout  catalog.ElectionTimeout
	started  time.Time

	quit    chan struct{}      // tells the leader to finish
	giveUp  context.CancelFunc // tells it to stop at once
	led     chan struct{}      // is closed when it has answered every request
	once    sync.Once
	stopErr error
}

// Start opens the data directory and begins to serve. An error that is the
// Config's fault matches kv.ErrInvalid. For a *catalog.DamageError, see Repair.
func Start(cfg Config) (*Master, error) {
	cfg.Listen = cmp.Or(cfg.Listen, address.Default)
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	socket, address, err := cfg.bind()
	if err != nil {
		return nil, err
	}
	group, err := catalog.Open(cfg.group(address))
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	cfg.Log.Info("listening", "address", socket.Addr().String(), "data", cfg.Dir)
	m := &Master{
		group:    group,
		leader:   newLeader(group, cfg.Protocol, address, cfg.Log),
		listener: newListener(socket, maxGreeting, cfg.Log),
		security: cfg.Security,
		clients:  make(quota, cmp.Or(cfg.MaxClients, DefaultMaxClients)),
		nodes:    make(quota, maxNodes),
		peers:    make(quota, maxPeers),
		log:      cfg.Log,
		timeout:  cfg.ElectionTimeout,
		started:  time.Now(),
	}
	m.leader.solitude.timeout = cfg.ElectionTimeout
	m.router = &router{group: group, leader: m.leader, timeout: cfg.ElectionTimeout}
	m.start()
	return m, nil
}

func (m *Master) start() {
	var ctx context.Context
	ctx, m.giveUp = context.WithCancel(context.Background())
	m.quit, m.led = make(chan struct{}), make(chan struct{})
	go func() {
		defer close(m.led)
		var routing sync.WaitGroup
		routing.Go(func() { m.router.run(ctx, m.quit) })
		routing.Go(m.warnIfStray)
		m.leader.run(ctx, m.quit)
		routing.Wait()
	}()
	m.listener.start(m.handle)
	go m.stopIfDamaged()
}

// stopIfDamaged gets a master that can no longer write its catalog out of the way.
// As a leader it could evict no slave, and yet its heartbeats would prevent an election.
func (m *Master) stopIfDamaged() {
	select {
	case <-m.group.Damaged():
		m.log.Error("stopping, since the catalog is damaged", "detail", m.group.Damage().Error())
		_ = m.Close() // the owner's call of Close returns the same error
	case <-m.quit:
	}
}

// Damaged is closed once the master has found its catalog damaged. It then stops
// by itself, and Close returns a *catalog.DamageError.
func (m *Master) Damaged() <-chan struct{} { return m.group.Damaged() }

// Addr returns the address on which the master listens.
func (m *Master) Addr() string { return m.listener.Addr().String() }

// Backend returns what a client protocol's server sits on. While there is no
// leader, its requests wait for one until their timeouts.
func (m *Master) Backend() Backend { return &front{router: m.router, patience: longestTimeout} }

// Status returns the cluster's state, as a client would be told it.
func (m *Master) Status() (kv.Status, error) {
	var reply wire.Reply
	failed := make(chan error, 1)
	m.Backend().Batch(func(r Requests) {
		r.Manage(wire.Request{Kind: wire.KindStatus, Timeout: m.timeout.Stretch(clientPatience)}, func(got wire.Reply, err error) { reply = got; failed <- err })
	})
	if err := <-failed; err != nil {
		return kv.Status{}, err
	}
	return *reply.Status, nil
}

// Close stops the master. Transactions that are under way get a moment to
// finish, so that few end with an unknown outcome, and a leader hands over.
func (m *Master) Close() error { return m.stop(m.timeout.Stretch(stopGrace)) }

// Crash stops the master as a kill would: nobody is told anything more.
func (m *Master) Crash() error {
	m.listener.cutAll()
	m.giveUp()
	return m.stop(0)
}

func (m *Master) stop(grace time.Duration) error {
	m.once.Do(func() {
		close(m.quit)
		defer time.AfterFunc(grace, m.giveUp).Stop()
		<-m.led
		m.giveUp()
		m.stopErr = errors.Join(m.listener.Close(), m.group.Close())
		if damage := m.group.Damage(); damage != nil {
			m.stopErr = damage
		}
		m.listener.wait(grace)
	})
	return m.stopErr
}
