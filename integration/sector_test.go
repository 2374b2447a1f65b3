package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

// zero overwrites a part of a file, as a bad sector may read.
func zero(t *testing.T, path string, offset, length int) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	_, err = file.WriteAt(make([]byte, length), int64(offset))
	must(t, err)
}

// zeroSummary zeroes sectors of the summary that names a key. Nothing else in
// cell storage has the key.
func zeroSummary(t *testing.T, slave *server, key string, length int) {
	t.Helper()
	at := -1
	await(t, "a summary that names "+key, func() bool {
		image, err := os.ReadFile(cells(slave))
		must(t, err)
		at = bytes.LastIndex(image, []byte(key))
		return at >= 0
	})
	zero(t, cells(slave), at/512*512, length)
}

func logFiles(t *testing.T, slave *server) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(slave.Dir, "log", "*.log"))
	must(t, err)
	return paths
}

func manyKey(i int) string { return fmt.Sprintf("%s%06d", writtenPrefix, i) }

// loadMany writes keys with values of 100 bytes, a thousand at a time.
func (f *fleet) loadMany(keys int) {
	for first := 0; first < keys; first += 1000 {
		var txn kv.Txn
		for i := first; i < first+1000; i++ {
			f.written[manyKey(i)] = fmt.Sprintf("%0100d", i)
			txn.Ops = append(txn.Ops, kv.Set(manyKey(i), []byte(f.written[manyKey(i)])))
		}
		await(f.t, "a write", func() bool { return failure(f.client.Txn(f.t.Context(), txn)) == nil })
	}
	f.insist("verify").Exits(0) // by now each slave has the outcomes
}

func TestSlavesWithDamagedSummariesHealAfterRestartingAtOnce(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	f := startFleet(t, 1, 3)
	f.loadMany(60_000)
	for i, s := range f.slaves {
		zeroSummary(t, s, manyKey(5000+15_000*i), 512)
	}
	each(f.slaves, (*server).Stop)
	for _, s := range f.slaves {
		run(t, "slave", "fsck", "--data", s.Dir).Exits(1)
	}
	each(f.slaves, (*server).Start)
	for _, s := range f.slaves {
		s.AwaitLog(`msg="repaired damage.* reason="a summary`)
	}
	f.heals()
	f.holdsAllOnDisk(f.slaves[0])
}

// Parity cannot restore so much, but a running slave has the names in memory.
func TestVerifyFindsAndRewritesDamageOutsideValues(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	f := startFleet(t, 1, 3)
	f.loadMany(30_000)
	for _, s := range f.slaves {
		s.Stop()
		s.Args = append(s.Args, "--scrub-rate", "0")
		s.Start()
	}
	f.awaitHealth()
	zeroSummary(t, f.slaves[0], manyKey(5000), 100<<10)
	zero(t, cells(f.slaves[1]), 0, 20<<10) // the superblock and a checkpoint
	zero(t, slices.Max(logFiles(t, f.slaves[2])), 0, 100<<10)
	zero(t, filepath.Join(f.slaves[2].Dir, "identity"), 0, 8)

	r := f.insist("verify").Exits(1)
	for _, want := range []string{"slave s1: ", "a summary", "slave s2: ", "superblock", "checkpoint", "slave s3: ", ".log", "identity"} {
		if !r.Mentions(want) {
			t.Errorf("verify does not mention %q:\n%s", want, r.Stdout)
		}
	}
	killing(f.servers()...)()
	f.heals()
	for _, s := range f.slaves {
		if strings.Contains(s.Logged(), "damaged store aside") {
			t.Errorf("%s has started afresh", s.Name)
		}
		f.holdsAllOnDisk(s)
	}
}

func TestKilledSlavesWithDamagedLogsHeal(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	f := startFleet(t, 1, 3)
	f.loadMany(20_000)
	for i, s := range f.slaves {
		// The parity covers the file that follows only once it has covered this one.
		paths := logFiles(t, s)
		await(t, "the parity", func() bool { return failure(os.Stat(strings.TrimSuffix(paths[2], "log")+"parity")) == nil })
		s.Kill()
		zero(t, paths[1], (i+1)*(200<<10), 4096)
	}
	killing(f.masters...)()
	each(f.slaves, (*server).Start)
	f.heals()
	f.holdsAllOnDisk(f.slaves[2])
}

func TestALoneSlaveOpensWithDamageThatItsCheckpointsHavePassed(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 1, 1, "--replicas", "1")
	f.loadMany(1000)
	lone := f.slaves[0]
	lone.Stop()
	flip(t, slices.Max(logFiles(t, lone)), []byte(f.written[manyKey(500)]))
	zero(t, slices.Max(logFiles(t, lone)), 32<<10, 32<<10) // more than parity restores
	zero(t, cells(lone), 0, 4096)
	lone.Start()
	f.write(100)
	f.heals()
	f.holdsAllOnDisk(lone)
}

func TestALogThatIsCutShortIsReported(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 1, 1, "--replicas", "1")
	for i := range 5 {
		f.set(manyKey(i), fmt.Sprint("value ", i))
	}
	each(f.servers(), (*server).Kill)
	lone := f.slaves[0]
	path := slices.Max(logFiles(t, lone))
	contents, err := os.ReadFile(path)
	must(t, err)
	must(t, os.Truncate(path, int64(bytes.Index(contents, []byte(manyKey(3))))))

	if r := run(t, "slave", "fsck", "--data", lone.Dir).Exits(1, "slave salvage"); !strings.Contains(r.Stdout, path) {
		t.Errorf("fsck says:\n%s", r.Stdout)
	}
	each(f.servers(), (*server).Start)
	lone.AwaitLog(`msg="cannot open the store.*\.log is damaged.*salvage`)
	f.kvctl("get", manyKey(4), "--timeout", "500ms").Exits(3)
}
