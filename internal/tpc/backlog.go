package tpc

import (
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// A backlog is what a slave that is out of sync has yet to copy in one
// partition: ranges of values, in the order in which they changed.
type backlog struct {
	// since is the first batch whose writes it is sure to have.
	since kv.Version

	spans []Span
	names map[Name]*backlogged
	size  int
}

type backlogged struct {
	spans int
	cut   int64 // a span that is waiting covers all from here on
}

func newBacklog(since kv.Version) *backlog {
	return &backlog{since: since, names: map[Name]*backlogged{}}
}

func whole(name Name) Span { return Span{name, 0, toEnd} }

func (b *backlog) add(s Span) {
	if e := b.names[s.Name]; e == nil || s.From < e.cut {
		b.count(s)
		b.spans = append(b.spans, s)
	}
}

// putBack makes spans the next to be taken.
func (b *backlog) putBack(spans []Span) {
	for _, s := range spans {
		b.count(s)
	}
	b.spans = slices.Insert(b.spans, 0, spans...)
}

func (b *backlog) count(s Span) {
	e := b.names[s.Name]
	if e == nil {
		e = &backlogged{cut: toEnd}
		b.names[s.Name] = e
	}
	if e.spans++; s.To == toEnd {
		e.cut = min(e.cut, s.From)
	}
	b.size += len(s.Name) + overhead
}

// take removes up to n spans. What changes from now on is noted afresh.
func (b *backlog) take(n int) []Span {
	spans := slices.Clone(b.spans[:min(n, len(b.spans))])
	b.spans = b.spans[len(spans):]
	for _, s := range spans {
		e := b.names[s.Name]
		if e.spans--; e.spans == 0 {
			delete(b.names, s.Name)
		} else if s.To == toEnd {
			e.cut = toEnd
		}
		b.size -= len(s.Name) + overhead
	}
	return spans
}

// drop removes all spans of these names.
func (b *backlog) drop(names map[Name]bool) {
	b.spans = slices.DeleteFunc(b.spans, func(s Span) bool {
		if names[s.Name] {
			delete(b.names, s.Name)
			b.size -= len(s.Name) + overhead
		}
		return names[s.Name]
	})
}

// note adds what op changed in partition p.
func (b *backlog) note(p Partition, op *kv.Op, r *kv.Result) {
	s := whole(subject(p, op))
	if r.Found {
		switch op.Kind {
		case kv.OpWriteAt, kv.OpStage:
			s.From, s.To = op.Offset, op.Offset+int64(len(op.Value))
		case kv.OpAppend:
			s.From, s.To = r.Size-int64(len(op.Value)), r.Size
		case kv.OpTruncate:
			s.From = op.Length
		case kv.OpExpire:
			s.To = 0
		}
	}
	b.add(s)
	if op.Kind == kv.OpPublish {
		b.add(whole(uploadName(p, op)))
	}
}

// beginBacklogs starts noting what a slave misses as it is evicted. That
// includes the batches that it has not ACKed. If this master cannot know what
// the slave has, it notes nothing.
func (c *Coordinator) beginBacklogs(m *member, partitions PartitionSet) {
	partitions &= m.assigned &^ m.lost &^ c.doubts.partitions
	if m.first == nil {
		return
	}
	since := c.readPoint() + 1
	var missed []*txn
	for _, s := range c.settling {
		switch {
		case !slices.Contains(s.waiting, m):
			continue
		case s.Void:
		case s.batch == nil:
			partitions &^= s.Partitions
		default:
			missed = append(missed, s.batch.txns...)
		}
		since = min(since, s.Batch)
	}
	for p := range partitions.All() {
		m.setBacklog(p, newBacklog(since))
	}
	for _, t := range missed {
		if t.no == nil {
			c.noteMissed(m, t, partitions)
		}
	}
}

// noteMissed adds a committed transaction to m's backlogs of these partitions.
func (c *Coordinator) noteMissed(m *member, t *txn, partitions PartitionSet) {
	if t.partitions&partitions == 0 {
		return
	}
	for i := range t.ops {
		p := c.partitionOf(t.keys[i])
		b := m.backlogs[p]
		if b == nil || !partitions.Has(p) || !wrote(&t.ops[i], &t.results[i]) {
			continue
		}
		b.note(p, &t.ops[i], &t.results[i])
		if b.size > c.config.MaxBacklog && m.transferOf(p) == nil {
			m.dropBacklogs(p.set())
		}
	}
}

func (m *member) setBacklog(p Partition, b *backlog) {
	m.backlogs[p] = b
	m.backlogged |= p.set()
}

func (m *member) dropBacklogs(partitions PartitionSet) {
	for p := range (partitions & m.backlogged).All() {
		m.backlogs[p] = nil
	}
	m.backlogged &^= partitions
}
