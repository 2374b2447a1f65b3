package sim

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// audit ends a run. Every key must be writable, the replicas must agree,
// nothing may be left of any batch, and every store must be sound.
func (w *world) audit() {
	w.stopClients()
	w.awaitHealth()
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
		if !s.rotten && !s.life.dead {
			w.summary.Moved[w.shape.geometry] += s.replica.Storage().Stats().MovedBytes
			w.must(s.replica.Close())
			report, err := storage.Check(dataDir, s.storage())
			w.must(err)
			w.must(report.Err())
		}
	}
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
		var result *kv.Verification
		m := w.leader()
		m.input(func() {
			m.Verify(callTimeout, func(v kv.Verification, err error) {
				w.must(err)
				result = &v
			})
		})
		if !w.until(20*callTimeout, func() bool { return result != nil }) {
			w.fail("verify does not end")
		}
		if len(result.Differences)+len(result.Unchecked) == 0 {
			return
		}
		if pass > 0 || !slices.ContainsFunc(w.slaves, func(s *slave) bool { return s.rotten }) {
			w.fail("the replicas do not agree: %v %v", result.Differences, result.Unchecked)
		}
		w.awaitHealth()
	}
}

func (w *world) forgotten() bool {
	return len(w.catalog.Verdicts) == 0 && !slices.ContainsFunc(w.slaves, func(s *slave) bool {
		return !s.removed && s.participant != nil && len(s.replica.Storage().Batches()) > 0
	})
}
