package tpc

import "slices"

// Masters may have raised epochs and written catalogs that none of the slaves
// which a rebuild hears has been told of. It leaves room for this many of each,
// or a slave that has been told would take the rebuilt catalog for an old one.
const (
	epochMargin = 100
	indexMargin = 1 << 20
)

// Rebuild makes a catalog from the copies that slaves keep, for when every
// master's is lost. It also returns the names of the slaves that have not said
// hello, and may have a newer copy on which a write depends. It returns nil if no
// slave has any.
//
// A slave gets each catalog before any batch that depends on it, so the newest
// copy is right about who holds every acknowledged write.
func Rebuild(hellos []*Hello) (cat *Catalog, missing []string) {
	for _, h := range hellos {
		// A catalog from before the cluster formed names no slave to wait for. The cluster
		// would form again from it, with any empty slave in sync.
		if h.Catalog != nil && h.Catalog.formed() && (cat == nil || h.Catalog.Cluster == cat.Cluster && h.Catalog.Index > cat.Index) {
			cat = h.Catalog
		}
	}
	if cat == nil {
		return nil, nil
	}
	writers := cat.possibleWriters()
	for _, m := range cat.Members {
		if slices.Contains(writers, m.ID) && !slices.ContainsFunc(hellos, func(h *Hello) bool { return h.Store == m.Store }) {
			missing = append(missing, m.Name)
		}
	}
	cat = cat.next()
	cat.Index += indexMargin
	cat.Rebuilt = true
	for _, h := range hellos {
		if h.Cluster == cat.Cluster {
			cat.Epoch = max(cat.Epoch, h.Epoch+epochMargin)
		}
	}
	return cat, missing
}

// possibleWriters returns slaves of which at least one takes part in every write
// under c or a later catalog that they have not heard of. Those are the in-sync
// slaves, and those that are catching up if they are enough to write alone: they
// can have joined just as the others were cut off.
func (c *Catalog) possibleWriters() (ids []SlaveID) {
	for p, inSync := range c.InSync {
		ids = append(ids, inSync...)
		joining := slices.DeleteFunc(c.placement(Partition(p)), func(id SlaveID) bool { return slices.Contains(inSync, id) })
		if len(joining) >= c.MinCopies {
			ids = append(ids, joining...)
		}
	}
	return ids
}
