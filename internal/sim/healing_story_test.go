package sim

import (
	"bytes"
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

// fill sets the first keys to values of this size.
func (s *story) fill(keys, size int) {
	for chunk := range slices.Chunk(s.rng.Perm(keys), 10) {
		var ops []kv.Op
		for _, k := range chunk {
			ops = append(ops, set(keyName(k), strings.Repeat(string(rune('a'+s.unique()%26)), size)))
		}
		s.commit(ops...)
	}
}

// catchUp brings a slave back, and returns the bytes that it is sent.
func (s *story) catchUp(name string) int {
	s.scene()
	s.up(name)
	s.sees(name + " joins")
	return s.bytes[name]
}

func TestAReturningSlaveIsSentWhatItMissed(t *testing.T) {
	const keys, size = 100, 2 << 10
	for name, c := range map[string]struct {
		failover bool
		perKey   int // bytes for each key, missed or not
	}{"by the same master": {}, "by a new one, which compares names": {true, 32}} {
		t.Run(name, func(t *testing.T) {
			tell(t, everywhere(2, 1), func(s *story) {
				s.fill(keys, size)
				for _, missed := range []int{2, 20} {
					s.down("s2")
					s.fill(missed, size)
					s.commit(kv.Delete(keyName(keys - missed)))
					if c.failover {
						s.failover()
						s.pass(2 * grace)
					}
					sent, most := s.catchUp("s2"), missed*size*5/4+keys*c.perKey
					s.expect(sent >= missed*size && sent <= most, "it missed %d bytes, and was sent %d", missed*size, sent)
					s.pass(silence)
				}
			})
		})
	}
}

func TestASmallWriteToALargeValueCopiesOnlyItsRange(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		large := strings.Repeat("x", 60<<10)
		s.commit(set("k0", large))
		s.down("s2")
		s.commit(kv.WriteAt("k0", 30<<10, []byte("middle")), kv.Append("k0", []byte("end")))
		sent := s.catchUp("s2")
		s.expect(sent < 1<<10, "it was sent %d bytes", sent)
		s.pass(tick)
		s.down("s1")
		s.reads("k0", large[:30<<10]+"middle"+large[30<<10+6:]+"end")
	})
}

func TestALargeValueWrittenDuringCatchUpPausesWritesOnlyBriefly(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		s.down("s2")
		s.commit(set("k0", precious))
		s.up("s2")
		s.sees("slave up s2")
		s.ends(s.send(set("k1", strings.Repeat("x", 100<<10))), kv.OK)
		for range 60 {
			began := s.now
			s.ends(s.send(kv.Incr("k2", 1)), kv.OK)
			s.expect(s.now-began < silence/3, "a write waited for %v", s.now-began)
			s.pass(tick)
		}
		s.sees("s2 joins")
	})
}

func TestOneOfThreeSlavesGoesOnWithMinCopiesOne(t *testing.T) {
	tell(t, everywhere(3, 1), func(s *story) {
		s.down("s1", "s2")
		s.pass(tick)
		s.commit(kv.Append("k0", []byte("+")))
		s.sees("s1 leaves, s2 leaves")
		s.failover()
		s.commit(kv.Append("k0", []byte("+")))
		s.reads("k0", "old++")
	})
}

func TestBelowMinCopiesWritesAbortAtOnceAndReadsGoOn(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		degraded := func() {
			began := s.now
			s.ends(s.send(set("k0", "new")), kv.Unavailable, "too few copies", "slave s1 is down", "slave s2 is down")
			s.expect(s.now == began, "the write took %v to fail", s.now-began)
			s.reads("k0", "old")
		}
		s.down("s1", "s2")
		s.pass(tick)
		degraded()
		s.failover()
		s.pass(grace + silence)
		degraded()
		s.sawNo("VOTE-REQUEST")
		s.sawNo("leaves")
	})
}

func TestOneFullSlaveIsEvictedAndReturnsWhenThereIsRoom(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.cramp("s3")
		s.send(set("k0", tooBulky))
		s.sees("s3→m1 VOTE-ABORT b1", "catalog: b1 is void, s3 leaves", "m1→s1 GLOBAL-ABORT b1", "m1→s1 VOTE-REQUEST b2", "client: ok")
		s.pass(3 * time.Second)
		problem := s.leader().Status().Problem
		s.expect(strings.Contains(problem, "slave s3 cannot catch up (its store is full)"), "status says: %s", problem)
		s.commit(kv.Delete("k0"))
		s.sees("s3 joins")
	})
}

