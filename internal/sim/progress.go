package sim

import (
	"slices"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// This file demands what docs/guarantees.md says "goes on" while some slaves stay down.

// demandProgress is called when all faults have run out, except that slaves may be
// down. What should work can change, as slaves are evicted and others catch up.
func (w *world) demandProgress() {
	var failed *call
	for range 20 {
		if failed = w.probe(); failed == nil {
			return
		}
		w.pass(silence)
	}
	w.fail("the cluster should go on, but %v fails: %v", failed, failed.err)
}

// probe reads and writes the keys for which that should work, and returns a call that failed.
func (w *world) probe() *call {
	if w.excused != "" {
		return nil
	}
	readable, writable := w.shouldServe()
	var reads, writes []kv.Op
	for _, key := range w.load.keys {
		p := w.shape.partitionOf(key)
		if writable.Has(p) {
			writes = append(writes, kv.Set(key, []byte("probe")))
		} else if readable.Has(p) && !w.damaged {
			reads = append(reads, kv.Get(key))
		}
	}
	for _, ops := range [][]kv.Op{reads, writes} {
		if len(ops) == 0 {
			continue
		}
		w.summary.Events["progress demanded"]++
		c := w.submit(w.leader(), w.newCall(ops), func() {})
		w.until(2*callTimeout, func() bool { return c.ended != 0 })
		// A read of an expired key needs a write.
		if c.ended == 0 || c.err != nil && (ops[0].Kind.Writes() || !w.expiring(ops)) {
			return c
		}
	}
	return nil
}

// expiring reports whether some slave has one of these keys with an expiry.
func (w *world) expiring(ops []kv.Op) bool {
	return slices.ContainsFunc(w.running(), func(s *slave) bool {
		return slices.ContainsFunc(ops, func(op kv.Op) bool {
			file, _, _ := s.replica.Stat(tpc.NameOf(w.shape.partitionOf(op.Key), kv.Keys, op.Key))
			return file.Expiry != 0
		})
	})
}

func (w *world) running() []*slave {
	return slices.DeleteFunc(slices.Clone(w.slaves), func(s *slave) bool { return !s.working() })
}

// shouldServe returns the partitions that the slaves which run are enough for.
func (w *world) shouldServe() (readable, writable tpc.PartitionSet) {
	running := w.running()
	enough := len(slices.DeleteFunc(w.staying(), func(s *slave) bool { return !s.working() })) >= w.shape.minCopies
	for p := range w.shape.everyPartition().All() {
		if w.canBeTrusted(p, running) {
			readable |= only(p)
		}
	}
	if enough {
		writable = readable
	}
	// A batch in doubt waits for all of its partitions, and holds up its keys and any
	// catch-up. At the first level it also waits for min-copies in-sync replicas.
	decidable := writable
	if w.catalog.Level < tpc.LevelVerdictDigests {
		decidable = 0
	}
	blocked := w.blockedByDoubts(decidable, running)
	return readable &^ blocked, writable &^ blocked
}

// canBeTrusted reports whether p has a sound in-sync replica running, which is not
// alone with a log that it has cut.
func (w *world) canBeTrusted(p tpc.Partition, running []*slave) bool {
	stores := inSyncStores(w.catalog, p)
	sound, sure := 0, false
	for _, s := range running {
		if slices.Contains(stores, s.store) && w.facts(s.store).soundIn(p) {
			sound, sure = sound+1, sure || !w.leader().reports[s.store].isUnsure()
		}
	}
	return sure || sound > 1 || sound == len(stores)
}

// blockedByDoubts returns the partitions of the batches that slaves have reported,
// and that cannot be decided.
func (w *world) blockedByDoubts(decidable tpc.PartitionSet, running []*slave) (blocked tpc.PartitionSet) {
	var batches []kv.Version
	for _, s := range w.slaves {
		if report := w.leader().reports[s.store]; report != nil && !slices.Contains(running, s) {
			batches = append(batches, report.batches...)
		}
	}
	for _, s := range running {
		records, _ := s.replica.Records() // a note may be damaged
		for _, r := range records {
			if r.Outcome == nil {
				batches = append(batches, r.Batch)
			}
		}
	}
	// What one such batch holds up can in turn be what another waits for.
	for range batches {
		for _, batch := range batches {
			if partitions := w.history.batches[batch]; partitions&^(decidable&^blocked) != 0 {
				blocked |= partitions
			}
		}
	}
	return blocked
}
