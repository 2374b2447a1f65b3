package tpc

import "slices"

// This file is how a master decides the batches in doubt.
//
// Nobody has been told that such a batch is void, since that is recorded first.
// Somebody may have been told that it stands. So it must stand if it can have
// stood before, and is void otherwise.

// decideDoubts gives a verdict to each batch in doubt that can have one. Silent
// replicas are evicted by the same amendment, before this.
func (c *Coordinator) decideDoubts(a *amendment) {
	for _, d := range c.doubts.batches {
		silent := c.silentIn(a.Catalog, d.partitions)
		// A forgotten batch gets no verdict that a replica which has lost the outcome would obey.
		if c.forgotten(d) && (silent != 0 || !d.hasHolderIn(a.Catalog)) {
			continue
		}
		if silent != 0 && !c.blocksNeededCopy(a, d) {
			continue
		}
		v := c.verdictOn(a, d)
		if silent != 0 && !v.Void {
			v.Digests = d.digests()
		}
		if !v.Void {
			c.evictLacking(a, d)
		}
		if !d.hasHolderIn(a.Catalog) && silent == 0 {
			a.then(func() { c.dismiss(d) })
			continue
		}
		a.decide(v)
		a.then(func() { c.onRecovered(d, v) })
	}
}

func (d *doubt) hasHolderIn(cat *Catalog) bool {
	return slices.ContainsFunc(d.records, func(r heldRecord) bool { return cat.inSyncFor(r.by.ID)&d.partitions != 0 })
}

// forgotten reports whether d may have been committed, by a replica that no longer has it.
func (c *Coordinator) forgotten(d *doubt) bool {
	for p := range d.partitions.All() {
		// Where no holder is in sync, the replica may have joined after they left. That is
		// no reason to evict them elsewhere.
		shared := slices.ContainsFunc(d.holders(), func(m *member) bool { return m.inSync.Has(p) })
		if c.passed(d, p) && (shared || !d.hasHolderIn(c.catalog)) {
			return !c.knownVoid(d)
		}
	}
	return false
}

func (c *Coordinator) knownVoid(d *doubt) bool {
	return slices.ContainsFunc(c.members, func(m *member) bool { return m.first != nil && slices.Contains(m.first.voided, d.id) })
}

// evictForgetful evicts the slaves that hold a batch which another replica has forgotten.
// They have lost its outcome. It comes before the eviction of the absent, which could
// otherwise leave such a slave as the last replica.
func (c *Coordinator) evictForgetful(a *amendment) {
	for _, d := range c.doubts.batches {
		if !c.forgotten(d) {
			continue
		}
		for _, m := range d.holders() {
			for p := range (d.partitions &^ a.lostAfter(d.id)).All() {
				a.evict(m, p, "it may have lost an outcome")
			}
		}
		if !d.hasHolderIn(a.Catalog) {
			a.then(func() { c.dismiss(d) })
		}
	}
}

// silentIn returns those of the partitions that have a replica which has not reported.
func (c *Coordinator) silentIn(cat *Catalog, partitions PartitionSet) (silent PartitionSet) {
	for p := range partitions.All() {
		if !allReported(c.replicas(cat, p)) {
			silent |= p.set()
		}
	}
	return silent
}

// blocksNeededCopy reports whether d must be decided without its silent replicas.
// They cannot be evicted while too few are up, and a slave that would make them
// enough cannot catch up while d is in doubt.
//
// The silent replicas stay in sync, since they have every acknowledged write. The
// verdict has the digests of the votes, so one that returns without that vote is
// found out. Masters of the first level would not look.
func (c *Coordinator) blocksNeededCopy(a *amendment, d *doubt) bool {
	if c.Level() < LevelVerdictDigests || d.partitions&^c.readable != 0 {
		return false
	}
	needed := false
	for p := range d.partitions.All() {
		available := countFunc(c.members, func(m *member) bool { return m.up && (m.inSync | m.assigned).Has(p) })
		tooFew := countFunc(c.replicas(a.Catalog, p), (*member).isUp) < a.MinCopies
		needed = needed || tooFew && available >= a.MinCopies
	}
	return needed
}