func TestAFullSlaveThatIsNeededFailsTheWriteByName(t *testing.T) {
	tell(t, everywhere(2, 2), func(s *story) {
		s.cramp("s2")
		s.ends(s.send(set("k0", tooBulky)), kv.Full, "slave s2 is full")
		s.reads("k0", "old")
		s.commit(set("k0", "small"))
		s.sawNo("leaves")
	})
}

func TestASpareTakesOverFromASlaveThatStaysAway(t *testing.T) {
	cluster := everywhere(2, 2)
	cluster.slaves = 3
	tell(t, cluster, func(s *story) {
		holders := s.leader().Status().Partitions[0].InSync
		spare := s.slaves[slices.IndexFunc(s.slaves, func(x *slave) bool { return !slices.Contains(holders, x.name) })]
		s.down(holders[0])
		s.pass(cluster.config().ReplaceAfter - tick)
		s.sawNo("joins")
		s.sees("slave away "+holders[0], spare.name+" joins", holders[0]+" leaves")
		s.commit(set("k1", "two copies again"))
		s.down(holders[1])
		s.reads("k0", "old")
	})
}

// damage ruins a value in the cell storage of slaves, and restarts them.
func (s *story) damage(value string, names ...string) {
	image := path.Join(dataDir, layout.Cells)
	for _, name := range names {
		x := s.slave(name)
		s.must(x.replica.Storage().Checkpoint())
		s.down(name)
		file, err := x.disk.Open(image, disk.ReadOnly)
		s.must(err)
		size, err := file.Size()
		s.must(err)
		data := make([]byte, size)
		_, err = file.ReadAt(data, 0)
		s.must(err)
		at := bytes.Index(data, []byte(value[:64]))
		s.expect(at >= 0, "the value is not in the image")
		for i := range 8 {
			s.must(x.disk.FlipBit(image, int64(at+i), i))
		}
		x.rotten = true
		s.up(name)
		s.sees("slave up " + name)
	}
}

var precious = strings.Repeat("precious", 400)

func TestADamagedValueIsReadElsewhereAndRepaired(t *testing.T) {
	tell(t, everywhere(2, 2), func(s *story) {
		s.commit(set("k0", precious))
		s.damage(precious, "s1")
		s.reads("k0", precious)
		s.reads("k0", precious)
		s.sees("s1→m1 answer: damaged", "m1→s2 read", `damage repaired s1: key "k0"`)
		s.sawNo("leaves")
		s.down("s2")
		s.reads("k0", precious)
	})
}

func TestTheScrubFindsDamageThatNobodyReads(t *testing.T) {
	tell(t, everywhere(2, 2), func(s *story) {
		s.commit(set("k0", precious))
		s.damage(precious, "s1")
		s.sees(`damage repaired s1: key "k0"`)
		s.sawNo("read")
	})
}

// holds waits until a slave's store has just these keys.
func (s *story) holds(name string, keys ...string) {
	var got []string
	s.expect(s.poll(func() bool {
		got = nil
		next := s.slave(name).replica.Seek(tpc.NameOf(0, kv.Keys, "\x00"))
		for file, ok := next(); ok; file, ok = next() {
			got = append(got, file.Name.Key())
		}
		return slices.Equal(got, keys)
	}), "%s holds %q, and should hold %q", name, got, keys)
}

func TestAKeyThatIsDamagedEverywhereExpiresWithTheOthers(t *testing.T) {
	tell(t, everywhere(2, 2), func(s *story) {
		s.lossy = true
		s.commit(set("k1", precious).WithTTL(time.Minute), set("k2", "sound").WithTTL(2*time.Minute))
		s.damage(precious, "s1", "s2")
		s.ends(s.send(kv.Get("k1")), kv.Damaged, `key "k1" is damaged`)
		s.leader().skew = time.Hour
		s.holds("s1", "k0")
	})
}

// corrupt removes a key from one slave's store behind the protocol's back.
func (s *story) corrupt(name, key string) {
	s.tamperWithStore(name, func(action tpc.Action) { s.must(action.Delete(tpc.NameOf(0, kv.Keys, key))) })
}

