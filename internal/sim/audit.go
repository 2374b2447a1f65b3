package sim

import (
	"slices"
	"strings"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// audit ends a run. Every key must be writable, the replicas must agree,
// nothing may be left of any batch, and every store must be sound.
func (w *world) audit() {
	w.stopClients()
	w.awaitHealth()
	w.checkMembers()
	w.replaceLostValues()
	var probe []kv.Op
	for _, key := range w.load.keys {
		probe = append(probe, kv.Append(key, nil))
	}
	w.await(func(then func()) *call { return w.list(w.leader(), &call{}, then) })
	w.await(func(then func()) *call { return w.submit(w.leader(), w.newCall(probe), then) })
	w.verify()
	if !w.poll(w.forgotten) {
		w.fail("batches are still remembered; the catalog has the verdicts %v", w.catalog.Verdicts)
	}
	w.checkHistory()
	for _, s := range w.slaves {
		if !s.rotten && s.working() {
			w.summary.Moved[w.shape.geometry] += s.replica.Storage().Stats().MovedBytes
			w.must(s.replica.Close())
			report, err := storage.Check(dataDir, s.storage())
			w.must(err)
			w.must(report.Err())
		}
	}
}

// checkMembers fails if a slave has been disowned that nobody removed.
func (w *world) checkMembers() {
	for _, s := range w.staying() {
		joined := w.poll(func() bool {
			return slices.ContainsFunc(w.catalog.Members, func(m tpc.Member) bool { return m.Store == s.store && !m.Leaving && !m.Away })
		})
		if !joined {
			w.fail("%s is no member", s.name)
		}
	}
	w.awaitHealth()
}

// replaceLostValues deletes what no slave can read, as an operator would. Any other
// damage must be repaired.
func (w *world) replaceLostValues() {
	if !w.damaged && w.lost == 0 && w.excused == "" {
		return
	}
	w.verifyOnce()
	w.awaitHealth()
	var ops []kv.Op
	for _, key := range w.load.keys {
		stores := inSyncStores(w.catalog, w.shape.partitionOf(key))
		intact := func(s *slave) bool { return slices.Contains(stores, s.store) && s.intactVersion(key) != 0 }
		if w.excused != "" || !slices.ContainsFunc(w.running(), intact) && w.exists(key, stores) {
			ops = append(ops, kv.Set(key, nil))
		}
	}
	if len(ops) > 0 {
		w.summary.Events["value lost"]++
		w.await(func(then func()) *call { return w.submit(w.leader(), w.newCall(ops), then) })
	}
}

// exists reports whether one of the stores has a key, readable or not.
func (w *world) exists(key string, stores []string) bool {
	return slices.ContainsFunc(w.running(), func(s *slave) bool {
		_, found := s.contentsOf(w.shape.partitionOf(key))[key]
		return found && slices.Contains(stores, s.store)
	})
}

// await makes a request that has to succeed.
func (w *world) await(send func(then func()) *call) *call {
	ended := false
	c := send(func() { ended = true })
	if !w.until(20*callTimeout, func() bool { return ended }) || c.err != nil {
		w.fail("%v failed on a healthy cluster: %v", c, c.err)
	}
	return c
}

// verify allows one pass to find rot, which that pass then has repaired.
func (w *world) verify() {
	for pass := range 2 {
		result := w.verifyOnce()
		if len(result.Differences)+len(result.Unchecked) == 0 || w.excused != "" {
			return
		}
		if pass > 0 && w.onlyBookkeepingIsDamaged(result) {
			return
		}
		if pass > 0 || !w.damaged && w.lost == 0 && !slices.ContainsFunc(w.slaves, func(s *slave) bool { return s.rotten }) {
			w.fail("the replicas do not agree: %v %v", result.Differences, result.Unchecked)
		}
		w.awaitHealth()
	}
}

// onlyBookkeepingIsDamaged reports whether verify has found only uploads and request ids
// that no replica can read. Those expire by themselves.
func (w *world) onlyBookkeepingIsDamaged(result *kv.Verification) bool {
	for _, s := range w.running() {
		for p := range w.shape.everyPartition().All() {
			if slices.Contains(inSyncStores(w.catalog, p), s.store) && len(s.intactContents(p)) < len(s.contentsOf(p)) {
				return false
			}
		}
	}
	other := func(difference string) bool { return !strings.Contains(difference, "is damaged on slave") }
	return (w.damaged || w.lost != 0) && len(result.Unchecked) == 0 && !slices.ContainsFunc(result.Differences, other)
}

func (w *world) verifyOnce() (result *kv.Verification) {
	w.command(func(m *master) {
		m.Verify(callTimeout, func(v kv.Verification, err error) {
			w.must(err)
			result = &v
		})
	})
	if !w.until(20*callTimeout, func() bool { return result != nil }) {
		w.fail("verify does not end")
	}
	return result
}

func (w *world) forgotten() bool {
	return len(w.catalog.Verdicts) == 0 && !slices.ContainsFunc(w.slaves, func(s *slave) bool {
		return !s.removed && s.working() && len(s.replica.Storage().Batches()) > 0
	})
}
