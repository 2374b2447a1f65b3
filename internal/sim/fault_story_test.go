package sim

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func TestAMasterDiesBetweenTheVotesAndTheOutcome(t *testing.T) {
	tell(t, apart, func(s *story) {
		a, b := s.keysOn("s1")[0], s.keysOn("s2")[0]
		c := s.send(set(a, "both"), set(b, "both"))
		s.sees("s1→m1 VOTE-COMMIT b1", "s2→m1 VOTE-COMMIT b1")
		s.leader().crash()
		s.down("s2")
		s.ends(c, kv.Unknown)
		s.sees("m2: slave up s1")
		s.expect(s.leader().Status().InDoubt == 1, "status does not count the transaction in doubt")
		s.up("s2")
		s.sees("catalog: b1 stands", "m2→s1 GLOBAL-COMMIT b1", "m2→s2 GLOBAL-COMMIT b1")
		s.reads(a, "both")
		s.reads(b, "both")
	})
}

// take removes the next message of type M from a route, and stores it in taken.
func take[M tpc.Message](s *story, route string, taken *M) {
	s.tamper = func(on string, f *tpc.Frame) {
		for i, message := range f.Messages {
			if m, ok := message.(M); ok && on == route {
				*taken, f.Messages, s.tamper = m, slices.Concat(f.Messages[:i], f.Messages[i+1:]), nil
				return
			}
		}
	}
}

// slipIn adds m to the next numbered frame on a route.
func (s *story) slipIn(route string, m tpc.Message) {
	s.tamper = func(on string, f *tpc.Frame) {
		if on == route && f.Seq != 0 {
			f.Messages, s.tamper = append(slices.Clip(f.Messages), m), nil
		}
	}
}

func TestAVoteRequestAfterItsAbortIsRefused(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		var late *tpc.VoteRequest
		take(s, "m1→s2", &late)
		s.send(kv.Append("k0", []byte("+")))
		s.sees("catalog: b1 is void, s2 leaves", "client: ok", "s2 joins")
		s.slipIn("m1→s2", late)
		s.sees("m1→s2 VOTE-REQUEST b1", "m1: slave down s2", "s2→m1 report")
		s.sawNo("s2→m1 VOTE-COMMIT b1")
		s.sawNo("b1 prepared")
		s.commit(kv.Append("k0", []byte("!")))
		s.reads("k0", "old+!")
	})
}

func TestACommitThatASlaveLacksIsNoRepeat(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		s.commit(set("k0", "new"))
		s.cutAt("s2→m1 ACK")
		s.commit(set("k1", "told twice"))
		s.sees("s2→m1 ACK b2 (lost)", "m1→s2 GLOBAL-COMMIT b2", "s2→m1 ACK b2", "forget b2")
		s.sawNo("leaves")

		// Now s2 seems to vote as s1 does, on a batch that it never got.
		s.scene()
		take(s, "m1→s2", new(*tpc.VoteRequest))
		s.send(set("k0", "newer"))
		s.tamper = func(_ string, f *tpc.Frame) {
			if i := slices.IndexFunc(f.Messages, is[*tpc.Vote]); i >= 0 {
				s.slipIn("s2→m1", f.Messages[i])
			}
		}
		s.sees("m1→s2 GLOBAL-COMMIT b1", "s2→m1 lacks b1", "slave lost data s2", "s2 leaves", "s2 joins")
		s.down("s1")
		s.reads("k0", "newer")
	})
}

func TestAPausedMasterWakesAfterItsSuccessorHasWritten(t *testing.T) {
	cluster := everywhere(2, 2)
	cluster.cacheSize = 1 << 20
	tell(t, cluster, func(s *story) {
		s.reads("k0", "old")
		old, write := s.leader(), s.send(kv.Incr("k1", 1))
		s.sees("s2→m1 VOTE-COMMIT b1")
		old.frozen = true
		s.elect()
		s.sees("catalog: b1 stands")
		s.commit(set("k0", "new"))
		stale := s.sendTo(old, s.newCall([]kv.Op{kv.Get("k0")}))
		old.thaw()
		s.ends(stale, kv.Unavailable, "lost its leadership")
		s.ends(write, kv.OK)
		s.reads("k1", "1")
	})
}

