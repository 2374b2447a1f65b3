package tpc

import "github.com/tpckv/tpckv/kv"

// This file is the transfers that free room.

// A purpose is what a transfer is for.
type purpose uint8

const (
	copying purpose = iota

	// pruning deletes what the in-sync replicas do not have, and copies only values
	// that have shrunk. A full slave may have room only once it has done all that.
	pruning

	// erasing deletes all of the partition. Either it is no longer the slave's, or the
	// slave's copy is wrong in a way that versions do not show.
	erasing
)

// purposeFor returns what should be done next about m's copy of p, for which it is not in sync.
func (m *member) purposeFor(p Partition) purpose {
	switch {
	case !m.assigned.Has(p) || (m.Diverged &^ m.erased).Has(p):
		return erasing
	case m.toPrune.Has(p):
		return pruning
	}
	return copying
}

// erase first has each in-sync replica read the partition. The slave may have the only
// intact copy of a value that they cannot read.
func (c *Coordinator) erase(t *transfer) {
	if len(t.unsearched) == 0 {
		c.compare(t, &Answer{})
		return
	}
	source := t.unsearched[0]
	if source.closed {
		c.abandon(t, kv.Unavailable)
		return
	}
	query := c.await(t, source, func(page *Answer) { c.saveUnreadable(t, page) })
	source.send(&Survey{Query: query, Partition: t.partition, From: t.searched, Budget: c.config.CopyChunk, Sums: true}, 0)
}

// saveUnreadable sends the slave a marker for each such value. That has it set its own value aside.
func (c *Coordinator) saveUnreadable(t *transfer, page *Answer) {
	c.allowance -= c.config.CopyChunk / 4 // the replica has read that chunk, but sent little
	t.searched = page.Next
	if t.searched.Name == "" {
		t.unsearched = t.unsearched[1:]
	}
	var markers []Piece
	for _, item := range page.Items {
		if item.Damaged {
			markers = append(markers, Piece{Span: whole(item.Name), Damaged: true})
		}
	}
	if len(markers) > 0 {
		t.link.send(&Install{Query: c.await(t, t.link, func(*Answer) {}), ID: c.nextID(), Pieces: markers}, page.weigh())
	}
}

// endDeleting ends a transfer that has pruned or erased all of its partition.
func (c *Coordinator) endDeleting(t *transfer) {
	m, partition := t.target, t.partition.set()
	m.toPrune &^= partition
	if t.purpose == erasing {
		m.holds &^= partition
		m.erased |= partition & m.Diverged
	}
	c.endTransfer(t)
}
