package sim

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func (s *story) fileOn(name, key string) tpc.File {
	file, _, err := s.slave(name).replica.Stat(tpc.NameOf(s.shape.partitionOf(key), kv.Keys, key))
	s.must(err)
	return file
}

func TestARangeIsNotLaidOnAMarker(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.appendBesideAMarker()
		for range 3 {
			s.reads("k0", precious+"+")
		}
	})
}

// Its versions are right, so a comparison would copy nothing.
func TestASlaveThatIsOutvotedGetsANewCopy(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		file := s.fileOn("s3", "k0")
		s.tamperWithStore("s3", func(action tpc.Action) {
			s.must(action.Put(file.Name, []byte("bad")))
			s.must(action.SetVersion(file.Name, file.Version))
		})
		s.commit(kv.Get("k0"), set("k1", "a vote on the bytes of k0"))
		s.sees("replicas disagree", "s3 leaves", "s3 joins")
		s.pass(tick)
		s.down("s1", "s2")
		s.reads("k0", "old")
	})
}

func (s *story) appendBesideAMarker() {
	s.damaged = true
	s.down("s3")
	s.commit(set("k0", precious))
	s.damage(precious, "s1")
	s.down("s2") // the intact copy, which stays in sync
	s.up("s3")
	s.sees("s3 joins")
	s.pass(tick)
	s.expect(s.fileOn("s3", "k0").Version == 0, "s3 has no marker")
	s.down("s3")
	s.up("s2")
	s.sees("damage repaired s1")
	s.commit(kv.Append("k0", []byte("+")))
	s.sees("s3 leaves")
	s.up("s3")
	s.sees("s3 joins")
	s.pass(3 * time.Second)
	s.scene()
}

// The source first gives what comes before its damage. By the time of the marker, that
// has replaced the slave's value.
func TestAnOlderValueIsSetAsideBeforeAPartOfADamagedOneReplacesIt(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		s.lossy, s.damaged = true, true
		s.commit(set("k0", strings.Repeat("x", s.shape.geometry.BlockSize)+precious))
		old := s.fileOn("s2", "k0")
		s.down("s2")
		s.commit(kv.Append("k0", []byte("+")))
		s.damage(precious, "s1")
		s.failover()
		s.up("s2")
		s.sees("s2 joins")
		s.ends(s.send(kv.Get("k0")), kv.Damaged)
		aside, err := s.slave("s2").replica.HasSetAside(old.Name, old.Version)
		s.must(err)
		s.expect(aside, "the last readable copy of k0 is gone: s2 has %+v, and set nothing aside", s.fileOn("s2", "k0"))
		s.commit(set("k0", "mended"))
	})
}

// No Assure comes while two slaves are down. The slaves then merge their gaps, over real votes.
func TestManyElectionsAccuseNobody(t *testing.T) {
	cluster := shape{partitions: 16, slaves: 5, replicas: 3, minCopies: 2, keys: 24, cacheSize: -1}
	tell(t, cluster, func(s *story) {
		var key string
		for k := range cluster.keys {
			inSync := s.leader().Status().Partitions[cluster.partitionOf(keyName(k))].InSync
			if !slices.Contains(inSync, "s4") && !slices.Contains(inSync, "s5") {
				key = keyName(k)
			}
		}
		s.expect(key != "", "no key is on s1, s2 and s3")
		s.down("s4", "s5")
		for i := range 12 {
			s.scene()
			s.failover()
			s.pass(grace + silence/2)
			s.commit(set(key, fmt.Sprint(i)))
			s.sawNo("lost data")
		}
	})
}

// s2 is down while a new slave takes some of its partitions over, from a damaged replica.
func TestErasingSparesTheLastIntactCopy(t *testing.T) {
	cluster := shape{partitions: 8, slaves: 2, replicas: 2, minCopies: 1, keys: 24, cacheSize: -1}
	moves := 0
	for k := range 6 {
		key := keyName(k)
		tell(t, cluster, func(s *story) {
			s.lossy, s.damaged = true, true
			s.commit(set(key, precious))
			old := s.fileOn("s2", key)
			s.down("s2")
			s.damage(precious, "s1")
			s.addSlave()
			s.pass(2 * silence)
			s.up("s2")
			s.pass(3 * time.Second)
			if !slices.Contains(s.leader().Status().Partitions[cluster.partitionOf(key)].InSync, "s2") {
				moves++
				aside, _ := s.slave("s2").replica.HasSetAside(old.Name, old.Version)
				c := s.send(kv.Get(key))
				s.until(callTimeout, func() bool { return c.ended != 0 })
				s.expect(c.err == nil || aside, "s2 came back with %s intact, and now has %+v; a read gives: %v", key, s.fileOn("s2", key), c.err)
			}
			s.commit(set(key, "mended"))
		})
	}
	if moves == 0 {
		t.Error("none of the keys moved away from s2")
	}
}

