package sim

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func (s *story) replicasOf(key string) []string {
	return slices.Sorted(slices.Values(s.leader().Status().Partitions[s.shape.partitionOf(key)].InSync))
}

// keysSharing returns two keys whose partitions have n replicas in common.
func (s *story) keysSharing(n int) (a, b string) {
	for i := range s.shape.keys {
		for j := range s.shape.keys {
			a, b = keyName(i), keyName(j)
			others := s.replicasOf(b)
			if len(slices.DeleteFunc(s.replicasOf(a), func(x string) bool { return !slices.Contains(others, x) })) == n {
				return a, b
			}
		}
	}
	s.fail("no two keys share %d replicas", n)
	return "", ""
}

// A batch reaches only the replicas of b, which then fail with the leader. A spare joins
// a's partition, where nobody has heard of that batch. It has not forgotten the batch.
func TestAJoinerElsewhereEvictsNoSoundHolder(t *testing.T) {
	cluster := shape{partitions: 16, slaves: 6, replicas: 3, minCopies: 2, keys: 24, cacheSize: -1}
	tell(t, cluster, func(s *story) {
		a, b := s.keysSharing(1)
		s.commit(set(b, "acknowledged"))
		holders := s.replicasOf(b)
		for _, name := range s.replicasOf(a) {
			if !slices.Contains(holders, name) {
				s.cutAt("m1→" + name + " VOTE-REQUEST")
			}
		}
		s.send(set(a, "never stood"), set(b, "never stood"))
		s.pass(2 * tick)
		s.down(holders...)
		s.failover()
		s.pass(3 * time.Second) // past ReplaceAfter
		s.commit(set(a, "goes on"))
		s.failover()
		s.pass(2 * grace)
		s.scene()
		back := holders[slices.IndexFunc(holders, func(x string) bool { return !slices.Contains(s.replicasOf(a), x) })]
		s.up(back)
		s.pass(5 * time.Second)
		s.expect(slices.Contains(s.replicasOf(b), back), "%s lost nothing and is the only replica up, but in sync are %v; status: %s",
			back, s.replicasOf(b), s.leader().Status().Problem)
		s.up(holders...)
		s.pass(silence)
	})
}

// The scrub reports the damage during the grace period, when no replica may be read yet.
func TestDamageFoundDuringTheGracePeriodIsRepaired(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.damaged = true
		s.commit(set("k0", precious))
		s.down("s3")
		s.scene()
		s.failover()
		s.sees("slave up s2")
		s.damage(precious, "s1")
		s.pass(3 * time.Second)
		s.ends(s.send(kv.Get("k0"), set("k1", "depends on k0")), kv.OK)
	})
}

// The values that shrank come after those that need their room.
func TestAFullSlaveCatchesUpWhenValuesHaveShrunk(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.lossy = true
		s.moveDataBehind("s3", func(key string) kv.Op { return set(key, "moved") })
		s.scene()
		s.failover()
		s.up("s3")
		s.pass(20 * time.Second)
		problem := s.leader().Status().Problem
		s.expect(problem == "", "s3 has to hold no more than it held before, and after 20 s: %s", problem)
	})
}

// The leader fails between the eviction and the erasing.
func TestAnOutvotedSlaveGetsANewCopyFromTheNextLeader(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.lossy = true
		s.tamperWithStore("s3", s.wrongBytes("s3", "k0"))
		s.send(kv.Get("k0"), set("k1", "a vote on the bytes of k0"))
		s.sees("replicas disagree", "s3 leaves")
		s.failover()
		s.sees("s3 joins")
		s.pass(silence)
		s.down("s1", "s2")
		s.reads("k0", "old")
	})
}

// The slave is still needed for a partition that lost nothing.
func TestASlaveThatCannotSetABatchAsideKeepsServing(t *testing.T) {
	cluster := shape{partitions: 8, slaves: 3, replicas: 2, minCopies: 2, keys: 24, cacheSize: -1}
	tell(t, cluster, func(s *story) {
		s.lossy = true
		lost, sound := s.keysSharing(1)
		pair := s.replicasOf(lost)
		both := pair[slices.IndexFunc(pair, func(x string) bool { return slices.Contains(s.replicasOf(sound), x) })]
		s.cutAt("m1→"+pair[0]+" GLOBAL-COMMIT", "m1→"+pair[1]+" GLOBAL-COMMIT")
		s.ends(s.send(set(lost, "prepared")), kv.OK)
		s.down(pair...)
		s.failover()
		s.pass(grace + silence)
		s.expect(s.acceptLoss() > 0, "no loss was accepted")
		dir := path.Join(dataDir, layout.Aside, fmt.Sprintf("loss-%d-undecided", s.catalog.Losses[0].ID))
		s.must(spoilSideStore(s.slave(both), dir))
		s.scene()
		s.up(both)
		s.pass(5 * time.Second)
		sessions := len(slices.DeleteFunc(slices.Clone(s.lines), func(l string) bool { return !strings.Contains(l, "slave up "+both) }))
		c := s.send(set(sound, "v"))
		s.until(callTimeout+2*tick, func() bool { return c.ended != 0 })
		s.expect(c.err == nil && sessions == 1, "%s began %d sessions in 5 s; a write gives: %v; status: %s", both, sessions, c.err, s.leader().Status().Problem)
		s.must(s.slave(both).disk.Remove(path.Join(dir, layout.Cells)))
		s.up(pair...)
		s.pass(silence)
	})
}

// wrongBytes changes a slave's value, and leaves its version.
func (s *story) wrongBytes(name, key string) func(tpc.Action) {
	file := s.fileOn(name, key)
	return func(action tpc.Action) {
		s.must(action.Put(file.Name, []byte("bad")))
		s.must(action.SetVersion(file.Name, file.Version))
	}
}

// The value is far below 512 KiB. Its first missed range can be read, and its second cannot.
func TestAnOlderValueIsSetAsideBeforeItsRangesAreReplaced(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.lossy, s.damaged = true, true
		block := s.shape.geometry.BlockSize
		if block == 0 {
			block = 16 << 10
		}
		s.commit(set("k0", strings.Repeat("x", block+300)))
		old := s.fileOn("s3", "k0")
		s.down("s3")
		s.commit(kv.WriteAt("k0", 1, []byte("+")))
		s.commit(kv.WriteAt("k0", int64(block)+100, []byte(precious[:64])))
		s.down("s2")
		s.damage(precious, "s1")
		s.down("s1")
		s.up("s2")
		s.pass(5 * tick)
		s.damage(precious, "s2")
		s.up("s1")
		s.pass(silence)
		s.up("s3")
		s.sees("s3 joins")
		s.ends(s.send(kv.Get("k0")), kv.Damaged)
		aside, err := s.slave("s3").replica.HasSetAside(old.Name, old.Version)
		s.must(err)
		s.expect(aside, "the last readable copy of k0 is gone: s3 has %+v, and set nothing aside", s.fileOn("s3", "k0"))
		s.commit(set("k0", "mended"))
	})
}
