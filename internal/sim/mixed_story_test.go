package sim

import (
	"strings"
	"testing"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func (s *story) awaitNoProblem(why string) {
	ok := s.until(20*time.Second, func() bool { return s.leader().Status().Problem == "" })
	s.expect(ok, "%s, and after 20 s: %s", why, s.leader().Status().Problem)
}

// Each missed range is turned into the whole value. That must happen once.
func TestAnOldSlaveCopiesAValueOnceForManyMissedRanges(t *testing.T) {
	s := newStory(everywhere(3, 2), 1)
	s.oldSlaves = []bool{false, false, true}
	err := s.play(func() {
		const size, appends = 20_000, 100
		s.pass(grace)
		s.commit(set("k0", strings.Repeat("x", size)))
		s.down("s3")
		for range appends {
			s.ends(s.send(kv.Append("k0", []byte("+"))), kv.OK)
		}
		s.scene()
		s.up("s3")
		s.until(time.Minute, func() bool { return len(s.replicasOf("k0")) == 3 })
		s.expect(s.bytes["s3"] < 4*size, "s3 missed %d bytes of a value of %d, and was sent %d", appends, size, s.bytes["s3"])
	})
	if err != nil {
		t.Fatal(err)
	}
}

// A master of the first release ignores the Names in the answer to an Install.
func TestAnEmptyValueCatchesUpUnderAnOldMaster(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.commit(set("k0", ""))
		s.down("s3")
		s.commit(set("k2", "evicts s3"))
		s.commit(kv.Expire("k0", time.Hour))
		s.commit(set("k1", strings.Repeat("x", 2*copyChunk)))
		s.commit(kv.Expire("k0", 2*time.Hour))
		s.tamper = func(_ string, f *tpc.Frame) {
			for _, m := range f.Messages {
				if a, ok := m.(*tpc.Answer); ok {
					a.Names = nil
				}
			}
		}
		s.up("s3")
		s.sees("s3 joins")
		s.down("s1", "s2")
		s.pass(tick)
		s.reads("k0", "")
	})
}

// The outvoted slave starts once on an empty directory, and then has its disk back.
func TestAnOutvotedSlaveThatWasReplacedGetsANewCopy(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.lossy = true
		s.tamperWithStore("s3", s.wrongBytes("s3", "k0"))
		s.send(kv.Get("k0"), set("k1", "a vote on the bytes of k0"))
		s.sees("replicas disagree", "s3 leaves")
		s.down("s3")
		x := s.slave("s3")
		own, store := x.disk, x.store
		x.disk, x.store = disk.NewFake(1), ""
		s.up("s3")
		s.sees("slave replaced", "s3 joins")
		s.down("s3")
		x.disk, x.store = own, store
		s.up("s3")
		s.sees("is back", "s3 joins")
		s.pass(silence)
		s.down("s1", "s2")
		s.reads("k0", "old")
	})
}

// A slave of the first release does not know Compare.Prune, and names all that it lacks.
func TestAFullOldSlaveCatchesUpWhenTheDataFits(t *testing.T) {
	s := newStory(everywhere(3, 2), 1)
	s.oldSlaves = []bool{false, false, true}
	err := s.play(func() {
		s.pass(grace)
		s.scene()
		s.moveDataBehind("s3", kv.Delete)
		s.failover()
		s.scene()
		s.tamper = func(_ string, f *tpc.Frame) {
			for _, m := range f.Messages {
				if c, ok := m.(*tpc.Compare); ok {
					c.Prune = false
				}
			}
		}
		s.up("s3")
		s.sees("slave up s3")
		s.awaitNoProblem("s3 has to hold no more than it held before")
	})
	if err != nil {
		t.Fatal(err)
	}
}

// Nobody has read k0 since its blocks went bad on s1 and s2. s3 is outvoted over k1.
func TestErasingAnOutvotedSlaveSparesTheLastIntactCopy(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.lossy, s.damaged = true, true
		s.commit(set("k0", precious), set("k1", "old"))
		old := s.fileOn("s3", "k0")
		s.tamperWithStore("s3", s.wrongBytes("s3", "k1"))
		s.send(kv.Get("k1"), set("k2", "a vote on the bytes of k1"))
		s.sees("replicas disagree", "s3 leaves")
		s.down("s3")
		s.damage(precious, "s1", "s2")
		s.up("s3")
		s.sees("s3 joins")
		aside, err := s.slave("s3").replica.HasSetAside(old.Name, old.Version)
		s.must(err)
		s.expect(aside || s.fileOn("s3", "k0") == old, "the only intact copy of k0 is gone: s3 has %+v, and set nothing aside", s.fileOn("s3", "k0"))
		s.commit(set("k0", "mended"))
	})
}
