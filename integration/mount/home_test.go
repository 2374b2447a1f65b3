//go:build linux

package mount

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/integration/internal/programs"
	"github.com/tpckv/tpckv/kv"
)

// A home is where file systems are kept.
type home interface {
	// prepare returns the program that would serve a new file system on dir.
	prepare(t testing.TB, dir string, flags ...string) *programs.Server

	// apart returns a home of the same kind, with a store of smallCapacity that
	// no other test uses.
	apart(t testing.TB) home
}

const smallCapacity = 32 << 20

var smallFlags = []string{"--capacity", fmt.Sprint(smallCapacity>>20, "MiB")}

// local gives each file system a store of its own.
type local struct{ flags []string }

func (l local) prepare(t testing.TB, dir string, flags ...string) *programs.Server {
	data := t.TempDir()
	s := programs.NewStateless(t, "the mount", "slave", slices.Concat([]string{"mount", "--data", data}, l.flags, flags, []string{dir})...)
	s.Dir = data
	return s
}

func (local) apart(testing.TB) home { return local{smallFlags} }

// A plainDirectory has no program, so it skips the tests that are about one.
type plainDirectory struct{}

func (plainDirectory) prepare(t testing.TB, _ string, flags ...string) *programs.Server {
	if len(flags) > 0 && !slices.Equal(flags, []string{"--allow-other"}) {
		t.Skip("a plain directory takes no flags")
	}
	return nil
}

func (plainDirectory) apart(t testing.TB) home {
	t.Skip("a plain directory has no store")
	return nil
}

// A cluster keeps each file system under the name of its first mountpoint.
type cluster struct {
	addresses       []string // of the masters
	masters, slaves []*programs.Server
	client          *client.Client
}

func startCluster(t testing.TB, masters, slaves int, slaveFlags ...string) *cluster {
	t.Helper()
	c := &cluster{}
	// Many tests share the machine, and none can spare a slave that has only been
	// kept waiting for a processor.
	flags := []string{"--slaves", fmt.Sprint(slaves), "--replicas", fmt.Sprint(slaves), "--silence", "5s", "--slow-after", "0"}
	listen := []string{"127.0.0.1:0"}
	if masters > 1 {
		listen = freeAddresses(t, masters)
		flags = append(flags, "--peers", strings.Join(listen, ","))
	}
	for i, address := range listen {
		m := programs.NewServer(t, fmt.Sprint("m", i+1), "master", slices.Concat(flags, []string{"--listen", address})...)
		m.Start()
		c.masters, c.addresses = append(c.masters, m), append(c.addresses, m.AwaitLog(`msg=listening address=(\S+) `))
	}
	for i := range slaves {
		name := fmt.Sprint("s", i+1)
		s := programs.NewServer(t, name, "slave", slices.Concat(c.flags(), slaveFlags, []string{"--name", name})...)
		s.Start()
		c.slaves = append(c.slaves, s)
	}
	var err error
	c.client, err = client.New(client.Options{Masters: c.addresses, Timeout: programs.LongWait})
	must(t, err)
	t.Cleanup(func() { c.client.Close() })
	c.awaitHealth(t)
	return c
}

func freeAddresses(t testing.TB, n int) (addresses []string) {
	for range n {
		addresses = append(addresses, programs.ReserveAddress(t))
	}
	return addresses
}

func (c *cluster) flags() []string { return []string{"--masters", strings.Join(c.addresses, ",")} }

func (c *cluster) prepare(t testing.TB, dir string, flags ...string) *programs.Server {
	return programs.NewStateless(t, "the mount", "kvctl", c.mountArgs(filepath.Base(dir), dir, flags...)...)
}

func (c *cluster) mountArgs(name, dir string, flags ...string) []string {
	return slices.Concat(c.flags(), []string{"mount", "--name", name}, flags, []string{dir})
}

func (*cluster) apart(t testing.TB) home { return startCluster(t, 1, 1, smallFlags...) }

func (c *cluster) awaitStatus(t testing.TB, what string, done func(kv.Status) bool) (status kv.Status) {
	t.Helper()
	await(t, what, func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), client.DefaultTimeout)
		defer cancel()
		var err error
		status, err = c.client.Status(ctx)
		return err == nil && done(status)
	})
	return status
}

func (c *cluster) awaitHealth(t testing.TB) {
	t.Helper()
	c.awaitStatus(t, "a healthy cluster", func(s kv.Status) bool { return s.Healthy })
}

func (c *cluster) leader(t testing.TB) *programs.Server {
	t.Helper()
	status := c.awaitStatus(t, "a leader", func(s kv.Status) bool { return slices.Contains(c.addresses, s.Leader) })
	return c.masters[slices.Index(c.addresses, status.Leader)]
}

// dataDir returns a directory to which a mount's commits go.
func dataDir(on home, m *mount) (dir string) {
	if c, ok := on.(*cluster); ok {
		dir = c.slaves[0].Dir
	}
	return cmp.Or(dir, m.server.Dir)
}