func (s *story) tamperWithStore(name string, change func(tpc.Action)) {
	store := s.slave(name).replica
	id := store.LastID() + 1
	batch, err := store.Begin(id)
	s.must(err)
	action := batch.Begin(id)
	change(action)
	s.must(action.Mark())
	s.must(batch.Commit())
	s.failover() // for ids above the one that this took
	s.pass(grace)
}

func TestAKeyOnWhichReplicasDisagreeHoldsUpNoOther(t *testing.T) {
	tell(t, everywhere(2, 2), func(s *story) {
		s.lossy = true
		s.commit(set("k1", "v").WithTTL(time.Minute), set("k2", "v").WithTTL(2*time.Minute), set("k3", "v").WithTTL(2*time.Minute))
		s.corrupt("s2", "k1")

		s.send(set("k0", "ahead"))
		guilty, innocent := s.send(kv.Append("k1", []byte("+"))), s.send(set("k0", "beside"))
		s.ends(guilty, kv.Damaged, "disagree")
		s.ends(innocent, kv.OK)

		s.leader().skew = time.Hour
		s.sees(`expired key not removed: key "k1"`)
		s.holds("s1", "k0", "k1")
		s.commit(set("k1", "mended"))
	})
}

// acceptLoss returns for how many partitions the master accepted it.
func (s *story) acceptLoss() int {
	m, accepted := s.leader(), -1
	m.input(func() {
		m.AcceptLoss(func(choices []kv.LossChoice, err error) {
			s.must(err)
			accepted = 0
			for _, choice := range choices {
				accepted += len(choice.Partitions)
			}
		})
	})
	s.until(callTimeout, func() bool { return accepted >= 0 })
	return accepted
}

func TestAcceptLossGoesOnFromTheNewestOldCopy(t *testing.T) {
	tell(t, everywhere(3, 1), func(s *story) {
		s.lossy = true
		s.expect(s.acceptLoss() == 0, "a healthy cluster had a loss to accept")
		s.down("s1")
		s.commit(set("k0", "on two"))
		s.down("s2")
		s.commit(set("k0", "on one"))
		s.down("s3")
		s.up("s1", "s2")
		s.pass(2 * s.shape.config().ReplaceAfter)
		s.ends(s.send(kv.Get("k0")), kv.Unavailable, "slave s3 is down")

		s.expect(s.acceptLoss() == 1, "the loss was not accepted")
		s.sees("loss accepted s2", "s1 joins")
		s.reads("k0", "on two")
		s.failover()
		s.up("s3")
		s.sees("s3 joins")
		s.reads("k0", "on two")
	})
}

func TestRebuildFindsTheNewestCatalogAndWhatWasInDoubt(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.down("s1")
		s.commit(set("k0", "without s1"))
		s.scene()
		s.abandon(set("k1", "in doubt"))
		s.up("s1")
		hellos := []*tpc.Hello{s.slave("s1").hello(), s.slave("s2").hello(), s.slave("s3").hello()}
		_, missing := tpc.Rebuild(hellos[:1])
		s.expect(slices.Equal(missing, []string{"s2", "s3"}), "from s1 alone, the missing are %q", missing)
		s.catalog, missing = tpc.Rebuild(hellos)
		s.expect(missing == nil, "from all, the missing are %q", missing)
		s.sees("catalog: b1 stands", "s1 joins")
		s.reads("k0", "without s1")
		s.reads("k1", "in doubt")
	})
}

func TestAnOldCopyOfTheCatalogServesNothing(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		old := s.catalog
		s.down("s2")
		s.commit(set("k0", "new"))
		current := s.catalog

		// All that s2 knows agrees with the old copy.
		s.catalog = old
		s.up("s2")
		for range 3 {
			s.failover()
			s.sees("s1 refusal: the slave has seen a newer catalog")
			s.pass(2 * grace)
			s.ends(s.send(kv.Get("k0")), kv.Unavailable, "old copy")
			s.ends(s.send(set("k0", "fork")), kv.Unavailable, "old copy")
		}
		s.expect(s.catalog.Index == old.Index, "the old copy was written to")
		s.catalog = current.Raised(s.catalog.Epoch)
		s.failover()
		s.reads("k0", "new")
	})
}
