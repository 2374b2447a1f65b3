package sim

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// The ledger knows what has really happened to each store. From that it knows
// what docs/guarantees.md still promises. A run must keep every acknowledged write
// unless it meets one of that page's limits, each of which is a call of excuse, or
// an operator accepts a loss.
type ledger struct {
	stores map[string]*storeFacts // by id

	excused string           // the limit that the run has met, if any
	lost    tpc.PartitionSet // where a loss has been accepted
	damaged bool             // some values may be unreadable

	nonsense, diverged bool // some slave has had that quirk
}

// A harm is what a store may have lost of its log. Each is worse than the one before.
type harm int

const (
	unharmed   harm = iota
	cutTail         // its last records, and it knows that it may have
	rolledBack      // any of its latest records, and it does not know
)

type storeFacts struct {
	destroyed bool // wiped, gone for good, or too damaged to open
	everHurt  bool

	harm     harm
	harmedIn tpc.PartitionSet // where it has not been found sound or copied again since
	harmedAt int              // a moment
}

func (w *world) facts(store string) *storeFacts {
	if w.stores[store] == nil {
		w.stores[store] = &storeFacts{}
	}
	return w.stores[store]
}

func (f *storeFacts) harmIn(p tpc.Partition) harm {
	if f.destroyed || !f.harmedIn.Has(p) {
		return unharmed
	}
	return f.harm
}

func (f *storeFacts) soundIn(p tpc.Partition) bool { return !f.destroyed && !f.harmedIn.Has(p) }

func (w *world) excuse(format string, args ...any) {
	if w.excused == "" {
		w.excused = fmt.Sprintf(format, args...)
		w.logf("NO PROMISE: %s", w.excused)
	}
}

// inSyncStores returns the ids of the stores that cat has in sync for p.
func inSyncStores(cat *tpc.Catalog, p tpc.Partition) (stores []string) {
	for _, m := range cat.Members {
		if int(p) < len(cat.InSync) && slices.Contains(cat.InSync[p], m.ID) {
			stores = append(stores, m.Store)
		}
	}
	return stores
}

// A census counts stores by their state in one partition.
type census struct{ sound, cutTail, rolledBack int }

func (w *world) census(stores []string, p tpc.Partition) (c census) {
	for _, store := range stores {
		switch f := w.facts(store); {
		case f.soundIn(p):
			c.sound++
		case f.harmIn(p) == cutTail:
			c.cutTail++
		case f.harmIn(p) == rolledBack:
			c.rolledBack++
		}
	}
	return c
}

// misleading reports whether a master may believe these stores without a sound one,
// and be wrong. One that has cut its log is not to be believed alone.
func (c census) misleading() bool { return c.sound == 0 && (c.rolledBack > 0 || c.cutTail > 1) }

// hurt notes that s's store may have lost part of its log.
func (w *world) hurt(s *slave, h harm) {
	f := w.facts(s.store)
	if f.harmedIn == 0 {
		f.harm = unharmed
	}
	f.everHurt, f.harm, f.harmedIn, f.harmedAt = true, max(f.harm, h), w.shape.everyPartition(), w.moment()
	w.checkSoundCopiesLeft()
}

// destroy notes that s's store will never be opened again.
func (w *world) destroy(s *slave) {
	f := w.facts(s.store)
	f.destroyed, f.everHurt = true, true
	w.checkSoundCopiesLeft()
}

// noteLeftBehind notes that a slave lacks a batch which was decided while it was silent.
// It has lost nothing, but cannot stand in for the replica that had the batch.
func (w *world) noteLeftBehind(name string) {
	for _, s := range w.staying() {
		if f := w.facts(s.store); s.name == name && f.harmedIn == 0 {
			f.harm, f.harmedIn, f.harmedAt = unharmed, w.shape.everyPartition(), 0
		}
	}
}

// checkSoundCopiesLeft is the limit "If every in-sync replica loses the same write,
// it is gone". If all of them are destroyed, the cluster knows that and waits.
func (w *world) checkSoundCopiesLeft() {
	for p := range w.shape.everyPartition().All() {
		if c := w.census(inSyncStores(w.catalog, p), p); c.sound == 0 && c.cutTail+c.rolledBack > 0 {
			w.excuse("no in-sync replica of partition %d has all of its log", p)
		}
	}
}

// isLastSoundCopy reports whether s has the only sound in-sync copy of some partition.
func (w *world) isLastSoundCopy(s *slave) bool {
	for p := range w.shape.everyPartition().All() {
		stores := inSyncStores(w.catalog, p)
		others := slices.DeleteFunc(slices.Clone(stores), func(store string) bool { return store == s.store })
		if len(others) < len(stores) && w.census(others, p).sound == 0 {
			return true
		}
	}
	return false
}

