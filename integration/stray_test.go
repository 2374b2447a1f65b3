package integration

import (
	"slices"
	"testing"
)

// wipeAndForgetPeers leaves m stopped, and makes it a lone master from its next start.
func wipeAndForgetPeers(m *server) {
	m.Wipe()
	at := slices.Index(m.Args, "--peers")
	m.Args = slices.Delete(m.Args, at, at+2)
}

// strayFirst returns a new user who lists every master, and tries stray first.
func (f *fleet) strayFirst(stray *server) *user {
	return f.through(slices.Concat([]*server{stray}, except(f.masters, stray))...)
}

func TestAMasterStartedAnewWithoutPeersCapturesNobody(t *testing.T) {
	t.Parallel()
	f := newFleet(t, nil, 3)
	f.form(f.masters, 1, "--replicas", "1")
	f.awaitMasters(f.masters...)
	f.write(10)
	cluster, stray := f.status().Cluster, f.leader()

	// An empty slave would complete the stray's cluster. It calls before the other
	// masters have noticed that their leader is gone.
	wipeAndForgetPeers(stray)
	empty := f.addSlave()
	empty.Start()
	stray.Start()
	stray.AwaitLog("msg=leading")

	u := f.strayFirst(stray)
	if status, err := u.client.Status(t.Context()); err != nil || status.Cluster != cluster {
		t.Fatalf("the client is on cluster %q, and not on %s: %v", status.Cluster, cluster, err)
	}
	u.set("key", "value")
	f.through(except(f.masters, stray)...).reads("key", "value")
	f.awaitSlave(empty, "to be in sync", isInSync)

	stray.AwaitLog(`level=ERROR .*cluster ` + cluster + `.*--peers`)
	f.through(stray).kvctl("status", "--timeout", "500ms").Exits(3, cluster, "--peers")
	f.heals()
}

// Neither cluster calls the other's address, so only the client can see the mistake.
func TestAClientThatListsMastersOfTwoClustersUsesNeither(t *testing.T) {
	t.Parallel()
	ours, theirs := newFleet(t, nil, 1), newFleet(t, nil, 1)
	ours.form(ours.masters, 1, "--replicas", "1")
	theirs.form(theirs.masters, 1, "--replicas", "1")
	both := ours.through(theirs.masters[0], ours.masters[0])
	both.kvctl("set", "key", "value").Exits(3, ours.status().Cluster, theirs.status().Cluster)
	for _, f := range []*fleet{ours, theirs} {
		f.insist("get", "key").Exits(1)
	}
}
