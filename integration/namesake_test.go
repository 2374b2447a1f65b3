package integration

import (
	"os"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

func TestSlavesThatStartedOnEmptyDirectoriesGetTheirNamesBack(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for name, together := range map[string]bool{"together": true, "one at a time": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := startFleet(t, 1, 3)
			f.write(100)
			each(f.slaves, (*server).Stop)

			t.Log("the volumes are not mounted yet")
			for _, s := range f.slaves {
				must(t, os.Rename(s.Dir, s.Dir+".volume"))
				s.Start()
			}
			for _, s := range f.slaves {
				f.masters[0].AwaitLog(`msg="slave replaced" slave=` + s.Name)
			}
			f.kvctl("list", "--timeout", "200ms").Exits(3).Prints()

			t.Log("the real disks return")
			if together {
				each(f.slaves, (*server).Kill)
			}
			for _, s := range f.slaves {
				s.Wipe()
				must(t, os.Rename(s.Dir+".volume", s.Dir))
				s.Start()
				if !together { // meanwhile the empty slaves that are left catch up
					f.hasAll()
				}
			}
			f.write(100)
			f.awaitStatus("three copies on three slaves", isHealthyOnThree)
			f.heals()
		})
	}
}

func isHealthyOnThree(s kv.Status) bool { return s.Healthy && len(s.Slaves) == 3 }

// startNamesake starts an empty slave under the name of another.
func (c *cluster) startNamesake(of *server) *server {
	c.t.Helper()
	s := newServer(c.t, "second "+of.Name, "slave", "--name", of.Name, "--masters", c.proxy.address())
	s.Start()
	return s
}

func TestANamesakeThatRanBesideASlaveDoesNotReplaceItDuringARestart(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	s2 := c.slaves[1]
	c.set("key", "old")
	namesake := c.startNamesake(s2)
	c.master.AwaitLog(`msg="name used twice" slave=s2`)

	s2.Stop()
	namesake.AwaitLog(`may only be restarting.*kvctl member remove`)
	c.set("key", "new")
	s2.Start()
	c.agrees()
	c.reads("key", "new")
	if strings.Contains(c.master.Logged(), "slave replaced") {
		t.Error("the namesake has replaced s2")
	}
}

// The master cannot tell this namesake from a replacement for a failed disk.
func TestASlaveTakesItsNameBackFromANamesakeThatCameDuringARestart(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	s2 := c.slaves[1]
	c.set("key", "old")
	s2.Stop()
	namesake := c.startNamesake(s2)
	c.master.AwaitLog(`msg="slave removed" slave=s2`)
	c.set("key", "new")

	s2.Start()
	s2.AwaitLog(`has replaced this one; if that is a mistake, stop the other`)
	namesake.Stop()
	c.master.AwaitLog(`msg="slave joined" slave=s2 .*it had been replaced, and is back`)
	c.awaitStatus("three copies on three slaves", isHealthyOnThree)
	c.agrees()

	// The real s2 is now the only slave to read from.
	each(except(c.slaves, s2), c.kill)
	c.hasExactly(map[string]string{"key": "new"})
}