// auditCatalog is called as master m's catalog next takes the place of old.
func (w *world) auditCatalog(m *master, old, next *tpc.Catalog) {
	for _, loss := range next.Losses {
		w.lost |= loss.Partitions
	}
	for p := range tpc.Partition(len(old.InSync)) {
		was, is := inSyncStores(old, p), inSyncStores(next, p)
		for _, store := range is {
			if f := w.facts(store); !slices.Contains(was, store) && m.hasHeardSince(store, f.harmedAt) {
				f.harmedIn &^= only(p)
			}
		}
		if w.census(was, p).sound > 0 && w.census(is, p).misleading() && !w.evictedForABatch(m, was, p, next) {
			w.excuse("partition %d goes on with no witness of what its replicas have lost", p)
		}
	}
	for _, x := range next.Cutoffs {
		heard := slices.DeleteFunc(inSyncStores(next, x.Partition), func(store string) bool {
			r := m.reports[store]
			return r == nil || !r.opened && w.facts(store).soundIn(x.Partition)
		})
		if x.Epoch == next.Epoch && w.census(heard, x.Partition).misleading() {
			w.excuse("partition %d is read with no witness of what its replicas have lost", x.Partition)
		}
	}
	for _, v := range next.Verdicts {
		switch {
		case !v.Recovered || hasVerdict(old, v.Batch):
		case v.Void:
			w.auditVoid(m, old, v)
		case !w.history.hasOutcome(v.Batch): // or a slave has passed the outcome on
			w.checkAborted(m, next, v)
		}
	}
}

// evictedForABatch reports whether next decides a batch in doubt while a sound replica
// of p is connected. The master then had its witness.
func (w *world) evictedForABatch(m *master, stores []string, p tpc.Partition, next *tpc.Catalog) bool {
	decides := slices.ContainsFunc(next.Verdicts, func(v tpc.Verdict) bool { return v.Recovered && v.Partitions.Has(p) && !hasVerdict(w.catalog, v.Batch) })
	return decides && slices.ContainsFunc(m.conns, func(c *conn) bool {
		return slices.Contains(stores, c.store) && w.facts(c.store).soundIn(p) && m.reports[c.store] != nil && m.reports[c.store].opened
	})
}

func hasVerdict(cat *tpc.Catalog, batch kv.Version) bool {
	return slices.ContainsFunc(cat.Verdicts, func(v tpc.Verdict) bool { return v.Batch == batch })
}

// checkAborted fails if a batch stands without a transaction that all its remaining
// replicas voted for. They may have built later transactions of the batch on that one.
func (w *world) checkAborted(m *master, next *tpc.Catalog, v tpc.Verdict) {
	for _, id := range v.Aborted {
		refused := v.Partitions&w.lost != 0
		for p := range v.Partitions.All() {
			for _, store := range inSyncStores(next, p) {
				refused = refused || m.reports[store] != nil && slices.Contains(m.reports[store].refused, id)
			}
		}
		if !refused {
			w.fail("batch %d stands without transaction %d, which no in-sync replica refused", v.Batch, id)
		}
	}
}

// auditVoid is the limit that a write which a replica has silently lost needs two
// holders to be known again.
func (w *world) auditVoid(m *master, cat *tpc.Catalog, v tpc.Verdict) {
	for p := range v.Partitions.All() {
		holders, lostBySome := 0, false
		for _, store := range inSyncStores(cat, p) {
			switch r := m.reports[store]; {
			case r == nil || !r.opened:
			case r.holds(v.Batch):
				holders++
			case w.facts(store).harmIn(p) == rolledBack:
				lostBySome = true
			}
		}
		if lostBySome && holders < 2 {
			w.excuse("a replica of partition %d has silently lost batch %d, and fewer than two hold it", p, v.Batch)
		}
	}
}

// forgiveHarms finds the harmed stores sound again, once a master has heard them and
// all their peers, and has nothing left to repair.
func (w *world) forgiveHarms() {
	m := w.leader()
	for _, s := range w.slaves {
		if f := w.facts(s.store); f.harmedIn != 0 && m.hasHeardSince(s.store, f.harmedAt) && m.recorded == w.catalog && w.healthy() {
			f.harmedIn = 0
		}
	}
}

// A heardReport is the latest report that a master has had from a store.
type heardReport struct {
	opened    bool         // the master has acted on this or an earlier report
	dialledAt int          // a moment
	batches   []kv.Version // in this or an earlier report
	refused   []kv.Version // likewise, of those that were prepared
	unsure    bool         // likewise
}

func (r *heardReport) isUnsure() bool { return r != nil && r.unsure }

func (r *heardReport) holds(batch kv.Version) bool { return slices.Contains(r.batches, batch) }

// hear notes any report in a frame that has reached m.
func (m *master) hear(c *conn, f tpc.Frame) {
	for _, message := range f.Messages {
		report, ok := message.(*tpc.Report)
		if !ok || !slices.Contains(m.conns, c) {
			continue
		}
		if m.reports[c.store] == nil {
			m.reports[c.store] = &heardReport{}
		}
		r := m.reports[c.store]
		r.dialledAt, r.unsure = c.dialledAt, r.unsure || report.Unsure
		for _, record := range report.Batches {
			r.batches, r.refused = append(r.batches, record.Batch), append(r.refused, record.Refused...)
		}
	}
}

func (m *master) noteOpened(name string) {
	for _, c := range m.conns {
		if r := m.reports[c.store]; r != nil && c.slave.name == name {
			r.opened = true
		}
	}
}

func (m *master) hasHeardSince(store string, moment int) bool {
	return m.reports[store] != nil && m.reports[store].dialledAt > moment
}

// checkAccusation fails if a master says that a slave has lost data, and nothing has
// ever happened to any store. That would cost a sound copy.
func (w *world) checkAccusation(e tpc.Event) {
	for _, f := range w.stores {
		if f.everHurt {
			return
		}
	}
	if w.lost == 0 && !w.damaged && w.excused == "" {
		w.fail("no store has lost anything, and yet: %s %s: %s", e.What, e.Slave, e.Detail)
	}
}
