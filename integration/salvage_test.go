package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

// salvaged runs slave salvage, which must find something wrong.
func salvaged(t *testing.T, dir string) (path string, report damageReport) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "salvaged.tpckv")
	return path, reportOf(run(t, "slave", "salvage", "--data", dir, "--output", path, "--json").Exits(1, "the backup is made"))
}

func TestSalvageGetsAllButTheDamagedValues(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "--replicas", "1")
	values := mixedValues()
	rest, lost := intact(values)
	c.store(kv.Keys, values)
	status := c.status()
	c.stopAll()
	flip(t, cells(c.slaves[0]), []byte(doomed))

	path, report := salvaged(t, c.slaves[0].Dir)
	if !slices.Equal(report.keys("damaged"), lost) || report.Uncertain != 0 {
		t.Errorf("it reports %+v; want only %q", report.Problems, lost)
	}
	if report.Cluster != status.Cluster || report.Version.Epoch() != status.Epoch || len(report.InSync) != len(status.Partitions) {
		t.Errorf("it names cluster %s, version %d and partitions %v", report.Cluster, report.Version, report.InSync)
	}
	restoredFrom(t, path).hasExactly(rest)
}

func TestTheOnlyCopyOfACutLogIsSalvaged(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "--replicas", "1")
	slave := c.slaves[0]
	old := map[string]string{}
	for i := range 100 {
		old[fmt.Sprint("key", i)] = fmt.Sprint("old ", i)
	}
	c.store(kv.Keys, old)
	c.restartWith(func() {}) // so that cell storage has the old values
	c.store(kv.Keys, map[string]string{"key7": doomed + string(randomBytes(1, 4<<10)), "new": "lost"})
	c.insist("verify").Exits(0)
	c.killAll()
	cutLogAt(t, slave.Dir, doomed)

	c.start(c.master)
	c.start(slave)
	slave.AwaitLog(`cannot open the store.*slave salvage --data `)
	await(t, "status to give the cause", func() bool { return c.insist("status").Mentions("stop it and run 'slave salvage'") })
	slave.Stop()

	path, report := salvaged(t, slave.Dir)
	if len(report.Losses) == 0 || !slices.Contains(report.keys("may be stale"), "keys key7") {
		t.Errorf("it does not say that key7 may be stale: %+v", report)
	}
	restoredFrom(t, path).hasExactly(old)

	// Once the loss is accepted, the same can still be had from the files that are set aside.
	c.start(slave)
	c.addSlave("s2")
	c.insist("accept-loss", "--yes").Exits(0)
	slave.AwaitLog(`set the damaged store aside`)
	aside := filepath.Join(slave.Dir, "damaged")
	run(t, "slave", "salvage", "--data", aside, "--output", cells(slave)).Exits(2, "inside the data directory")
	if _, again := salvaged(t, aside); !slices.Equal(again.Problems, report.Problems) {
		t.Errorf("from %s it reports %+v", aside, again)
	}
}

// cutLogAt ends the log file that holds text just before it.
func cutLogAt(t *testing.T, dir, text string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "log", "*.log"))
	must(t, err)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(t, err)
		if at := bytes.Index(data, []byte(text)); at >= 0 {
			must(t, os.Truncate(path, int64(at)))
			return
		}
	}
	t.Fatalf("the log in %s does not hold the bytes to cut off", dir)
}
