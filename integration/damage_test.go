package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// A damageReport is what kvctl backup --skip-damaged and slave salvage print with --json.
type damageReport struct {
	Problems           []struct{ Problem, Space, Key string }
	Missing, Uncertain int
	Cluster            string
	Version            kv.Version
	InSync             []int `json:"in_sync"`
	NotInSync          []int `json:"not_in_sync"`
	Losses             []string
}

func reportOf(r result) (report damageReport) {
	r.T.Helper()
	must(r.T, json.Unmarshal([]byte(r.Stdout), &report))
	return report
}

// keys returns those that have the problem, with their spaces.
func (r damageReport) keys(problem string) (keys []string) {
	for _, p := range r.Problems {
		if p.Problem == problem {
			keys = append(keys, p.Space+" "+p.Key)
		}
	}
	return keys
}

// doomed is in the values that a test damages, and in no others.
const doomed = "this part will be damaged"

// store writes keys in one transaction.
func (u *user) store(space kv.Space, values map[string]string) {
	u.t.Helper()
	var txn kv.Txn
	for key, value := range values {
		txn.Ops = append(txn.Ops, kv.Op{Kind: kv.OpSet, Space: space, Key: key, Value: []byte(value)})
	}
	_, err := u.client.Txn(u.t.Context(), txn)
	must(u.t, err)
}

// intact returns the values that have no doomed part, and the keys of the others.
func intact(values map[string]string) (rest map[string]string, lost []string) {
	rest = map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if strings.Contains(values[key], doomed) {
			lost = append(lost, "keys "+key)
		} else {
			rest[key] = values[key]
		}
	}
	return rest, lost
}

// mixedValues fills more than a page of a listing, and dooms values of each size.
func mixedValues() map[string]string {
	values := map[string]string{
		"empty":         "",
		"large/damaged": string(randomBytes(1, 5<<20)) + doomed + string(randomBytes(2, 1<<20)),
		"large/intact":  string(randomBytes(3, 5<<20)),
		"z\x1b[2J":      doomed,
	}
	for i := range 2500 {
		values[fmt.Sprintf("small/%04d", i)] = fmt.Sprint("value ", i)
		if i%97 == 0 || i >= 2030 && i < 2070 {
			values[fmt.Sprintf("small/%04d", i)] += doomed
		}
	}
	return values
}

// restartWith stops all servers once the slaves have every outcome, and starts
// them again after harm, which the master's cache then cannot hide.
func (c *cluster) restartWith(harm func()) {
	c.t.Helper()
	c.stopAll()
	harm()
	c.startAll()
}

func (c *cluster) stopAll() {
	c.t.Helper()
	c.insist("verify")
	c.kill(c.master)
	each(c.slaves, (*server).Stop)
}

// addSlave starts an empty slave, and waits until it has joined.
func (c *cluster) addSlave(name string) *server {
	c.t.Helper()
	s := newServer(c.t, name, "slave", "--name", name, "--masters", c.proxy.address())
	c.slaves = append(c.slaves, s)
	s.Start()
	c.awaitSlave(s, "to join", func(row kv.SlaveStatus) bool { return row.Up })
	return s
}

// restoredFrom returns a new cluster that holds a backup.
func restoredFrom(t *testing.T, path string) *cluster {
	t.Helper()
	c := startCluster(t, 1, "--replicas", "1")
	c.kvctl("restore", path).Exits(0)
	return c
}

func (u *user) hasExactly(want map[string]string) {
	u.t.Helper()
	if got := u.contents(); !maps.Equal(got, want) {
		u.t.Errorf("the cluster's %d keys differ from the %d that it should have", len(got), len(want))
	}
}

func TestABackupSkipsWhatIsDamaged(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, "--replicas", "1")
	values := mixedValues()
	rest, lost := intact(values)
	c.store(kv.Keys, values)
	c.store(kv.Files, map[string]string{"bad": doomed, "good": "intact"})
	path := filepath.Join(t.TempDir(), "rest.tpckv")
	if r := reportOf(c.kvctl("backup", "--skip-damaged", "--json", path).Exits(0)); r.Problems == nil || r.Missing != 0 {
		t.Errorf("without damage, the report is %+v", r)
	}
	must(t, os.Remove(path))
	c.restartWith(func() { flip(t, cells(c.slaves[0]), []byte(doomed)) })

	c.kvctl("backup", path).Exits(3, "no backup was made", "add --skip-damaged")
	c.kvctl("export", "small/").Exits(3, `key "small/0000" is damaged`, "set or delete the key")
	c.kvctl("verify").Exits(1, "set or delete the key", "--skip-damaged")
	c.master.AwaitLog(`msg="damage not repaired".*set or delete the key`)

	report := reportOf(c.kvctl("backup", "--skip-damaged", "--json", path).Exits(1, "can be restored"))
	if got, want := report.keys("damaged"), append(lost, "files bad"); !slices.Equal(got, want) || report.Missing != len(want) {
		t.Errorf("it lists %d keys, %q; want %q", report.Missing, got, want)
	}
	target := restoredFrom(t, path)
	target.hasExactly(rest)
	var files []string
	for e, err := range target.client.List(t.Context(), kv.Range{Space: kv.Files, Values: true}) {
		must(t, err)
		files = append(files, e.Key, string(e.Value))
	}
	if !slices.Equal(files, []string{"good", "intact"}) {
		t.Errorf("the space of files has %q", files)
	}

	piped := c.kvctl("backup", "--skip-damaged", "-").Exits(1, `damaged: key "z\x1b[2J"`, `damaged: file system key "bad"`)
	if r := c.kvctl("restore", "--check", writeFile(t, []byte(piped.Stdout))).Exits(0); !r.Mentions(fmt.Sprint(len(rest), " keys")) {
		t.Errorf("the backup from the pipe: %s", r.Stdout)
	}
}

