package sim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

const (
	slowAfter  = 4 * tick
	firstTrial = 4 * slowAfter
	slowSync   = 10 * tick

	// unhindered is more than a request takes if it waits for no slow slave.
	unhindered = 2 * tick
)

// watchful is a cluster that looks for slow slaves.
func watchful(slaves, minCopies int) shape {
	cluster := everywhere(slaves, minCopies)
	cluster.partitions, cluster.keys, cluster.slowAfter = 4, 24, slowAfter
	return cluster
}

// takes returns how long a transaction takes to succeed.
func (s *story) takes(ops ...kv.Op) time.Duration {
	began := s.now
	s.ends(s.send(ops...), kv.OK)
	return s.now - began
}

// writeFor writes one key after another, and returns the longest that one took.
func (s *story) writeFor(d time.Duration) (longest time.Duration) {
	for end := s.now + d; s.now < end; {
		n := s.unique()
		longest = max(longest, s.takes(set(keyName(n%s.shape.keys), keyName(n))))
		s.pass(tick / 2)
	}
	return longest
}

func (s *story) statusOf(name string) kv.SlaveStatus {
	slaves := s.leader().Status().Slaves
	return slaves[slices.IndexFunc(slaves, func(x kv.SlaveStatus) bool { return x.Name == name })]
}

// evictAsSlow gives a slave slow syncs, and writes until it is out.
func (s *story) evictAsSlow(name string) {
	s.slave(name).slowness.syncDelay = slowSync
	s.writeFor(slowSync)
	s.sees("slave slow "+name, name+" leaves", "it is slow")
}

func TestASlowSlaveIsEvictedAndReturnsAfterATrial(t *testing.T) {
	for name, slowDown := range map[string]func(*slave){
		"slow syncs":       func(x *slave) { x.slowness.syncDelay = slowSync },
		"little processor": func(x *slave) { x.throttle(tick/2, slowSync) },
	} {
		t.Run(name, func(t *testing.T) {
			tell(t, watchful(3, 2), func(s *story) {
				slowDown(s.slave("s3"))
				s.writeFor(slowSync)
				s.sees("slave slow s3", "is void, s3 leaves", "it is slow")

				longest := s.writeFor(10 * firstTrial)
				s.expect(longest < unhindered, "a write took %v while s3 was out", longest)
				s.sawNo("s3 joins")
				s.sawNo("slave down")
				row, problem := s.statusOf("s3"), s.leader().Status().Problem
				s.expect(row.Slow && row.InSync == 0 && row.CopiedBytes > 0, "s3 should be slow, out and copying: %+v", row)
				s.expect(problem == "slave s3 is slow", "the problem is %q", problem)

				s.slave("s3").speedUp()
				s.writeFor(firstTrial / 2)
				s.sawNo("s3 joins")
				s.sees("slave keeps pace s3", "s3 joins", "slave in sync s3")
				s.expect(!s.statusOf("s3").Slow, "s3 still counts as slow")
			})
		})
	}
}

func TestAFrozenSlaveIsEvictedBeforeItCountsAsDown(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		s.freeze(s.slave("s3").life, 2*silence)
		took := s.takes(set("k0", "new"))
		s.expect(took < 2*slowAfter, "the write took %v", took)
		s.sees("s3 leaves", "slave down s3", "slave up s3", "slave keeps pace s3", "s3 joins")
	})
}

func TestASlaveThatFreezesAsItJoinsLetsGoOfThePartition(t *testing.T) {
	cluster := watchful(3, 2)
	cluster.partitions, cluster.slowAfter = 1, 2*tick
	tell(t, cluster, func(s *story) {
		s.down("s3")
		s.commit(set("k0", "missed"))
		frozen := false
		s.tamper = func(_ string, f *tpc.Frame) {
			for _, m := range f.Messages {
				if install, ok := m.(*tpc.Install); ok && install.Sync && !frozen {
					frozen = true
					s.freeze(s.slave("s3").life, silence-2*tick)
				}
			}
		}
		s.up("s3")
		s.expect(s.until(silence, func() bool { return frozen }), "s3 is not asked for its last sync")
		// The answer to that sync comes after this write, and must not put s3 in sync.
		s.ends(s.send(set("k0", "new")), kv.OK)
		s.expect(s.slave("s3").life.frozen, "the write waited for s3")
		s.sees("slave slow s3", "slave keeps pace s3", "s3 joins")
	})
}

