package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// A slave can lack a batch for two reasons. Either it never logged the batch, or
// lost it; or it learned the outcome, and has forgotten the batch since. Recovery
// must know which, and the high-water mark cannot always tell: a slave that lost
// its last vote can take later writes while that batch is still in doubt. So the
// slave keeps a note of the ids that it skipped.

// A Gap is the ids between the end of a slave's log and the start of the epoch
// that fenced it next. The slave has no batch there, and has forgotten none.
type Gap struct {
	After, Before kv.Version

	// Partitions are those for which the slave has been in sync ever since.
	Partitions PartitionSet

	// Unsure says that the slave cut its log's tail there, and may have lost a vote.
	Unsure bool

	// Merged says that the gap stands for several, and for the batches between them. It
	// can make a batch in doubt stand, but is no proof that the slave lacks anything.
	Merged bool
}

// The bounds on what a slave notes between two Assures.
const (
	maxGaps   = 8
	maxVoided = 16
)

func (g Gap) covers(id kv.Version) bool { return g.After < id && id < g.Before }

// gaps are in order of id.
type gaps []Gap

// at returns the gap that covers id, or else one of no partitions.
func (gs gaps) at(id kv.Version) Gap {
	for _, g := range gs {
		if g.covers(id) {
			return g
		}
	}
	return Gap{}
}

// with returns gs and then next, less what gs covers of next already.
func (gs gaps) with(next Gap) gaps {
	gs = slices.Clone(gs)
	if len(gs) == 0 {
		return gaps{next}
	}
	last := &gs[len(gs)-1]
	next.After = max(next.After, last.Before)
	alike := last.Before == next.After && last.Unsure == next.Unsure && last.Partitions == next.Partitions
	if alike && !last.Merged {
		last.Before = next.Before
		return gs
	}
	gs = append(gs, next)
	if len(gs) <= maxGaps {
		return gs
	}
	// A gap that is too wide can cost an eviction. One that is missing can cost a write.
	a, b := gs[0], gs[1]
	gs[1] = Gap{After: a.After, Before: b.Before, Partitions: a.Partitions | b.Partitions, Unsure: a.Unsure || b.Unsure, Merged: true}
	return gs[1:]
}

// within returns gs as far as it concerns these partitions.
func (gs gaps) within(partitions PartitionSet) (kept gaps) {
	for _, g := range gs {
		g.Partitions &= partitions
		if g.Partitions != 0 {
			kept = append(kept, g)
		}
	}
	return kept
}

// noteGap is called when a master of a later epoch fences the slave.
func (p *Participant) noteGap(epoch uint64, inSync PartitionSet) {
	p.state.Gaps = gaps(p.state.Gaps).with(Gap{
		After: p.store.LastID(), Before: kv.MakeVersion(epoch, 0), Partitions: inSync, Unsure: p.unsure(),
	})
}

// unsure reports whether the log has been cut since a master last dealt with that.
func (p *Participant) unsure() bool { return p.store.Cuts() != p.state.Cuts }

func (p *Participant) onAssure() error {
	p.state.Cuts, p.state.Gaps = p.store.Cuts(), nil
	return p.store.SetState(&p.state)
}

// noteVoid remembers that a batch which the slave lacks is void. The verdict
// leaves the catalog once all have ACKed. If the holders then lost that outcome, a
// later master would take this slave for one that lost its vote, and would commit
// a write that had been refused.
func (p *Participant) noteVoid(batch kv.Version) error {
	skipped := func(id kv.Version) bool { return id > p.store.LastID() || gaps(p.state.Gaps).at(id).Partitions != 0 }
	if !skipped(batch) || slices.Contains(p.state.Voided, batch) {
		return nil
	}
	voided := slices.DeleteFunc(slices.Clone(p.state.Voided), func(id kv.Version) bool { return !skipped(id) })
	p.state.Voided = append(voided[max(0, len(voided)-maxVoided+1):], batch)
	return p.store.SetState(&p.state)
}
