package integration

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

// setVersion sets a key, and returns the version that it gets.
func (u *user) setVersion(key, value string) kv.Version {
	u.t.Helper()
	u.set(key, value)
	e, err := u.client.Stat(u.t.Context(), key)
	must(u.t, err)
	return e.Version
}

// refusesVersion wants a version from elsewhere to pass no condition on key, and to
// resume no watch.
func (u *user) refusesVersion(key string, foreign kv.Version) {
	u.t.Helper()
	u.kvctl("set", key, "overwritten", "--if-version", fmt.Sprint(foreign)).Exits(1)
	watch := u.kvctl("watch", "--from", fmt.Sprint(foreign), "--count", "1")
	if !watch.Mentions("is in the future") && !watch.Mentions("no longer kept") {
		u.t.Errorf("a watch from version %d gave %+v", foreign, watch)
	}
}

func TestTwoRestoresOfOneBackupShareNoVersion(t *testing.T) {
	t.Parallel()
	source := startCluster(t, 1, "--replicas", "1")
	if version := source.setVersion("k", "old"); version.Sequence() > 100 {
		t.Errorf("a new cluster begins with version %d", version)
	}
	backup, salvaged := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "salvaged")
	source.kvctl("backup", backup).Exits(0)
	source.slaves[0].Stop()
	run(t, "slave", "salvage", "--data", source.slaves[0].Dir, "--output", salvaged).Exits(0)
	source.kill(source.master)

	first, second := startCluster(t, 1, "--replicas", "1"), startCluster(t, 1, "--replicas", "1")
	first.kvctl("restore", backup).Exits(0)
	second.kvctl("restore", backup).Exits(0)
	held := first.setVersion("k", "first")
	if version := second.setVersion("k", "second"); version.Epoch() != 1002 || held.Epoch() != 1002 {
		t.Errorf("restores of epoch 1 give the versions %d and %d", held, version)
	}
	second.refusesVersion("k", held)

	t.Log("nor does what was salvaged of the same data")
	third := startCluster(t, 1, "--replicas", "1")
	third.kvctl("restore", salvaged).Exits(0, "fencing tokens", "--above")
	third.set("k", "third")
	third.refusesVersion("k", held)

	t.Log("nor do their later epochs")
	for _, c := range []*cluster{first, second} {
		c.kill(c.master)
		c.start(c.master)
	}
	held = first.setVersion("k", "first")
	second.set("k", "second")
	second.refusesVersion("k", held)
}

func TestTwoRebuildsFromOneDiskShareNoVersion(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 1, 1, "--replicas", "1")
	master, slave := f.masters[0], f.slaves[0]
	f.set("k", "old")
	each(f.servers(), (*server).Kill)
	rollBack := slave.Save()

	slave.Start()
	f.rebuild(master)
	held := f.setVersion("k", "first")
	each(f.servers(), (*server).Kill)

	rollBack()
	slave.Start()
	f.rebuild(master)
	if version := f.setVersion("k", "second"); version.Epoch() != held.Epoch() {
		t.Errorf("the rebuilds give the versions %d and %d, of different epochs", held, version)
	}
	f.refusesVersion("k", held)
}

func TestAWarningComesBeforeVersionsOutgrowJSON(t *testing.T) {
	t.Parallel()
	const warning = "2^53"
	c := startCluster(t, 1, "--replicas", "1")
	path := filepath.Join(t.TempDir(), "empty")
	c.kvctl("backup", path).Exits(0)
	if c.kvctl("status").Exits(0).Mentions(warning) || c.kvctl("restore", "--check", path).Exits(0).Mentions(warning) {
		t.Error("a new cluster is warned")
	}

	above := fmt.Sprint(kv.MakeVersion(8500, 0))
	c.kvctl("restore", "--check", path, "--above", above).Exits(0, "will exceed "+warning)
	if c.kvctl("restore", path, "--above", above).Exits(0, "will exceed "+warning).Mentions("fencing") {
		t.Error("a restore with --above advises it")
	}
	c.master.AwaitLog(`level=WARN msg="versions are large" .*2\^53`)
	c.kvctl("status").Exits(0, "will exceed "+warning)
	c.kvctl("status", "--json").Exits(0, "will exceed "+warning)

	c.kvctl("backup", path).Exits(0)
	c.kvctl("restore", path).Exits(0, "versions exceed "+warning)
}
