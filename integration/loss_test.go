package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// A lossReport is what kvctl accept-loss prints with --json.
type lossReport struct {
	Partitions []int
	Slaves     []string
	Accepted   int
	Choices    []kv.LossChoice
}

// previewLoss runs accept-loss without --yes, until it can choose. The slaves that
// should be considered must be up.
func (u *user) previewLoss() (report lossReport) {
	u.t.Helper()
	await(u.t, "a choice of copies", func() bool {
		r := u.insist("accept-loss", "--json").Exits(2, "nothing was changed")
		must(u.t, json.Unmarshal([]byte(r.Stdout), &report))
		return len(report.Choices) > 0
	})
	return report
}

// chooses wants every partition to go on from one slave's copy, which is complete
// up to this version.
func (r lossReport) chooses(t *testing.T, slave string, through kv.Version) {
	t.Helper()
	var partitions []int
	for _, choice := range r.Choices {
		partitions = append(partitions, choice.Partitions...)
		if choice.Chosen.Slave != slave || choice.Chosen.Through != through {
			t.Errorf("it would choose %+v; want %s, through version %d", choice.Chosen, slave, through)
		}
	}
	slices.Sort(partitions)
	if len(r.Partitions) != tpc.MaxPartitions || !slices.Equal(partitions, r.Partitions) || r.Accepted != 0 {
		t.Errorf("the preview is %+v", r)
	}
}

func isUp(s kv.SlaveStatus) bool { return s.Up }

// inEveryPartition returns enough keys to put several in each partition.
func inEveryPartition() map[string]string {
	values := map[string]string{}
	for i := range 1000 {
		values[fmt.Sprint("key", i)] = fmt.Sprint("value ", i)
	}
	return values
}

// leaveOneWriteBehind stops a slave, and has it evicted by a write that sets "last".
func (c *cluster) leaveOneWriteBehind(slave *server) {
	c.t.Helper()
	c.insist("verify").Exits(0) // by now the slave has the earlier outcomes
	slave.Stop()
	c.set("last", "missed by "+slave.Name)
	c.awaitSlave(slave, "to be evicted", isEvicted)
}

// halfFill starts an empty slave, and kills its only source when it has half the
// keys of a partition.
func (c *cluster) halfFill(empty, source *server) {
	c.t.Helper()
	halved := map[tpc.QueryID]bool{}
	storedHalf := func(f passage) bool {
		if f.slave != empty.Name {
			return false
		}
		for _, message := range f.frame.Messages {
			if install, ok := message.(*tpc.Install); ok && len(install.Pieces) > 1 {
				install.Pieces, halved[install.Query] = install.Pieces[:len(install.Pieces)/2], true
			}
			if answer, ok := message.(*tpc.Answer); ok && halved[answer.Query] {
				return true
			}
		}
		return false
	}
	sprung := c.proxy.trap(storedHalf, false, source.Kill)
	empty.Start()
	await(c.t, "the first keys to be copied", sprung)
	c.proxy.intercept(nil)
}

func TestAcceptLossPrefersACompleteCopyToAHalfFilledSlave(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	source, halfFilled, complete := c.slaves[0], c.slaves[1], c.slaves[2]
	values := inEveryPartition()
	c.store(kv.Keys, values)
	through := c.setVersion("key1", values["key1"])
	c.leaveOneWriteBehind(complete)
	halfFilled.Wipe()
	c.halfFill(halfFilled, source)
	source.Wipe()
	complete.Start()
	c.awaitSlave(complete, "to return", isUp)
	c.awaitSlave(halfFilled, "to return", isUp)

	c.previewLoss().chooses(t, "s3", through)
	preview := c.kvctl("accept-loss").Exits(2, "nothing was changed", "--yes")
	for _, want := range []string{
		"64 of 64 partitions have no in-sync copy that is up",
		fmt.Sprint("go on from slave s3: it has every write up to version ", through),
		"slave s2 sets aside what differs: it has some keys, and is not known to have had all",
	} {
		if !preview.Mentions(want) {
			t.Errorf("the preview does not say %q:\n%s", want, preview.Stdout)
		}
	}
	c.kvctl("get", "key1", "--timeout", "200ms").Exits(3) // the previews have changed nothing

	source.Start()
	c.insist("accept-loss", "--yes").Exits(0)
	c.agrees()
	c.hasExactly(values)
}

