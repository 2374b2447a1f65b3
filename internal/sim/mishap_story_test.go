package sim

import (
	"testing"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// A full slave refuses the first of two transactions on one key, and so gets
// another result for the second. If it committed that result, the key would have
// the right version and the wrong contents, and catch-up would not copy it.
func TestAnEvictedSlaveDoesNotCommitAVoteThatDiffered(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.cramp("s3")
		// While these two batches are undecided, the next transactions gather in one.
		s.send(set("k1", "first"))
		s.send(set("k2", "second"))
		s.send(kv.Append("k0", []byte(tooBulky)))
		s.send(kv.Append("k0", []byte("end")))
		s.cutAt("s3→m1 VOTE-ABORT")
		s.sees("s3→m1 VOTE-ABORT b3 (lost)")
		s.leader().crash()
		s.down("s3")

		// s3 returns while the verdict is still waiting for these ACKs.
		s.cutAt("s1→m2 ACK b3", "s2→m2 ACK b3")
		s.sees("b3 stands, s3 leaves")
		s.slave("s3").capacity = 0
		s.up("s3")
		s.sees("s3→m2 report", "m2→s3 GLOBAL-ABORT b3")
		s.sawNo("m2→s1 forget b3")
		s.sees("s3 joins")

		s.down("s1", "s2")
		s.pass(tick)
		s.reads("k0", "old"+tooBulky+"end")
	})
}

// Two holders are enough for a batch to stand when the third replica may have lost
// it. So a replica that has ACKed the batch as void must be able to say that.
func TestARefusedWriteDoesNotReturnWhenItsHoldersLoseTheOutcome(t *testing.T) {
	tell(t, everywhere(3, 3), func(s *story) {
		s.cutAt("m1→s3 VOTE-REQUEST")
		refused := s.send(set("k0", "refused"))
		s.sees("m1→s3 VOTE-REQUEST b1 (lost)")
		s.pass(tick)
		s1, s2 := s.slave("s1"), s.slave("s2")
		prepared1, prepared2 := s1.disk.Clone(), s2.disk.Clone()
		s.down("s3")
		s.ends(refused, kv.Unavailable)
		s.up("s3")
		s.sees("s3→m1 ACK b1", "m1→s3 forget b1")
		s.pass(2 * tpc.PulseInterval)
		s.expect(len(s.catalog.Verdicts) == 0, "the verdict is still in the catalog")

		s.leader().crash()
		s.down("s1", "s2", "s3")
		s1.disk, s2.disk = prepared1, prepared2
		s.hurt(s1, rolledBack)
		s.hurt(s2, rolledBack)
		s.up("s1", "s2", "s3")
		s.sees("s1→m2 report b1 prepared", "catalog: b1 is void")
		s.reads("k0", "old")
	})
}