func TestAFailureToSetAsideIsShown(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.lossy, s.damaged = true, true
		s.down("s3")
		s.commit(set("k0", precious))
		s.down("s2")
		s.damage(precious, "s1")
		s.must(spoilSideStore(s.slave("s3"), path.Join(dataDir, layout.Aside, "damaged")))
		s.up("s3")
		s.pass(time.Second)
		problem := s.leader().Status().Problem
		s.expect(strings.Contains(problem, "s3 cannot catch up") && strings.Contains(problem, "aside"), "status says only: %s", problem)
		s.up("s2")
	})
}

// The only intact replica fails to open once, as on a full disk, while the others are gone.
func TestAPassingFailureToOpenNeedsNoAcceptLoss(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.down("s1", "s2", "s3")
		s.slave("s1").wipe()
		s.slave("s2").wipe()
		s.up("s1", "s2")
		s.pass(silence)
		m := s.leader()
		hello := &tpc.Hello{Name: "s3", Store: s.slave("s3").store, Cluster: "sim", Broken: "the disk is full", Level: tpc.NewestLevel}
		m.input(func() { m.Connect(1<<40, hello) })
		s.pass(silence)
		s.up("s3")
		s.pass(time.Second)
		s.reads("k0", "old")
	})
}

func spoilSideStore(x *slave, dir string) error {
	if err := x.disk.MkdirAll(dir); err != nil {
		return err
	}
	f, err := x.disk.Open(path.Join(dir, layout.Cells), disk.Create)
	if err != nil {
		return err
	}
	if _, err := f.WriteAt([]byte(strings.Repeat("rot", 20000)), 0); err != nil {
		return err
	}
	return f.Close()
}

// A slave of the first release describes no old copy, and yet may have the best.
func TestAcceptLossWeighsAnOldReleasesCopy(t *testing.T) {
	s := newStory(everywhere(3, 1), 1)
	s.oldSlaves = []bool{false, true, true}
	err := s.play(func() {
		s.pass(grace)
		s.commit(set("k0", "on three"))
		s.down("s1")
		s.commit(set("k0", "on two"))
		s.down("s2")
		s.commit(set("k1", "on one"))
		s.down("s3")
		s.up("s1", "s2")
		s.pass(silence)
		s.acceptLoss()
		s.sees("joins")
		s.reads("k0", "on two")
	})
	if err != nil {
		t.Fatalf("%v\n%s", err, strings.Join(s.lines, "\n"))
	}
}

// The keys whose deletion makes room come on later pages than those that need it.
func TestAFullSlaveCatchesUpWhenTheDataFits(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.lossy = true
		s.moveDataBehind("s3", kv.Delete)
		s.failover()
		s.scene()
		s.up("s3")
		s.pass(10 * time.Second)
		problem := s.leader().Status().Problem
		s.expect(problem == "", "s3 has to hold no more than it held before, and after 10 s: %s", problem)
	})
}

// moveDataBehind fills most of a slave's store, and stops the slave. Each value then
// moves to a key that sorts before all the old ones, and vacate frees its old key.
func (s *story) moveDataBehind(name string, vacate func(key string) kv.Op) {
	s.cramp(name)
	const n = 20
	value := strings.Repeat("v", int(s.slave(name).replica.Usage().Free)*7/10/n)
	for i := range n {
		s.commit(set(fmt.Sprintf("z%02d", i), value))
	}
	s.sawNo("leaves")
	s.down(name)
	for i := range n {
		s.commit(vacate(fmt.Sprintf("z%02d", i)), set(fmt.Sprintf("a%02d", i), value))
	}
}
