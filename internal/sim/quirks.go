package sim

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// A quirk is something that a slave may do, or that a bug could make it do, and
// that the small stores of a run would never bring about. None loses data.
var quirks = []fault{
	{"log with no room", func(w *world, s *slave, d time.Duration) { w.while(&s.refusing, d) }},
	{"copy-on-write disk is full", func(w *world, s *slave, d time.Duration) {
		s.intake = pick(w, []tpc.Intake{tpc.TakesDeletes, tpc.TakesNothing})
		w.after(d, func() { s.intake = tpc.TakesAll })
	}},
	{"nonsense", func(w *world, s *slave, d time.Duration) {
		w.nonsense = true
		w.while(&s.babbling, d)
	}},
	{"vote that differs for no reason", func(w *world, s *slave, d time.Duration) {
		w.diverged = true
		w.while(&s.diverging, d/4)
	}},
	{"stranger", func(w *world, _ *slave, _ time.Duration) { w.sendStranger() }},
}

// A quirkyStore is a slave's store, with the quirks that the slave has now.
type quirkyStore struct {
	tpc.Store
	slave *slave
}

func (q quirkyStore) Begin(id kv.Version) (tpc.Batch, error) {
	if q.slave.refusing && q.slave.w.chance(0.5) {
		return nil, kv.ErrFull
	}
	return q.Store.Begin(id)
}

// SetAside often takes several calls, as it does with large values.
func (q quirkyStore) SetAside(label string, names []tpc.Name, budget int64) (bool, error) {
	if q.slave.w.chance(0.5) {
		budget = copyChunk
	}
	return q.Store.SetAside(label, names, budget)
}

// garble returns f as the slave's quirks change it. It leaves f itself alone, since
// the slave's records share parts with it.
func (s *slave) garble(f tpc.Frame) tpc.Frame {
	if !s.babbling && !s.diverging {
		return f
	}
	f.Messages = slices.Clone(f.Messages)
	for i, m := range f.Messages {
		vote, isVote := m.(*tpc.Vote)
		switch {
		case s.babbling && s.w.chance(0.2):
			f.Messages[i] = pick(s.w, nonsenseFor(m))
		case s.diverging && isVote && len(vote.Digests) > 0:
			changed := *vote
			changed.Digests = slices.Clone(vote.Digests)
			changed.Digests[0].Sum += s.w.rng.Uint64()
			f.Messages[i] = &changed
		}
	}
	return f
}

// nonsenseFor returns messages that no sound slave could send in place of m.
func nonsenseFor(m tpc.Message) []tpc.Message {
	const future = kv.Version(1) << 60
	all := []tpc.Message{&tpc.Flush{}, &tpc.Vote{Batch: future}, &tpc.Answer{Query: 1 << 40}, &tpc.Report{LastID: future}}
	switch m := m.(type) {
	case *tpc.Report:
		return append(all,
			&tpc.Report{LastID: 1, Batches: []tpc.Record{{Batch: 1}, {Batch: 1}}},
			&tpc.Report{LastID: 1, Batches: []tpc.Record{{Batch: 1, Outcome: &tpc.Outcome{Batch: 2}}}},
			&tpc.Report{Gaps: make([]tpc.Gap, 1000)})
	case *tpc.Vote:
		return append(all, &tpc.Vote{Batch: m.Batch}, &tpc.Vote{Batch: m.Batch, Refused: kv.Unknown})
	case *tpc.Answer:
		changed := *m
		switch {
		case len(m.Entries) > 0:
			changed.Entries = append(slices.Clone(m.Entries), m.Entries[0])
		case len(m.Items) > 0:
			changed.Items = []tpc.Item{{Name: "\x00"}}
		case len(m.Pieces) > 0:
			changed.Pieces = []tpc.Piece{{Span: tpc.Span{Name: "\x00"}}}
		default:
			changed.Code = kv.Unknown
		}
		return []tpc.Message{&changed}
	}
	return all
}

// sendStranger has something connect that the master must turn away.
func (w *world) sendStranger() {
	hello := pick(w, []*tpc.Hello{
		{},
		{Name: string(make([]byte, 2000)), Store: "long"},
		{Name: "foreign", Store: "foreign", Cluster: "another"},
		{Name: "removed", Store: "removed", Cluster: w.catalog.Cluster},
	})
	w.sessions++
	session := w.sessions
	w.command(func(m *master) { m.Connect(session, hello) })
}