// A slave that copies a damaged value from the only replica gets a copy that is not whole.
func TestACopyThatIsNotWholeCanBeListedSkippedAndDeleted(t *testing.T) {
	t.Parallel()
	c := startRedis(t)
	c.store(kv.Keys, map[string]string{"a": "first", "bad/key": doomed, "c": "last"})
	c.restartWith(func() { flip(t, cells(c.slaves[0]), []byte(doomed)) })
	successor := c.addSlave("s2")
	c.insist("member", "remove", "s1").Exits(0)
	c.slaves[0].Stop()
	c.slaves = c.slaves[1:]

	for e, err := range c.client.List(t.Context(), kv.Range{Prefix: "bad/"}) {
		if err != nil || e.Version != 0 {
			t.Fatalf("the copy has version %d, %v", e.Version, err)
		}
	}
	c.kvctl("list").Exits(0).Prints("a", "bad/key", "c")
	viaRedis := c.master.redis(sendingOnce)
	matched, err := viaRedis.Keys(t.Context(), "*").Result()
	must(t, err)
	scanned, _, err := viaRedis.Scan(t.Context(), 0, "*", 10).Result()
	must(t, err)
	if len(matched) != 3 || !slices.Equal(matched, scanned) {
		t.Errorf("KEYS gives %q, and SCAN %q", matched, scanned)
	}
	if err := viaRedis.Get(t.Context(), "bad/key").Err(); !hasCode(err, "ERR") || !strings.Contains(err.Error(), "set or delete the key") {
		t.Errorf("GET gives %v", err)
	}
	c.kvctl("list", "--values").Exits(3, `"bad/key" is damaged`).Prints("a\tfirst")
	path := filepath.Join(t.TempDir(), "rest.tpckv")
	c.kvctl("backup", path).Exits(3, "--skip-damaged")
	if r := reportOf(c.kvctl("backup", "--skip-damaged", "--json", path).Exits(1)); !slices.Equal(r.keys("damaged"), []string{"keys bad/key"}) {
		t.Errorf("the backup's report is %+v", r)
	}
	c.restartWith(func() {
		if _, r := salvaged(t, successor.Dir); !slices.Equal(r.keys("damaged"), []string{"keys bad/key"}) {
			t.Errorf("the report of the salvage is %+v", r)
		}
	})
	c.kvctl("del", "--prefix", "bad/").Exits(0)
	c.hasExactly(map[string]string{"a": "first", "c": "last"})
}

func TestAPageIsListedThoughEachReplicaLacksAnotherValue(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, "--replicas", "2")
	for _, s := range c.slaves {
		s.Args = append(s.Args, "--scrub-rate", "0")
	}
	c.startAll()
	neighbour := "b"
	for i := 0; tpc.PartitionOf(neighbour, tpc.MaxPartitions) != tpc.PartitionOf("a", tpc.MaxPartitions); i++ {
		neighbour = fmt.Sprint("b", i)
	}
	values := map[string]string{"a": "damaged on the first slave", neighbour: "damaged on the second slave"}
	c.store(kv.Keys, values)
	c.restartWith(func() {
		flip(t, cells(c.slaves[0]), []byte(values["a"]))
		flip(t, cells(c.slaves[1]), []byte(values[neighbour]))
	})

	// A snapshot keeps the damaged copies, whatever is repaired meanwhile.
	snapshot, err := c.client.Snapshot(t.Context())
	must(t, err)
	defer snapshot.Close()
	got := map[string]string{}
	for e, err := range snapshot.List(t.Context(), kv.Range{Values: true}) {
		must(t, err)
		got[e.Key] = string(e.Value)
	}
	if !maps.Equal(got, values) {
		t.Errorf("it lists %q", got)
	}
}

func TestDevSaysThatItsDirectoryIsDamaged(t *testing.T) {
	t.Parallel()
	dev := newServer(t, "dev", "kvctl", "dev", "--listen", "127.0.0.1:0")
	dev.Start()
	dev.AwaitLog("are ready at")
	dev.Stop()
	for _, slave := range []string{"s1", "s2", "s3"} {
		ruin(t, filepath.Join(dev.Dir, slave))
	}
	dev.Start()
	dev.AwaitLog(`cannot open the store.*next=.*slave salvage --data \S+s1 `)
	dev.AwaitLog(`kvctl: the cluster is not ready: .*is damaged.*'slave salvage'`)
}

// ruin overwrites the log of a store, which then cannot be opened.
func ruin(t *testing.T, dir string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "log", "*"))
	must(t, err)
	for _, path := range paths {
		must(t, os.WriteFile(path, randomBytes(1, 8<<10), 0o600))
	}
}
