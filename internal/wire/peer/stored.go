package peer

import (
	"errors"
	"fmt"
	"math/bits"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

// The types that are stored as well as sent.

// Catalog codes the masters' catalog.
func Catalog(c *wire.Codec, cat *tpc.Catalog) {
	defer c.End(c.Begin())
	wire.String(c, &cat.Cluster)
	wire.Uint(c, &cat.Epoch)
	wire.Uint(c, &cat.Index)
	wire.Int(c, &cat.Partitions)
	wire.Int(c, &cat.Replicas)
	wire.Int(c, &cat.MinCopies)
	wire.Int(c, &cat.Slaves)
	wire.Slice(c, &cat.Members, member)
	wire.Uint(c, &cat.LastID)
	wire.BoundedSlice(c, &cat.InSync, tpc.MaxPartitions, slaves)
	wire.Slice(c, &cat.Verdicts, verdict)
	wire.BoundedSlice(c, &cat.Cutoffs, tpc.MaxPartitions, cutoff)
	wire.Uint(c, &cat.Level)
	wire.Bool(c, &cat.Rebuilt)
	wire.BoundedSlice(c, &cat.Losses, tpc.MaxPartitions, loss)
	wire.BoundedSlice(c, &cat.Replaced, tpc.MaxSlaves, replacedSlave)
	if c.Decoding() {
		c.Fail(checkCatalog(cat))
	}
}

func checkCatalog(cat *tpc.Catalog) error {
	switch {
	case cat.Partitions < 1 || cat.Partitions > tpc.MaxPartitions:
		return fmt.Errorf("a catalog has %d partitions", cat.Partitions)
	case len(cat.InSync) != 0 && len(cat.InSync) != cat.Partitions:
		return fmt.Errorf("a catalog has %d in-sync sets for %d partitions", len(cat.InSync), cat.Partitions)
	case cat.MinCopies < 1 || cat.MinCopies > cat.Replicas:
		return fmt.Errorf("a catalog wants at least %d of %d copies", cat.MinCopies, cat.Replicas)
	}
	for _, v := range cat.Verdicts {
		if bits.Len64(uint64(v.Partitions)) > len(cat.InSync) {
			return errors.New("a verdict names a partition that has no in-sync set")
		}
	}
	return checkInSync(cat)
}

// checkInSync wants each set to be of members, and to name none twice.
func checkInSync(cat *tpc.Catalog) error {
	lastSeen := make(map[tpc.SlaveID]int, len(cat.Members))
	for _, m := range cat.Members {
		lastSeen[m.ID] = -1
	}
	for p, set := range cat.InSync {
		for _, id := range set {
			if last, known := lastSeen[id]; !known || last == p {
				return fmt.Errorf("the in-sync set of partition %d has slave %d, which is no member or is there twice", p, id)
			}
			lastSeen[id] = p
		}
	}
	return nil
}

func member(c *wire.Codec, m *tpc.Member) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.ID)
	wire.String(c, &m.Name)
	wire.String(c, &m.Store)
	wire.Uint(c, &m.Mark)
	wire.Bool(c, &m.Away)
	wire.Bool(c, &m.Leaving)
	wire.Uint(c, &m.Diverged)
}

func slaves(c *wire.Codec, ids *[]tpc.SlaveID) { wire.Slice(c, ids, wire.Uint) }

func verdict(c *wire.Codec, v *tpc.Verdict) {
	defer c.End(c.Begin())
	outcome(c, &v.Outcome)
	wire.Uint(c, &v.Partitions)
	wire.Slice(c, &v.Digests, digest)
}

func loss(c *wire.Codec, x *tpc.Loss) {
	defer c.End(c.Begin())
	wire.Uint(c, &x.ID)
	wire.Uint(c, &x.Partitions)
}

func replacedSlave(c *wire.Codec, id *tpc.ReplacedSlave) {
	defer c.End(c.Begin())
	wire.String(c, &id.Name)
	wire.String(c, &id.Store)
	wire.Uint(c, &id.Diverged)
}

func cutoff(c *wire.Codec, x *tpc.Cutoff) {
	defer c.End(c.Begin())
	partition(c, &x.Partition)
	wire.Uint(c, &x.Epoch)
	wire.Slice(c, &x.Spared, wire.Uint)
	slaves(c, &x.Joined)
}

// Record codes what a slave logs about a batch.
func Record(c *wire.Codec, r *tpc.Record) {
	defer c.End(c.Begin())
	wire.Uint(c, &r.Batch)
	wire.Uint(c, &r.Partitions)
	slaves(c, &r.Slaves)
	wire.Pointer(c, &r.Outcome, outcome)
	wire.Slice(c, &r.Digests, digest)
	wire.Slice(c, &r.Txns, txnRecord)
	wire.Slice(c, &r.IDs, wire.Uint)
	wire.Slice(c, &r.Refused, wire.Uint)
	wire.Slice(c, &r.Keys, wire.Uint)
}

func txnRecord(c *wire.Codec, t *tpc.TxnRecord) {
	defer c.End(c.Begin())
	wire.Uint(c, &t.ID)
	wire.Slice(c, &t.Writes, write)
	wire.Bool(c, &t.No)
}

func write(c *wire.Codec, w *tpc.Write) {
	defer c.End(c.Begin())
	wire.Uint(c, &w.Kind)
	wire.String(c, &w.Key)
	wire.Uint(c, &w.Space)
}

// State codes what a slave keeps beside its batches.
func State(c *wire.Codec, s *tpc.State) {
	defer c.End(c.Begin())
	wire.Uint(c, &s.Slave)
	wire.Slice(c, &s.Marks, mark)
	wire.Uint(c, &s.Cuts)
	wire.Pointer(c, &s.Catalog, Catalog)
	wire.Slice(c, &s.Gaps, gap)
	wire.Slice(c, &s.Voided, wire.Uint)
	wire.Slice(c, &s.OldCopies, slaveCopy)
	wire.Slice(c, &s.Unsaved, name)
	wire.Bool(c, &s.KnowsCopies)
}

func gap(c *wire.Codec, g *tpc.Gap) {
	defer c.End(c.Begin())
	wire.Uint(c, &g.After)
	wire.Uint(c, &g.Before)
	wire.Uint(c, &g.Partitions)
	wire.Bool(c, &g.Unsure)
	wire.Bool(c, &g.Merged)
}

func slaveCopy(c *wire.Codec, x *tpc.Copy) {
	defer c.End(c.Begin())
	wire.Uint(c, &x.Partitions)
	wire.Uint(c, &x.Through)
	wire.Bool(c, &x.Mixed)
	wire.Bool(c, &x.Estimated)
}