func TestAReadSeesAllOfAWriteThatIsStillPrepared(t *testing.T) {
	tell(t, apart, func(s *story) {
		a, b := s.keysOn("s1")[0], s.keysOn("s2")[0]
		s.ends(s.send(set(a, "both"), set(b, "both")), kv.OK)
		s.sawNo("GLOBAL-COMMIT")
		results := s.ends(s.send(kv.Get(a), kv.Get(b)), kv.OK).outcome.Results
		s.sees("m1→s1 GLOBAL-COMMIT b1", "m1→s1 read", "m1→s2 GLOBAL-COMMIT b1", "m1→s2 read")
		s.sawNo("ACK b1")
		s.expect(string(results[0].Value) == "both" && string(results[1].Value) == "both", "the read gave %v", results)
	})
}

func TestCheckpointsPassAPreparedTransaction(t *testing.T) {
	tell(t, apart, func(s *story) {
		mine, other := s.keysOn("s1"), s.keysOn("s2")[0]
		s.abandon(set(mine[0], "both"), set(other, "both"))
		s.down("s2")
		s.sees("m2: slave up s1")
		for range 4 {
			s.commit(set(mine[1], strings.Repeat("x", 10<<10)))
			s.must(s.slave("s1").replica.Storage().Checkpoint())
		}
		s.slave("s1").stop(s.slave("s1").disk.PowerCut, 0)
		s.sees("report b1 prepared")
		s.up("s2")
		s.sees("catalog: b1 stands")
		s.reads(mine[0], "both")
	})
}

func TestWritersInOppositeOrdersAllCommit(t *testing.T) {
	tell(t, apart, func(s *story) {
		a, b := s.keysOn("s1")[1], s.keysOn("s2")[1]
		var calls []*call
		for range 20 {
			calls = append(calls, s.send(kv.Incr(a, 1), kv.Incr(b, 1)), s.send(kv.Incr(b, 1), kv.Incr(a, 1)))
		}
		for i, c := range calls {
			n := s.ends(c, kv.OK).outcome.Results[0].Number
			s.expect(n == int64(i+1), "writer %d had turn %d", i+1, n)
		}
		s.sawNo("void")
	})
}

func TestALostReplyIsUnknownAndOnlyARequestIDMakesARetrySafe(t *testing.T) {
	tell(t, everywhere(2, 2), func(s *story) {
		under := func(op kv.Op) *call {
			c := s.newCall([]kv.Op{op})
			c.requestID = "once"
			return s.sendTo(s.leader(), c)
		}
		c := under(kv.Incr("k1", 1))
		s.sees("s2→m1 VOTE-COMMIT b1")
		s.leader().stepDown("the master lost its leadership")
		s.ends(c, kv.Unknown, "unknown")
		s.sees("catalog: b1 stands")
		s.reads("k1", "1")
		s.sawNo("VOTE-REQUEST b2")
		s.expect(s.ends(under(kv.Incr("k1", 1)), kv.OK).outcome.Repeated, "the repeat is not called one")
		s.reads("k1", "1")
	})
}

func TestARequestIDServesOneTransaction(t *testing.T) {
	tell(t, everywhere(1, 1), func(s *story) {
		s.lossy = true // the model knows of no such misuse
		op := set("k1", "v")
		elsewhere, conditional := op, op
		elsewhere.Space, conditional.If = kv.Files, kv.IfPresent
		for i, op := range []kv.Op{op, set("k1", "w"), elsewhere, conditional} {
			c := s.newCall([]kv.Op{op})
			c.requestID = "once"
			if s.sendTo(s.leader(), c); i == 0 {
				s.ends(c, kv.OK)
			} else {
				s.ends(c, kv.Invalid, "already used for another transaction")
			}
		}
	})
}

// servesNothingUntil reads k0 again and again while a line is awaited.
func (s *story) servesNothingUntil(name, line, value string) {
	for range 200 {
		if slices.ContainsFunc(s.lines, func(l string) bool { return strings.Contains(l, line) }) {
			break
		}
		s.sawNo(name + " read")
		s.reads("k0", value)
		s.pass(2 * time.Millisecond)
	}
	s.sees(line)
}

