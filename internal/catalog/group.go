// Package catalog keeps the masters' tpc.Catalog in a Raft group, on bbolt.
//
// It promises that a write which returned nil is durable, and that a write
// from an older epoch is refused. A write that returned any other error may
// still take effect, so its caller must begin a new epoch before it goes on.
//
// A member is a data directory, not an address: a master that has lost its disk
// is a stranger until the others have voted it in. So is one whose file was
// damaged, after Repair.
package catalog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// MaxMasters is the most masters that a group can have.
const MaxMasters = 9

// defaultWriteTimeout is how long a write may take before its disk counts as hung.
const defaultWriteTimeout = 5 * time.Second

// Config says how to open a Group.
type Config struct {
	Dir     string
	Address string // at which other masters reach this one

	// Peers are the addresses of all masters, this one's included. Without any,
	// a new directory is a cluster of its own.
	Peers []string

	Dialer          wire.Dialer
	Settings        Settings
	ElectionTimeout ElectionTimeout
	WriteTimeout    time.Duration
	Log             *slog.Logger

	wrapLog     func(raft.LogStore) raft.LogStore       // lets a test hang the disk
	wrapStable  func(raft.StableStore) raft.StableStore // lets a test fill the disk
	newestLevel tpc.Level                               // lets a test pose as another version
}

// A Group is one master's part in the Raft group. It is safe for concurrent use.
type Group struct {
	cfg       Config
	file      *file
	stream    *stream
	transport *orderedTransport
	raft      *raft.Raft
	machine   machine
	started   chan struct{} // is closed once raft is set

	identity atomic.Pointer[identity]
	joining  sync.Mutex             // held to change the identity
	changing sync.Mutex             // held to change the members
	recruit  atomic.Pointer[member] // until all the others know that it votes
	contacts contacts

	stop    context.CancelFunc
	workers sync.WaitGroup
	writes  sync.WaitGroup
}

// Open opens a master's data directory, or makes it. Settings that cannot be
// right, and a directory that is a slave's, give a kv.Invalid error. A damaged
// file gives a *DamageError.
func Open(cfg Config) (*Group, error) {
	cfg.Peers = slices.Sorted(slices.Values(cfg.Peers))
	if cfg.WriteTimeout == 0 {
		cfg.WriteTimeout = cfg.ElectionTimeout.Stretch(defaultWriteTimeout)
	}
	if err := CheckElectionTimeout(cfg.ElectionTimeout.Duration()); err != nil {
		return nil, err
	}
	if !exists(cfg.Dir) {
		if _, err := cfg.Settings.resolve(nil); err != nil {
			return nil, err
		}
	}
	f, err := openFile(cfg.Dir, cfg.fill)
	if damage, ok := errors.AsType[*DamageError](err); ok {
		damage.Peers = cfg.Peers
	}
	if err != nil {
		return nil, err
	}
	g := &Group{cfg: cfg, file: f, started: make(chan struct{})}
	g.identity.Store(&f.identity)
	if _, err = cfg.Settings.resolve(f.stored); err == nil {
		err = g.start()
	}
	if err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

func (cfg Config) fill(db *raftboltdb.BoltStore) error {
	if len(cfg.Peers) > 1 {
		return identity{ID: randomID()}.save(db)
	}
	return loneIdentity(randomID(), cfg.Address).save(db)
}

func (g *Group) start() error {
	if id := g.file.identity; id.Cluster == "" && id.Rejoins != "" && len(g.cfg.Peers) < 2 {
		return kv.Errorf(kv.Invalid, "%s has replaced a damaged catalog, and has yet to rejoin cluster %s: give --peers", g.cfg.Dir, kv.Printable(id.Rejoins))
	}
	if g.file.identity.Cluster == "" && len(g.cfg.Peers) < 2 {
		return kv.Errorf(kv.Invalid, "%s was made with --peers, and has yet to join them: give --peers again, or an empty directory", g.cfg.Dir)
	}
	if err := g.file.seed(); err != nil {
		return err
	}
	conf := raftConfig(g.self().id, g.cfg.ElectionTimeout.Duration())
	conf.Logger = hclog.New(&hclog.LoggerOptions{Output: &raftLog{log: g.cfg.Log}, Level: hclog.Error, DisableTime: true})
	g.stream = newStream(g.self(), g.dialRaft)
	network := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: g.stream, Logger: conf.Logger, Timeout: g.stretch(defaultWriteTimeout),
		MaxPool: 2, MaxRPCsInFlight: 1, MsgpackUseNewTimeFormat: true,
	})
	g.transport = newOrderedTransport(network, g.follows, g.admitCall)
	var log raft.LogStore = summedLog{g.file.db}
	if g.cfg.wrapLog != nil {
		log = g.cfg.wrapLog(log)
	}
	var stable raft.StableStore = g.file.db
	if g.cfg.wrapStable != nil {
		stable = g.cfg.wrapStable(stable)
	}
	var ctx context.Context
	ctx, g.stop = context.WithCancel(context.Background())
	g.file.db.stopping = ctx
	var err error
	if g.raft, err = raft.NewRaft(conf, &g.machine, log, &voteStore{StableStore: stable}, g.file.snapshots, g.transport); err != nil {
		return err
	}
	// Raft has restored the snapshot, but applies its log only once it has a leader.
	g.machine.moves.Store(&g.file.moves)
	close(g.started)
	if len(g.members()) == 1 {
		g.nudge()
	}
	g.workers.Go(func() { g.keepHeadroom(ctx) })
	g.workers.Go(func() { g.watch(ctx) })
	g.workers.Go(func() { every(ctx, scrubInterval, g.file.db.scrub) })
	g.workers.Go(func() { every(ctx, seekInterval, func() { g.seek(ctx) }) })
	return nil
}

