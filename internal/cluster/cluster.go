// Package cluster runs masters and slaves in one process, for trying
// things out and for tests. They are the real servers, on real files and
// sockets, and each can be crashed and restarted. A crash leaves the page cache
// intact, as a kill does, so it cannot show a missing sync.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/tpckv/tpckv/internal/master"
	"github.com/tpckv/tpckv/internal/monitor"
	"github.com/tpckv/tpckv/internal/redis"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/slave"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// Master is the first master's name. Any others are master2, master3 and so on,
// and the slaves are s1, s2 and so on.
const Master = "master"

// Config describes a Cluster. The zero value gives a master and three slaves
// in a temporary directory, and a free port on loopback.
type Config struct {
	Dir    string // gets a directory for each server; if empty, Close removes all
	Listen string // for the first master

	// Redis, if not empty, is where the first master serves Redis clients. The
	// others then do so on free ports.
	Redis   string
	Version string // of the program, for Redis's INFO

	// Monitor, if it has a Socket, is the first master's HTTP port until that
	// master first stops. Start takes the Socket over.
	Monitor monitor.Config

	Masters   int
	Slaves    int
	Replicas  int // by default three, or Slaves if that is less
	MinCopies int

	Security secure.Policy
	Protocol tpc.Config // its Silence is also the slaves' patience with the master
	Storage  storage.Options
	Log      *slog.Logger

	// Waiting, unless it is nil, is told why the cluster is not healthy whenever
	// AwaitHealthy has seen a new reason for a while.
	Waiting func(problem string)
}

// A Cluster is safe for concurrent use.
type Cluster struct {
	cfg       Config
	temporary bool
	addresses []string // of the masters
	names     []string // of the slaves
	redisAt   []string // the masters' Redis addresses, if they have any

	mu      sync.Mutex
	masters map[string]*master.Master // those that are up
	redis   map[string]*redis.Server
	slaves  map[string]*slave.Slave
	web     *monitor.Server
}

func masterName(i int) string {
	if i == 0 {
		return Master
	}
	return Master + strconv.Itoa(i+1)
}

// Addr returns the first master's address, which a restart keeps.
func (c *Cluster) Addr() string { return c.addresses[0] }

// Damaged is closed if the first master, which must be up, stops because its catalog
// is damaged. Close then returns the cause.
func (c *Cluster) Damaged() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.masters[Master].Damaged()
}

// Addrs returns the addresses of all masters.
func (c *Cluster) Addrs() []string { return slices.Clone(c.addresses) }

// RedisAddrs returns where the masters serve Redis clients, in the order of Addrs.
func (c *Cluster) RedisAddrs() []string { return slices.Clone(c.redisAt) }

// PageURL returns where the status page is, or "" if there is none.
func (c *Cluster) PageURL() string {
	switch socket := c.cfg.Monitor.Socket; {
	case socket == nil:
		return ""
	case c.cfg.Security.ServerTLS != nil:
		return "https://" + socket.Addr().String()
	default:
		return "http://" + socket.Addr().String()
	}
}

// Masters returns the masters' names, in the order of Addrs.
func (c *Cluster) Masters() []string {
	names := make([]string, len(c.addresses))
	for i := range names {
		names[i] = masterName(i)
	}
	return names
}

// Slaves returns the slaves' names.
func (c *Cluster) Slaves() []string { return slices.Clone(c.names) }

// Dir returns a server's data directory or, for "", the one that holds them all.
func (c *Cluster) Dir(server string) string { return filepath.Join(c.cfg.Dir, server) }

// Crash stops a server as a kill would, with no farewell and no checkpoint.
func (c *Cluster) Crash(server string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.masters[server] != nil:
		defer delete(c.masters, server)
		if server == Master {
			c.web.Close()
		}
		if port := c.redis[server]; port != nil {
			delete(c.redis, server)
			port.Cut()
			defer port.Close()
		}
		return c.masters[server].Crash()
	case c.slaves[server] != nil:
		c.slaves[server].Crash()
		delete(c.slaves, server)
		return nil
	}
	return fmt.Errorf("no server named %q is up", server)
}

// Restart starts a crashed server from its data directory. It does not wait for
// the server to be of use: AwaitHealthy does.
func (c *Cluster) Restart(server string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch i := slices.Index(c.Masters(), server); {
	case i >= 0 && c.masters[server] == nil:
		return c.startMaster(i, nil)
	case slices.Contains(c.names, server) && c.slaves[server] == nil:
		return c.startSlave(server)
	}
	return fmt.Errorf("no server named %q is down", server)
}

// AwaitHealthy waits until the master says that every partition has all its
// copies, and that nothing is in doubt.
func (c *Cluster) AwaitHealthy(ctx context.Context) error {
	// An ordinary start passes through several problems, each of them briefly.
	const worthTelling = time.Second
	var seen, told string
	var since time.Time
	for {
		problem := c.problem()
		if problem == nil {
			return nil
		}
		if problem.Error() != seen {
			seen, since = problem.Error(), time.Now()
		}
		if c.cfg.Waiting != nil && seen != told && time.Since(since) > worthTelling {
			c.cfg.Waiting(seen)
			told = seen
		}
		select {
		case <-time.After(2 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("the cluster is not healthy: %w (%w)", problem, ctx.Err())
		}
	}
}

func (c *Cluster) problem() error {
	status, err := c.status()
	if err == nil && !status.Healthy {
		return errors.New(status.Problem)
	}
	return err
}

func (c *Cluster) status() (kv.Status, error) {
	c.mu.Lock()
	up := slices.Collect(maps.Values(c.masters))
	c.mu.Unlock()
	if len(up) == 0 {
		return kv.Status{}, errors.New("every master is down")
	}
	return up[0].Status()
}

// Leader returns the name of the leading master, and waits for one a moment.
func (c *Cluster) Leader() (string, error) {
	status, err := c.status()
	if err != nil {
		return "", err
	}
	return masterName(slices.Index(c.addresses, status.Leader)), nil
}

// Close stops all servers cleanly: the masters first, so that they evict nobody.
func (c *Cluster) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.web.Close(); c.cfg.Monitor.Socket != nil {
		c.cfg.Monitor.Socket.Close() // in case it was never served
	}
	for name, port := range c.redis {
		port.Close()
		delete(c.redis, name)
	}
	var err error
	for name, m := range c.masters {
		err = errors.Join(err, m.Close())
		delete(c.masters, name)
	}
	for name, s := range c.slaves {
		err = errors.Join(err, s.Close())
		delete(c.slaves, name)
	}
	if c.temporary {
		err = errors.Join(err, os.RemoveAll(c.cfg.Dir))
	}
	return err
}