func TestAnEmptySlaveServesNothingUntilItHasCaughtUp(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		s.slave("s2").wipe()
		s.sees("slave replaced s2")
		s.servesNothingUntil("s2", "s2 joins", "old")
		s.down("s1")
		s.reads("k0", "old")
	})
}

func TestASlaveOnAnOldDiskIsFoundOutEvenByANewMaster(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		s2 := s.slave("s2")
		old := s2.disk.Clone()
		s.commit(set("k0", "new"))
		s.leader().crash()
		s2.stop(func() { s2.disk = old }, 0)
		s.sees("m2: slave lost data s2: its data is older than it was")
		s.servesNothingUntil("s2", "s2 joins", "new")
		s.down("s1")
		s.reads("k0", "new")
	})
}

func TestAMasterStartedAnewNeitherErasesSlavesNorFormsACluster(t *testing.T) {
	tell(t, everywhere(2, 2), func(s *story) {
		ours := s.catalog
		s.catalog = &tpc.Catalog{Cluster: "anew", Partitions: 1, Replicas: 2, MinCopies: 2, Slaves: 2}
		s.failover()
		s.sees("refusal: the slave belongs to cluster sim, and this master to cluster anew")
		s.pass(2 * grace)
		s.ends(s.send(set("k0", "new")), kv.Unavailable, "waiting for 2 more slaves")
		s.sawNo("fence")
		s.catalog = ours
		s.failover()
		s.reads("k0", "old")
	})
}

func TestAHungSlaveIsDroppedThoughItsPulseGoesOn(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s.slave("s3").hung = true
		c := s.send(set("k0", "new"))
		s.sees("slave down s3: its disk seems hung", "catalog: b1 is void, s3 leaves", "m1→s1 VOTE-REQUEST b2")
		s.ends(c, kv.OK)
		s.slave("s3").hung = false
	})
}

func TestABusySlaveIsKeptAndTheCallEndsByItsDeadline(t *testing.T) {
	tell(t, everywhere(3, 2), func(s *story) {
		s3 := s.slave("s3")
		s3.hung = true
		s3.life.every(tpc.PulseInterval, func() { s3.syncs++ })
		s.ends(s.send(set("k0", "new")), kv.Unknown, "the vote of slave s3")
		s.pass(time.Second)
		s3.hung = false
		s.sees("s3→m1 VOTE-COMMIT b1", "GLOBAL-COMMIT b1")
		s.sawNo("slave down")
		s.reads("k0", "new")
	})
}

func TestCatchUpEndsUnderSteadyWrites(t *testing.T) {
	tell(t, everywhere(2, 1), func(s *story) {
		s.down("s2")
		s.fill(40, 1<<10)
		writing := true
		for k := range 40 { // more than are ever few, and faster than they are copied
			var write func()
			write = func() {
				if writing {
					s.submit(s.leader(), s.newCall([]kv.Op{set(keyName(k), strconv.Itoa(s.unique()))}), write)
				}
			}
			write()
		}
		s.up("s2")
		s.sees("slave up s2", "m1→s1 VOTE-REQUEST", "s2 joins", "m1→s2 VOTE-REQUEST")
		writing = false
		s.pass(silence)
		for _, c := range s.history.calls {
			s.ends(c, kv.OK)
		}
	})
}

func TestASlowerClockDoesNotBringAnExpiredKeyBack(t *testing.T) {
	for name, look := range map[string]struct {
		ops  []kv.Op
		code kv.Code
	}{
		"seen by a read":                 {[]kv.Op{kv.Get("k0")}, kv.OK},
		"seen by an aborted transaction": {[]kv.Op{kv.Delete("k0")}, kv.NotFound},
	} {
		t.Run(name, func(t *testing.T) {
			tell(t, everywhere(2, 2), func(s *story) {
				s.commit(set("k0", "brief").WithTTL(time.Minute))
				s.leader().skew = time.Hour
				c := s.ends(s.send(look.ops...), look.code)
				s.expect(c.err != nil || !c.outcome.Results[0].Found, "the key has not expired")
				s.failover()
				s.reads("k0", "")
			})
		})
	}
}
