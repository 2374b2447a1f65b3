package integration

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tpckv/tpckv/integration/internal/programs"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// The tests in this file have failures that overlap, each of which is harmless alone.

// withhold delivers no frame that matches, and no later frame in the same
// direction of that session. It counts the matches. release cuts those sessions.
func (p *proxy) withhold(matches func(passage) bool) (count *atomic.Int32, release func()) {
	count = new(atomic.Int32)
	released, cancel := context.WithCancel(p.t.Context())
	p.intercept(func(f passage) {
		if !matches(f) {
			f.deliver()
			return
		}
		count.Add(1)
		<-released.Done()
		f.cut()
	})
	return count, func() {
		p.intercept(nil)
		cancel()
	}
}

// commitAndCrash has a write acknowledged. It then kills the master, and the
// given slaves, before any slave hears the outcome.
func (c *cluster) commitAndCrash(values map[string]string, slaves ...*server) {
	c.t.Helper()
	c.insist("verify").Exits(0) // by now each slave has the earlier outcomes
	_, release := c.proxy.withhold(carries[*tpc.Outcome])
	c.store(kv.Keys, values)
	c.kill(c.master)
	each(slaves, c.kill)
	release()
}

// crashDuringVotes runs a kvctl command that writes. It withholds the frames that
// match until there are n, and then kills the victims.
func (c *cluster) crashDuringVotes(n int32, held func(passage) bool, victims []*server, args ...string) result {
	c.t.Helper()
	count, release := c.proxy.withhold(held)
	ended := make(chan result, 1)
	go func() { ended <- c.kvctl(append(args, "--timeout", "50s")...) }()
	await(c.t, "the votes", func() bool { return count.Load() >= n })
	each(victims, (*server).Freeze) // so that none hears of another's death
	each(victims, c.kill)
	release()
	return <-ended
}

// keyOn returns a key with this prefix whose replicas are exactly these slaves.
func (u *user) keyOn(prefix string, slaves ...string) string {
	u.t.Helper()
	partitions := u.status().Partitions
	for i := range 10_000 {
		key := fmt.Sprint(prefix, i)
		replicas := partitions[tpc.PartitionOf(key, len(partitions))].InSync
		if slices.Equal(slices.Sorted(slices.Values(replicas)), slaves) {
			return key
		}
	}
	u.t.Fatalf("no partition is on exactly %q", slaves)
	return ""
}

// snapshot copies a slave's files while the cluster is idle. restore puts them back.
func (c *cluster) snapshot(slave *server) (restore func()) {
	c.t.Helper()
	c.insist("verify").Exits(0)
	slave.Stop()
	c.awaitSlave(slave, "to be down", isDown)
	restore = slave.Save()
	slave.Start()
	c.awaitHealth()
	return restore
}

// agrees wants every copy to come back, and the copies to agree.
func (u *user) agrees() {
	u.t.Helper()
	u.awaitHealth()
	u.insist("verify").Exits(0)
}

func TestAWriteOutlivesTheMasterAndOneSlavesLastRecord(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	s1 := c.slaves[0]
	c.set("key", "old")
	loseLastRecord := c.snapshot(s1)
	c.commitAndCrash(map[string]string{"key": "new"}, s1)
	loseLastRecord()

	c.start(s1)
	c.start(c.master)
	c.agrees()
	c.reads("key", "new")
}

// damageLastRecord flips a bit in the log record that holds text. It also removes
// the log's parity, which a power cut can keep from reaching the disk.
func damageLastRecord(t *testing.T, slave *server, text string) {
	t.Helper()
	parity, err := filepath.Glob(filepath.Join(slave.Dir, "log", "*.parity"))
	must(t, err)
	for _, path := range parity {
		must(t, os.Remove(path))
	}
	flip(t, slices.Max(logFiles(t, slave)), []byte(text))
}

// returnInTwoSteps restarts a cluster of four that has a batch in doubt. s1 and s2
// take a later write. Only the master after that one hears from s3 and s4.
func (c *cluster) returnInTwoSteps(laterKey string) {
	c.t.Helper()
	each(c.slaves[:2], c.start)
	c.start(c.master)
	c.insist("set", laterKey, "later").Exits(0) // a request id could fall in a partition that takes no writes
	if status := c.status(); status.InDoubt != 1 {
		c.t.Fatalf("%d transactions are in doubt; want 1", status.InDoubt)
	}
	c.kill(c.master)
	each(c.slaves[2:], c.start)
	c.start(c.master)
	c.agrees()
	c.reads(laterKey, "later")
}

func TestASlaveStaysUnsureOfACutLogThroughLaterWrites(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 4)
	left, right, later := c.keyOn("left", "s1", "s2", "s3"), c.keyOn("right", "s2", "s3", "s4"), c.keyOn("later", "s1", "s2", "s4")
	c.commitAndCrash(map[string]string{left: doomed, right: "new"}, c.slaves...)
	damageLastRecord(t, c.slaves[0], doomed)

	c.returnInTwoSteps(later)
	c.reads(left, doomed)
	c.reads(right, "new")
}