func TestEachRelapseMakesTheTrialLonger(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		for _, trial := range []time.Duration{firstTrial, 4 * firstTrial, 16 * firstTrial} {
			s.evictAsSlow("s3")
			s.slave("s3").speedUp()
			began := s.now
			s.sees("slave in sync s3")
			took := s.now - began
			s.expect(took > trial-slowSync && took < trial+2*slowSync, "a trial of %v took %v", trial, took)
		}
	})
}

func TestASlowSlaveStaysIfTooFewFasterOnesWouldRemain(t *testing.T) {
	for name, cluster := range map[string]shape{"one copy": watchful(2, 1), "below min-copies": watchful(3, 3)} {
		t.Run(name, func(t *testing.T) {
			tell(t, cluster, func(s *story) {
				s.slave("s2").slowness.syncDelay = slowSync
				s.writeFor(5 * slowSync)
				s.expect(s.statusOf("s2").Slow, "s2 does not count as slow")
				s.slave("s2").speedUp()
				s.sees("slave keeps pace s2")
				s.sawNo("leaves")
			})
		})
	}
}

func TestTwoSlowSlavesOfFiveAreBothEvicted(t *testing.T) {
	tell(t, watchful(5, 3), func(s *story) {
		s.slave("s4").slowness.syncDelay = slowSync
		s.evictAsSlow("s5")
		longest := s.writeFor(slowSync)
		s.expect(longest < unhindered, "a write took %v", longest)
		s.slave("s4").speedUp()
		s.slave("s5").speedUp()
	})
}

func TestASlowSlaveReturnsWithoutATrialWhenItIsNeeded(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		s.evictAsSlow("s3")
		s.writeFor(firstTrial)
		s.scene()
		s.down("s1")
		s.sees("slave down s1")
		s.ends(s.send(set("k0", "new")), kv.OK) // it waits for s3, and is not refused
		s.sees("s3 joins")
		s.writeFor(5 * slowSync)
		s.sawNo("s3 leaves")

		s.up("s1")
		s.writeFor(10 * slowSync)
		s.sees("s1 joins", "s3 leaves")
		s.sawNo("keeps pace")
		s.slave("s3").speedUp()
	})
}

func TestNobodyIsSlowWhenAllAre(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		for i, x := range s.slaves {
			x.slowness.syncDelay = slowSync + time.Duration(i)*slowSync/2
		}
		s.writeFor(10 * slowSync)
		s.sawNo("slave slow")
		for _, x := range s.slaves {
			x.speedUp()
		}
	})
}

func TestASlaveIsJudgedOnlyByPeersWithTheSameShare(t *testing.T) {
	cluster := apart
	cluster.slowAfter = slowAfter
	tell(t, cluster, func(s *story) {
		s.slave("s2").slowness.syncDelay = slowSync
		s.takes(set(s.keysOn("s1")[0], "light"), set(s.keysOn("s2")[0], "heavy"))
		s.sawNo("slave slow")
		s.slave("s2").speedUp()
	})
}

func TestALargeValueExcusesALateVote(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		// The slaves get a small value in its place, which keeps the story quick.
		s.lossy = true
		s.tamper = func(_ string, f *tpc.Frame) {
			for _, m := range f.Messages {
				if request, ok := m.(*tpc.VoteRequest); ok {
					request.Txns = []tpc.Part{{ID: request.Batch, Ops: []kv.Op{set("k0", "small")}}}
				}
			}
		}
		s.slave("s3").slowness.syncDelay = slowSync
		s.takes(set("k0", strings.Repeat("x", 12<<20)))
		s.tamper = nil
		s.pass(time.Second)

		// For a while, one late vote is not enough, but several are.
		s.takes(set("k1", "small"))
		s.sawNo("slave slow")
		s.writeFor(2 * slowSync)
		s.sees("slave slow s3")
		s.slave("s3").speedUp()
	})
}