func (c *Coordinator) verdictOn(a *amendment, d *doubt) Verdict {
	v := Verdict{Outcome: Outcome{Batch: d.id, Recovered: true}, Partitions: d.partitions}
	for p := range d.partitions.All() {
		v.Void = v.Void || !c.standsIn(a.Catalog, d, p)
	}
	if !v.Void {
		for _, r := range d.records {
			v.Aborted = append(v.Aborted, r.Refused...)
		}
		slices.Sort(v.Aborted)
		v.Aborted = slices.Compact(v.Aborted)
	}
	return v
}

// standsIn reports whether d can have stood, by what p's replicas have reported.
func (c *Coordinator) standsIn(cat *Catalog, d *doubt, p Partition) bool {
	if d.split(p) || cat.cutoff(p).voids(d.id) {
		return false
	}
	// The copy that was chosen after a loss may be older than d. That is no reason
	// to undo d in partitions that lost nothing.
	if cat.lostAfter(d.id).Has(p) {
		return true
	}
	replicas := c.replicas(cat, p)
	if c.passed(d, p) || !slices.ContainsFunc(replicas, func(m *member) bool { return d.heldBy(m, p) }) {
		return false
	}
	// Most likely d never reached a replica that lacks it. But that looks the same as
	// a disk that lost its last write. With two holders it is cheap to assume the
	// worst: the others are evicted, and writes go on.
	holders := countFunc(d.holders(), func(m *member) bool { return d.heldBy(m, p) })
	sureToLack := func(m *member) bool { return m.first != nil && !d.heldBy(m, p) && !m.first.gaps.at(d.id).Unsure }
	return holders >= 2 || !slices.ContainsFunc(replicas, sureToLack)
}

// passed reports whether a replica of p had d's outcome, and has forgotten d since.
func (c *Coordinator) passed(d *doubt, p Partition) bool {
	cutoff := c.catalog.cutoff(p)
	return !c.catalog.lostAfter(d.id).Has(p) && slices.ContainsFunc(c.members, func(m *member) bool {
		joinedLater := cutoff.voids(d.id) && slices.Contains(cutoff.Joined, m.ID)
		return m.first != nil && !d.heldBy(m, p) && m.first.passed(d.id, p) && !joinedLater
	})
}

// hangsOnAbsent reports whether a batch that can have stood would be lost if the
// replicas of p that are down were evicted.
func (c *Coordinator) hangsOnAbsent(cat *Catalog, p Partition) bool {
	up := slices.DeleteFunc(c.replicas(cat, p), func(m *member) bool { return !m.up })
	return slices.ContainsFunc(c.doubts.batches, func(d *doubt) bool {
		if !(d.partitions &^ cat.lostAfter(d.id)).Has(p) || slices.ContainsFunc(up, func(m *member) bool { return d.heldBy(m, p) }) {
			return false
		}
		// Whatever the others have reported, one unsure slave would be left to speak for all.
		aloneAndUnsure := len(up) == 1 && up[0].first.gaps.at(d.id).Unsure && up[0].first.unbroken.Has(p)
		return aloneAndUnsure || c.standsIn(cat, d, p)
	})
}

// evictLacking evicts the replicas that have reported without d, which stands.
func (c *Coordinator) evictLacking(a *amendment, d *doubt) {
	for p := range (d.partitions &^ a.lostAfter(d.id)).All() {
		for _, m := range c.replicas(a.Catalog, p) {
			if m.first != nil && !d.heldBy(m, p) {
				a.evict(m, p, "it lacks a batch that the other replicas hold")
			}
		}
	}
}

func (c *Coordinator) onRecovered(d *doubt, v Verdict) {
	c.doubts.remove(d.id)
	if v.Void {
		c.inform("batch recovered", "", "batch %d is void", d.id)
	} else {
		c.inform("batch recovered", "", "batch %d stands", d.id)
		c.distrust(d.partitions)
	}
	c.settle(&settlement{Verdict: v}, d.holders()...)
}

// dismiss drops a batch that only evicted slaves hold. It gets no verdict: it
// may have stood, and been forgotten, long ago.
func (c *Coordinator) dismiss(d *doubt) {
	c.doubts.remove(d.id)
	for _, r := range d.records {
		if r.by.up {
			r.by.discard(r.Record)
		}
	}
}
