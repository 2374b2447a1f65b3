package tpc

import (
	"cmp"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// doubts are the batches of earlier epochs that have no known outcome. Their
// keys can be neither read nor written.
type doubts struct {
	batches    []*doubt // in order of id
	keys       map[KeyHash]bool
	partitions PartitionSet
}

type doubt struct {
	id         kv.Version
	partitions PartitionSet
	records    []heldRecord
}

type heldRecord struct {
	by *member
	*Record
}

func (ds *doubts) find(id kv.Version) *doubt {
	for _, d := range ds.batches {
		if d.id == id {
			return d
		}
	}
	return nil
}

func (ds *doubts) add(m *member, r *Record) {
	d := ds.find(r.Batch)
	if d == nil {
		d = &doubt{id: r.Batch, partitions: r.Partitions}
		ds.batches = append(ds.batches, d)
		slices.SortFunc(ds.batches, func(a, b *doubt) int { return cmp.Compare(a.id, b.id) })
	}
	d.records = append(d.records, heldRecord{m, r})
	ds.index()
}

func (ds *doubts) remove(id kv.Version) {
	ds.batches = slices.DeleteFunc(ds.batches, func(d *doubt) bool { return d.id == id })
	ds.index()
}

func (ds *doubts) index() {
	ds.keys, ds.partitions = map[KeyHash]bool{}, 0
	for _, d := range ds.batches {
		ds.partitions |= d.partitions
		for _, r := range d.records {
			for _, key := range r.Keys {
				ds.keys[key] = true
			}
		}
	}
}

// transactions counts those in doubt.
func (ds *doubts) transactions() int {
	ids := map[kv.Version]bool{}
	for _, d := range ds.batches {
		for _, r := range d.records {
			for _, id := range r.IDs {
				ids[id] = true
			}
		}
	}
	return len(ids)
}

func (c *Coordinator) whyInDoubt() *kv.Error {
	return kv.Errorf(kv.Unavailable, "%s in doubt until a slave reports: %s",
		count(c.doubts.transactions(), "transaction"), c.describeAbsent(c.doubts.partitions))
}

func (d *doubt) holders() (holders []*member) {
	if d != nil {
		for _, r := range d.records {
			holders = append(holders, r.by)
		}
	}
	return holders
}

// heldBy reports whether m has voted on d in p.
func (d *doubt) heldBy(m *member, p Partition) bool {
	return slices.ContainsFunc(d.records, func(r heldRecord) bool {
		_, voted := digestOf(r.Digests, p)
		return r.by == m && voted
	})
}

// digests returns one of the votes for each partition.
func (d *doubt) digests() (digests []Digest) {
	for _, r := range d.records {
		for _, digest := range r.Digests {
			if _, known := digestOf(digests, digest.Partition); !known {
				digests = append(digests, digest)
			}
		}
	}
	return digests
}

// split reports whether any two votes differ in p. That of a slave which has been
// evicted since counts too, because its noes do: without it, a transaction could
// be aborted after the others had built on it.
func (d *doubt) split(p Partition) bool {
	var sums []uint64
	for _, r := range d.records {
		if sum, held := digestOf(r.Digests, p); held {
			sums = append(sums, sum)
		}
	}
	return len(slices.Compact(sums)) > 1
}

// cutOffUnknown lets a partition be read while some of its replicas are silent.
// They may hold a batch that those who have reported lack. It has not stood, but
// would seem to if a later master heard only from its holders, and then a read
// would have missed it. So that it is void is recorded first.
func (c *Coordinator) cutOffUnknown(a *amendment) {
	for p := range c.reached.All() {
		old, complete := a.cutoff(p), allReported(c.replicas(a.Catalog, p))
		obsolete := complete && old.Epoch != 0 && !c.doubts.partitions.Has(p)
		if !obsolete && (complete || old.Epoch == a.Epoch) {
			continue
		}
		a.Cutoffs = slices.DeleteFunc(a.Cutoffs, func(x Cutoff) bool { return x.Partition == p })
		if !complete {
			a.Cutoffs = append(a.Cutoffs, Cutoff{p, a.Epoch, slices.DeleteFunc(c.heldIn(p), old.voids), old.Joined})
		}
		a.then(func() {})
	}
}

// heldIn returns the unsettled batches that some replica of p has reported.
func (c *Coordinator) heldIn(p Partition) (batches []kv.Version) {
	for _, s := range c.settling {
		if s.Partitions.Has(p) {
			batches = append(batches, s.Batch)
		}
	}
	for _, d := range c.doubts.batches {
		if slices.ContainsFunc(d.holders(), func(m *member) bool { return d.heldBy(m, p) }) {
			batches = append(batches, d.id)
		}
	}
	return batches
}
