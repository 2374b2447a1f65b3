package integration

import (
	"testing"
	"time"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/kv"
)

func TestAnyMasterTakesAnyRequest(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 3, 3)
	f.awaitMasters(f.masters...)
	for i, m := range f.masters {
		f.through(m).set("key", m.Name)
		f.through(f.masters[(i+1)%3]).reads("key", m.Name)
	}

	// It does so even if the client cannot reach the leader.
	leader := f.leader()
	f.net.cut(leader, nil)
	u := f.through(except(f.masters, leader)[0])
	u.set("key", "forwarded")
	u.reads("key", "forwarded")
}

func TestFiveMastersOutliveTwoAndNotThree(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	f := startFleet(t, 5, 3)
	var dead []*server
	for range 2 {
		dead = append(dead, f.leader(dead...))
		dead[len(dead)-1].Kill()
		f.write(100)
	}
	f.set("key", "cached")
	f.reads("key", "cached")

	// The leader lives, and has its slaves and its cache, but no majority.
	leader := f.leader(dead...)
	dead = append(dead, except(f.masters, append(dead, leader)...)[0])
	dead[2].Kill()
	f.through(leader).kvctl("get", "key", "--timeout", "1s").Exits(3)

	dead[0].Start()
	f.write(100)
	f.heals()
}

// connectForGood returns a client that stays with a master, however long that
// is silent.
func connectForGood(t *testing.T, master string) *client.Client {
	c, err := client.New(client.Options{Masters: []string{master}, Timeout: longWait, Silence: longWait})
	must(t, err)
	t.Cleanup(func() { c.Close() })
	must(t, c.Wait(t.Context(), client.Writable))
	return c
}

func TestAPausedLeaderWakesToItsSuccessor(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 3, 3)
	f.set("counter", "1")
	old := f.leader()
	loyal, rest := f.through(old), f.through(except(f.masters, old)...)
	loyal.reads("counter", "1") // which is now in its cache

	reader, writer := connectForGood(t, old.address), connectForGood(t, old.address)
	old.Freeze()
	rest.set("counter", "10")
	read, written := make(chan string, 1), make(chan error, 1)
	go func() {
		entry, _ := reader.Get(t.Context(), "counter") // a failure is no stale read
		read <- string(entry.Value)
	}()
	go func() {
		_, err := writer.Incr(t.Context(), "counter", 1)
		written <- err
	}()
	rest.reads("counter", "10") // meanwhile, both requests reach the old leader's socket
	old.Thaw()

	if got := <-read; got != "" && got != "10" && got != "11" {
		t.Errorf("the old leader read %q", got)
	}
	code := kv.CodeOf(<-written)
	f.heals()
	switch got := loyal.insist("get", "counter").Exits(0).Stdout; {
	case got == "11" && (code == kv.OK || code == kv.Unknown):
	case got == "10" && code != kv.OK:
	default:
		t.Errorf("the answer to an increment of 10 was %q, and the key holds %s", code, got)
	}
}

// incrUnanswered runs kvctl incr, and returns once that is committed. kvctl is
// still waiting for the reply, until the network heals.
func (f *fleet) incrUnanswered(key string, flags ...string) <-chan result {
	f.t.Helper()
	f.net.loseReply(key)
	ended := make(chan result, 1)
	go func() { ended <- f.kvctl(append([]string{"incr", key, "--timeout", "50s"}, flags...)...) }()
	await(f.t, "the increment", func() bool { return len(f.list("")) > 0 })
	return ended
}

func TestALostReplyIsUnknownAndNotTriedAgain(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 1, 3)
	ended := f.incrUnanswered("counter")
	f.net.heal()
	(<-ended).Exits(4, "may or may not")
	f.reads("counter", "1")
}

func TestARequestIDOutlivesTheLeader(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 3, 3)
	ended := f.incrUnanswered("counter", "--request-id", "once")
	f.leader().Kill()
	f.net.heal()
	(<-ended).Exits(0, "already committed") // it has tried again by itself

	f.insist("incr", "counter", "--request-id", "once").Exits(0, "already committed")
	f.insist("incr", "other", "--request-id", "once").Exits(2, "another transaction")
	f.reads("counter", "1")
}

func TestALeaderThatNoSlaveReachesHandsOver(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	f := startFleet(t, 3, 3)
	f.write(10)
	f.net.cut(f.leader(), f.slaves...)
	f.insist("set", "key", "value").Exits(0, "")
	f.hasAll()
}

func TestReadsOutliveTheLeaderAndTwoReplicas(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	f := startFleet(t, 3, 3)
	f.write(100)
	f.heals()
	leader := f.leader()
	mend := killing(leader, f.slaves[0], f.slaves[1])
	f.hasAll()
	f.through(except(f.masters, leader)...).kvctl("set", "key", "value").Exits(3, "too few copies")
	mend()
	f.heals()
}

func TestTheElectionTimeoutSetsTheWaitForASilentLeader(t *testing.T) {
	t.Parallel()
	const timeout = 2 * time.Second
	f := newFleet(t, nil, 3)
	f.form(f.masters, 1, "--replicas", "1", "--election-timeout", timeout.String())
	f.awaitMasters(f.masters...)
	frozen := f.leader()
	began := time.Now()
	frozen.Freeze()
	successor := f.leader(frozen)
	// The leader was last heard a little before it froze.
	if waited := time.Since(began); waited < timeout*2/3 {
		t.Errorf("another master led after %v", waited)
	}
	frozen.Thaw()
	f.awaitMasters(f.masters...)
	successor.Stop()
	f.set("key", "value")
}
