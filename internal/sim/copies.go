package sim

import (
	"maps"
	"slices"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// This file checks that the cluster never gives up a better copy for a worse one.
// It looks into the slaves' stores, and holds what it finds against the history.

// contents are the versions of the keys in one slave's copy of one partition.
type contents map[string]kv.Version

// contentsOf leaves out uploads and request ids.
func (s *slave) contentsOf(p tpc.Partition) contents {
	found := contents{}
	next := s.replica.Seek(tpc.NameOf(p, kv.Keys, "\x00"))
	for file, ok := next(); ok && file.Name.Partition() == p && file.Name.Space() == kv.Keys; file, ok = next() {
		found[file.Name.Key()] = file.Version
	}
	return found
}

// An acceptedLoss is what the connected slaves had when a loss was accepted.
type acceptedLoss struct {
	id        kv.Version
	partition tpc.Partition
	chosen    contents
	pending   bool                // the chosen slave has batches that may yet change that
	complete  map[string]contents // of those others whose copies were of one moment
}

// A replacedValue is an intact value that catch-up destroyed.
type replacedValue struct {
	slave, key string
	version    kv.Version
	at         kv.Version
}

// noteLoss is called as m begins to write a catalog, which may have a new loss.
func (w *world) noteLoss(m *master, next *tpc.Catalog) {
	if len(next.Losses) == 0 || slices.Equal(next.Losses, m.recorded.Losses) {
		return
	}
	loss := next.Losses[len(next.Losses)-1]
	for p := range loss.Partitions.All() {
		x := acceptedLoss{id: loss.ID, partition: p, complete: map[string]contents{}}
		for _, c := range m.conns {
			s := c.slave
			switch {
			case s.conn != c || !s.working() || m.reports[c.store] == nil:
			case c.store == inSyncStores(next, p)[0]:
				x.chosen, x.pending = s.contentsOf(p), s.hasPrepared() || s.isOld()
			case !s.copying.Has(p) && !s.isOld():
				x.complete[s.name] = s.contentsOf(p)
			}
		}
		if x.chosen != nil {
			w.history.losses = append(w.history.losses, x)
		}
	}
}

func (s *slave) hasPrepared() bool { return s.replica.Storage().Stats().Prepared > 0 }

// watchCatchUp is called before s handles f, and returns what to call afterwards.
func (s *slave) watchCatchUp(f tpc.Frame) (after func()) {
	var partitions tpc.PartitionSet
	var id kv.Version
	resolves := false
	for _, m := range f.Messages {
		switch m := m.(type) {
		case *tpc.Compare:
			partitions, id = partitions|only(m.Partition), m.ID
		case *tpc.Install:
			if len(m.Pieces) > 0 && !m.Staged {
				partitions, id = partitions|only(m.Pieces[0].Name.Partition()), m.ID
			}
		case *tpc.Outcome:
			resolves = resolves || !m.Void
		}
	}
	s.copying |= partitions
	if resolves || !s.w.damaged && s.w.lost == 0 || s.abused {
		return func() {}
	}
	before := map[tpc.Partition]contents{}
	for p := range partitions.All() {
		before[p] = s.intactContents(p)
	}
	return func() {
		for p := range partitions.All() {
			s.checkReplaced(p, before[p], id)
		}
	}
}

func (s *slave) intactContents(p tpc.Partition) contents {
	found := s.contentsOf(p)
	maps.DeleteFunc(found, func(key string, _ kv.Version) bool { return s.intactVersion(key) == 0 })
	return found
}

// intactVersion returns the version of a key if all of its value can be read, or else zero.
func (s *slave) intactVersion(key string) kv.Version {
	name := tpc.NameOf(s.w.shape.partitionOf(key), kv.Keys, key)
	file, found, err := s.replica.Stat(name)
	if !found || err != nil || file.Size > 0 && s.replica.ReadAt(name, make([]byte, file.Size), 0) != nil {
		return 0
	}
	return file.Version
}

// checkReplaced looks at the intact values that catch-up has just taken from s.
func (s *slave) checkReplaced(p tpc.Partition, before contents, at kv.Version) {
	w, after := s.w, s.contentsOf(p)
	for _, key := range slices.Sorted(maps.Keys(before)) {
		version := before[key]
		now, exists := after[key]
		if now == version {
			continue
		}
		if saved, err := s.replica.HasSetAside(tpc.NameOf(p, kv.Keys, key), version); saved || err != nil {
			w.summary.Events["value set aside"]++
			continue
		}
		if exists && now == 0 {
			w.history.replaced = append(w.history.replaced, replacedValue{s.name, key, version, at})
		}
		if loss := w.latestLoss(p); loss != nil && !loss.pending && version < loss.id && version > loss.chosen[key] && w.excused == "" {
			w.fail("%s had key %q at version %d, which the copy chosen after the loss lacks, and has not set it aside", s.name, key, version)
		}
	}
}

// latestLoss returns the catalog's latest loss of p, if all of it is known.
func (w *world) latestLoss(p tpc.Partition) *acceptedLoss {
	for i, x := range w.history.losses {
		if x.partition == p && slices.ContainsFunc(w.catalog.Losses, func(l tpc.Loss) bool { return l.ID == x.id && l.Partitions.Has(p) }) {
			return &w.history.losses[i]
		}
	}
	return nil
}

// checkReplacements fails if catch-up destroyed an intact copy of a current value.
func (r *replay) checkReplacements() {
	for _, x := range r.history.replaced {
		if r.known(x.key) && r.at(x.at)[place{key: x.key}].version == x.version {
			r.fail("%s had key %q intact at version %d, and catch-up made it unreadable at %d", x.slave, x.key, x.version, x.at)
		}
	}
}

// checkChoices fails if a loss was accepted with a worse copy than there was. The
// model knows a partition only up to its first loss.
func (r *replay) checkChoices() {
	var seen tpc.PartitionSet
	for _, x := range r.history.losses {
		first := !seen.Has(x.partition)
		seen |= only(x.partition)
		if !first || x.pending || r.history.firstLoss[x.partition] != x.id {
			continue
		}
		r.summary.Events["choice checked"]++
		chosen := r.completeThrough(x.chosen, x)
		for _, name := range slices.Sorted(maps.Keys(x.complete)) {
			if other := r.indexAt(x.complete[name].newest()); other > chosen {
				r.fail("the copy chosen for partition %d has every write up to %d, and that of %s up to %d", x.partition, r.idAt(chosen), name, r.idAt(other))
			}
		}
	}
}

func (c contents) newest() (version kv.Version) {
	for _, v := range c {
		version = max(version, v)
	}
	return version
}

// completeThrough returns the index of the last state before the loss of which the
// copy has each key, as it was then or later. A key with version zero is taken for current.
func (r *replay) completeThrough(found contents, loss acceptedLoss) int {
	end := r.indexAt(loss.id)
	through := end
	for _, key := range r.load.keys {
		version, exists := found[key]
		if r.shape.partitionOf(key) != loss.partition || exists && version == 0 {
			continue
		}
		last := end
		for last > 0 && r.states[last][place{key: key}].version != version {
			last--
		}
		if r.states[last][place{key: key}].version != version {
			last = end // a write whose outcome only the lost slaves and this one had
		}
		through = min(through, last)
	}
	return through
}

func (r *replay) idAt(index int) kv.Version {
	if index == 0 {
		return 0
	}
	return r.ids[index-1]
}