func (g *Group) stretch(limit time.Duration) time.Duration {
	return g.cfg.ElectionTimeout.Stretch(limit)
}

// every calls step now, and then at each interval until ctx ends.
func every(ctx context.Context, interval time.Duration, step func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		step()
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

// write runs one of Raft's writes, to which Raft gives no deadline. It would
// also go on leading with a hung disk, so this master falls silent for as long
// as a write is overdue, and the others elect a successor.
func (g *Group) write(ctx context.Context, start func() raft.Future) error {
	done, overdue := make(chan error, 1), make(chan struct{})
	g.writes.Go(func() {
		undo := make(chan func(), 1)
		timer := time.AfterFunc(g.cfg.WriteTimeout, func() {
			undo <- g.stream.mute()
			close(overdue)
		})
		done <- start().Error()
		if !timer.Stop() {
			(<-undo)()
		}
	})
	select {
	case err := <-done:
		return err
	case <-overdue:
		return fmt.Errorf("the catalog was not written within %v", g.cfg.WriteTimeout)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close stops this member and unlocks the directory. It writes nothing, and
// must come after the End of any Lead.
func (g *Group) Close() error {
	var err error
	if g.stop != nil {
		g.stop()
	}
	if g.transport != nil {
		err = g.stream.Close()
	}
	g.workers.Wait()
	g.writes.Wait() // Raft never answers a write that its shutdown overtakes
	if g.raft != nil {
		err = errors.Join(err, g.raft.Shutdown().Error())
	}
	if g.transport != nil {
		err = errors.Join(err, g.transport.Close())
	}
	return errors.Join(err, g.file.close())
}

// raftLog passes on some of Raft's errors, which repeat while a master is away.
type raftLog struct {
	log  *slog.Logger
	last atomic.Int64
}

func (l *raftLog) Write(line []byte) (int, error) {
	const secondsApart = 10
	if now := time.Now().Unix() / secondsApart; l.last.Swap(now) != now {
		l.log.Warn("raft reports an error", "detail", strings.TrimSpace(strings.TrimPrefix(string(line), "[ERROR]")))
	}
	return len(line), nil
}
