package integration

import (
	"fmt"
	"testing"
)

// A cluster is one master behind a proxy, and slaves named s1, s2 and so on.
type cluster struct {
	user   // whose address is the master's own, and changes when that restarts
	master *server
	slaves []*server
	proxy  *proxy // leads to the master wherever it is
}

// newCluster starts none of its servers.
func newCluster(t *testing.T, slaves int, masterFlags ...string) *cluster {
	c := &cluster{user: user{t: t}, proxy: newProxy(t)}
	// Many clusters share the machine, and these tests cannot spare a slave that
	// has only been kept waiting for a processor.
	masterFlags = append(masterFlags, "--silence", "5s", "--slow-after", "0", "--listen", "127.0.0.1:0", "--slaves", fmt.Sprint(slaves))
	c.master = newServer(t, "master", "master", masterFlags...)
	for i := range slaves {
		name := fmt.Sprint("s", i+1)
		c.slaves = append(c.slaves, newServer(t, name, "slave", "--name", name, "--masters", c.proxy.address()))
	}
	c.client = connect(t, c.proxy.address())
	return c
}

func startCluster(t *testing.T, slaves int, masterFlags ...string) *cluster {
	t.Helper()
	c := newCluster(t, slaves, masterFlags...)
	c.startAll()
	return c
}

func (c *cluster) servers() []*server { return append([]*server{c.master}, c.slaves...) }

func (c *cluster) start(s *server) {
	c.t.Helper()
	s.Start()
	if s == c.master {
		c.address = s.AwaitLog(`msg=listening address=(\S+) `)
		c.proxy.leadTo(c.address)
	}
}

func (c *cluster) kill(s *server) {
	if s == c.master {
		c.proxy.leadTo("") // its port may be given to anyone
	}
	s.Kill()
}

func (c *cluster) startAll() {
	c.t.Helper()
	for _, s := range c.servers() {
		c.start(s)
	}
	c.awaitHealth()
}

func (c *cluster) killAll() {
	for _, s := range c.servers() {
		c.kill(s)
	}
}