// setAside returns the keys that a running slave has set aside after a loss. It
// gets them as an operator would: by a salvage, and a restore into another cluster.
func setAside(t *testing.T, slave *server, labels string) map[string]string {
	t.Helper()
	dirs, err := filepath.Glob(filepath.Join(slave.Dir, "aside", labels))
	must(t, err)
	if len(dirs) != 1 {
		t.Fatalf("%s has the side stores %q; want one", slave.Name, dirs)
	}
	path := filepath.Join(t.TempDir(), "aside.tpckv")
	var r result
	await(t, "the slave to release its side store", func() bool {
		r = run(t, "slave", "salvage", "--data", dirs[0], "--output", path)
		return r.Code != 3
	})
	r.Exits(0)
	return restoredFrom(t, path).contents()
}

func TestAcceptLossPrefersACompleteCopyToAnOldSnapshotAndErasesNoCopy(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	restored, missing, complete := c.slaves[0], c.slaves[1], c.slaves[2]
	values := inEveryPartition()
	c.store(kv.Keys, values)
	c.set("changed", "in the snapshot")
	rollBack := c.snapshot(restored)
	values["changed"] = "after the snapshot"
	through := c.setVersion("changed", values["changed"])
	c.leaveOneWriteBehind(complete)
	c.kvctl("verify").Exits(3) // by now the slaves that are up have the outcome
	missing.Stop()
	rollBack()
	restored.Start()
	complete.Start()
	c.awaitSlave(complete, "to return", isUp)
	c.awaitSlave(restored, "to be found too old", func(s kv.SlaveStatus) bool { return s.Up && s.InSync == 0 })

	report := c.previewLoss()
	report.chooses(t, "s3", through)
	if others := report.Choices[0].Others; len(others) != 1 || others[0].Slave != "s1" || others[0].Through == 0 || others[0].Through >= through {
		t.Errorf("the other copies are %+v; want the older one of s1", others)
	}
	c.insist("accept-loss", "--yes").Exits(0)

	t.Log("the slave with the lost write returns too late")
	missing.Start()
	c.agrees()
	c.hasExactly(values)
	for slave, want := range map[*server]map[string]string{
		restored: {"changed": "in the snapshot"},
		missing:  {"last": "missed by s3"},
	} {
		if got := setAside(t, slave, "loss-*[0-9]"); !maps.Equal(got, want) {
			t.Errorf("%s has set aside %q; want %q", slave.Name, got, want)
		}
	}
}

func TestAcceptLossKeepsAWriteInAPartitionThatLostNothing(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 2, "--replicas", "1")
	sound, lost := c.keyOn("sound", "s1"), c.keyOn("lost", "s2")
	c.commitAndCrash(map[string]string{sound: "new", lost: "new"}, c.slaves[1])
	c.slaves[1].Wipe()
	c.start(c.slaves[1])
	c.start(c.master)
	c.awaitStatus("the doubt to show", func(s kv.Status) bool { return s.InDoubt == 1 })

	c.insist("accept-loss", "--yes").Exits(0)
	c.agrees()
	c.hasExactly(map[string]string{sound: "new"})
}

func TestAPreparedWriteIsSetAsideAfterALoss(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, 3)
	missing, behind := c.slaves[1], c.slaves[2]
	c.set("key", "old")
	c.insist("verify").Exits(0)
	behind.Stop()
	c.kvctl("set", "key", "old").Exits(0)
	c.awaitSlave(behind, "to be evicted", isEvicted)
	c.kvctl("verify").Exits(3)
	_, release := c.proxy.withhold(func(f passage) bool { return steps[2].is(f) })
	c.kvctl("set", "key", "new").Exits(0)
	each(c.slaves[:2], c.kill)
	release()
	behind.Start()
	c.awaitSlave(behind, "to return", isUp)
	c.insist("accept-loss", "--yes").Exits(0)
	missing.Start()
	c.awaitSlave(missing, "to catch up", isInSync)
	if got, want := setAside(t, missing, "loss-*-undecided"), map[string]string{"key": "new"}; !maps.Equal(got, want) {
		t.Errorf("s2 has set aside %q; want %q", got, want)
	}
}