// After the later write, s1 could pass for a slave that has had the batch's outcome
// and forgotten it. The holders would then be evicted for losing that outcome.
func TestABatchThatOneSlaveNeverGotEvictsNoHolder(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 4)
	left, right, later := c.keyOn("left", "s1", "s2", "s3"), c.keyOn("right", "s2", "s3", "s4"), c.keyOn("later", "s1", "s2", "s4")
	held := func(f passage) bool { return voting.is(f) || f.slave == "s1" && carries[*tpc.VoteRequest](f) }
	txn := writeFile(t, fmt.Appendf(nil, "set %s new\nset %s new\n", left, right))
	c.crashDuringVotes(4, held, c.servers(), "txn", txn).Exits(4)

	c.returnInTwoSteps(later)
	if strings.Contains(c.master.Logged(), "lost an outcome") {
		t.Error("a sound replica was evicted")
	}
	if all := c.contents(); all[left] != all[right] {
		t.Errorf("the transaction is half applied: %q", all)
	}
}

func TestCatchUpKeepsAValueThatIsDamagedOnItsSource(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	s1, s2, s3 := c.slaves[0], c.slaves[1], c.slaves[2]
	values := map[string]string{
		"small":  doomed,
		"large":  string(randomBytes(1, 2<<20)) + doomed, // the copy begins before it meets the damage
		"intact": "on all",
	}
	c.store(kv.Keys, values)
	c.insist("verify").Exits(0)
	s3.Stop()
	values["missed"] = "by s3"
	c.set("missed", values["missed"])
	c.awaitSlave(s3, "to be evicted", isEvicted)

	c.kill(c.master)
	s1.Stop()
	flip(t, cells(s1), []byte(doomed))
	s2.Wipe()
	each([]*server{s1, s2, c.master}, c.start)
	c.awaitStatus("the new s2 to have every partition", func(s kv.Status) bool { return s.Writable })
	c.kvctl("get", "small").Exits(3, "damaged")

	c.start(s3)
	c.awaitHealth()
	await(t, "the repairs", func() bool { return c.insist("verify").Code == 0 })
	c.hasExactly(values)
}

// Each of three machines has a master and a slave.
func TestTwoMachinesGoOnThoughOneIsBehindAndABatchIsInDoubt(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	f := newFleet(t, nil, 3)
	f.form(f.masters, 3, "--silence", "5s", "--slow-after", "0")
	f.awaitStatus("the newest feature level", func(s kv.Status) bool { return s.Level == int(tpc.NewestLevel) })
	slaveBeside := func(m *server) *server { return f.slaves[slices.Index(f.masters, m)] }

	behind := except(f.masters, f.leader())[0]
	behind.Kill()
	slaveBeside(behind).Kill()
	f.write(100)
	f.awaitSlave(slaveBeside(behind), "to be evicted", isEvicted)

	t.Log("the leader's machine dies when only the third has voted")
	leader := f.leader(behind)
	third := except(f.masters, behind, leader)[0]
	slaveBeside(leader).Freeze()
	ended := make(chan result, 1)
	go func() { ended <- f.through(leader).kvctl("set", "doubtful", "value", "--timeout", "50s") }()
	await(t, "the vote", func() bool { return run(t, "slave", "log", "--data", slaveBeside(third).Dir).Mentions("doubtful") })
	leader.Kill()
	slaveBeside(leader).Kill()
	(<-ended).Exits(4)

	behind.Start()
	f.awaitStatus("the doubt to show", func(s kv.Status) bool { return s.InDoubt == 1 })
	slaveBeside(behind).Start()
	f.write(100)
	f.hasAll()
	f.reads("doubtful", "value")

	t.Log("the dead machine returns without its vote")
	leader.Start()
	slaveBeside(leader).Start()
	f.heals()
	f.reads("doubtful", "value")
}

// rebuild replaces the master's directory with a catalog from the slaves, which
// must be running, and starts the master.
func (c *cluster) rebuild() {
	c.t.Helper()
	c.master.Wipe()
	address := programs.ReserveAddress(c.t)
	c.proxy.leadTo(address)
	c.master.RunInstead("rebuild", "--data", c.master.Dir, "--listen", address)
	c.start(c.master)
}

// All three slaves have voted yes, so only the verdict says that the batch is void.
func TestAWriteIsRefusedOnlyIfARebuildWouldRefuseItToo(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for _, test := range []struct {
		name    string
		killed  int
		exit    int
		message string
		value   string // after the rebuild
	}{
		{"no slave has the verdict", 3, 4, "no slave has recorded that the transaction was aborted", "new"},
		{"one slave has the verdict", 2, 3, "too few copies", "old"},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, 3)
			c.set("key", "old")
			victims := c.slaves[:test.killed]
			held := func(f passage) bool {
				return voting.is(f) && slices.ContainsFunc(victims, func(s *server) bool { return s.Name == f.slave })
			}
			c.crashDuringVotes(int32(test.killed), held, victims, "set", "key", "new").Exits(test.exit, test.message)

			c.kill(c.master)
			each(victims, c.start)
			c.rebuild()
			c.agrees()
			c.reads("key", test.value)
		})
	}
}

func TestARepeatIsRecognizedWhileTwoSlavesAreDown(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	c.insist("incr", "counter", "--request-id", "once").Exits(0)
	for _, s := range c.slaves[:2] {
		s.Kill()
		c.awaitSlave(s, "to be down", isDown)
	}
	c.kvctl("incr", "counter", "--request-id", "once").Exits(0, "already committed")
	c.kvctl("incr", "counter", "--request-id", "unused").Exits(3, "too few copies")
	c.reads("counter", "1")

	t.Log("with no replica to ask, the refusal says that it speaks only for this call")
	c.killAll()
	c.start(c.master)
	c.kvctl("incr", "counter", "--request-id", "once").Exits(3, "an earlier one with the same --request-id may have")
}