func TestAReadThatTakesLongExcusesALateVote(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		// s3 goes on pulsing, while all else waits behind its answer to the read.
		var queued []tpc.Frame
		s.tamper = func(route string, f *tpc.Frame) {
			if route == "s3→m1" && f.Seq != 0 {
				queued = append(queued, *f)
				*f = tpc.Frame{}
			}
		}
		for range s.slaves {
			s.send(kv.Get("k0"))
		}
		s.sees("m1→s3 read")
		write := s.send(set("k1", "new"))
		s.pass(slowSync)
		s.tamper = nil
		for _, f := range queued {
			s.slave("s3").send(f)
		}
		s.ends(write, kv.OK)
		s.sawNo("slave slow")
	})
}

func TestReadsThatAreAnsweredQuicklyExcuseNothing(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		s.slave("s3").slowness.syncDelay = slowSync
		write := s.send(set("k1", "new"))
		for write.ended == 0 {
			s.reads("k0", "old")
		}
		s.sees("slave slow s3")
		s.slave("s3").speedUp()
	})
}

func TestAPausedMasterBlamesNoSlave(t *testing.T) {
	tell(t, watchful(3, 2), func(s *story) {
		s.slave("s3").slowness.syncDelay = tick
		c := s.send(set("k0", "new"))
		s.sees("s2→m1 VOTE-COMMIT")
		s.pass(tick / 4)
		s.freeze(&s.leader().process, 2*slowAfter)
		s.ends(c, kv.OK)
		s.sawNo("slave slow")

		// On a machine that pauses, one late vote is not enough, but several are.
		s.slave("s3").slowness.syncDelay = slowSync
		s.takes(set("k0", "newer"))
		s.sawNo("slave slow")
		s.writeFor(2 * slowSync)
		s.sees("slave slow s3")
		s.slave("s3").speedUp()
	})
}

func TestASlowSlaveIsWaitedForIfNoLimitIsSet(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.slave("s3").slowness.syncDelay = slowSync
		s.writeFor(5 * slowSync)
		s.sawNo("slave slow")
		s.slave("s3").speedUp()
	})
}

func TestALateReadGoesToAnotherReplica(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.slave("s3").throttle(tick/2, slowSync)
		late := 0
		for range 200 {
			took := s.takes(kv.Get("k0"))
			s.expect(took < 3*tick, "a read took %v", took)
			if took > tick/2 {
				late++
			}
		}
		s.expect(late == 1, "%d reads were late: one should show that s3 is to be avoided", late)
		s.slave("s3").speedUp()
	})
}

// Here no slave has all keys, so a read of all keys asks two. A write commits
// after one has answered, and before the other's question is put to a third.
func TestAHedgedReadIsOfOneReadPoint(t *testing.T) {
	cluster := shape{partitions: 8, slaves: 4, replicas: 3, minCopies: 2, keys: 24, cacheSize: -1, slowAfter: tick}
	for _, name := range []string{"s1", "s2", "s3", "s4"} {
		tell(t, cluster, func(s *story) {
			setAll := func(value string) (ops []kv.Op) {
				for k := range cluster.keys {
					ops = append(ops, set(keyName(k), value))
				}
				return ops
			}
			var getAll []kv.Op
			for k := range cluster.keys {
				getAll = append(getAll, kv.Get(keyName(k)))
			}
			s.commit(setAll("before")...)
			s.tamper = func(route string, f *tpc.Frame) {
				if strings.HasPrefix(route, name) { // its votes arrive, and its answers never do
					f.Messages = slices.DeleteFunc(slices.Clone(f.Messages), func(m tpc.Message) bool {
						_, isAnswer := m.(*tpc.Answer)
						return isAnswer
					})
				}
			}
			var reads []*call
			for range cluster.slaves {
				reads = append(reads, s.send(getAll...))
			}
			s.pass(tick / 4)
			s.takes(setAll("after")...)
			hedged := 0
			for _, c := range reads {
				results := s.ends(c, kv.OK).outcome.Results
				for _, r := range results {
					s.expect(string(r.Value) == string(results[0].Value), "one read has %q and %q", r.Value, results[0].Value)
				}
				if string(results[0].Value) == "after" {
					hedged++
				}
			}
			s.expect(hedged > 0, "no read was repeated after the write")
			s.sawNo("slave down")
			s.slave(name).breakConnection()
			s.sees("slave down " + name)
		})
	}
}
