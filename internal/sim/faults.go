package sim

import (
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/storage"
)

// A fault breaks something for a while, and loses nothing that was synced. Any
// number can happen at once.
type fault struct {
	name   string
	strike func(w *world, s *slave, d time.Duration)
}

var faults = []fault{
	{"kill", func(_ *world, s *slave, d time.Duration) { s.stop(s.disk.Kill, d) }},
	{"power cut", func(_ *world, s *slave, d time.Duration) { s.stop(s.disk.PowerCut, d) }},
	{"torn write", func(_ *world, s *slave, d time.Duration) { s.stop(s.tearTail, d) }},
	{"clean restart", func(_ *world, s *slave, d time.Duration) { s.restartCleanly(d) }},
	{"power cut in an I/O", func(w *world, s *slave, _ time.Duration) {
		s.abused = true
		s.disk.CutPowerAt(s.disk.IOs() + w.rng.IntN(12))
	}},
	{"failed I/O", func(w *world, s *slave, _ time.Duration) {
		s.abused = true
		s.disk.FailAt(s.disk.IOs() + w.rng.IntN(12))
	}},
	{"full disk", func(w *world, s *slave, d time.Duration) {
		s.abused = true
		s.disk.SetLimit(max(1, s.disk.Used()))
		w.after(2*d, func() { s.disk.SetLimit(0) })
	}},
	{"full store", func(w *world, s *slave, d time.Duration) { w.cramp(s, longestFault/2+d) }},
	{"hung disk", func(w *world, s *slave, d time.Duration) { w.while(&s.hung, 2*d) }},
	{"slow slave", (*world).slowDown},
	{"deaf", func(w *world, s *slave, d time.Duration) { w.while(&s.deaf, d) }},
	{"mute", func(w *world, s *slave, d time.Duration) { w.while(&s.mute, d) }},
	{"freeze", func(w *world, s *slave, d time.Duration) { w.freeze(s.life, d) }},
	{"broken connection", func(_ *world, s *slave, _ time.Duration) { s.breakConnection() }},
	{"noisy network", func(w *world, _ *slave, d time.Duration) {
		w.noise = 0.02
		w.after(d, func() { w.noise = 0 })
	}},
	{"master crash", func(w *world, _ *slave, _ time.Duration) { w.leader().crash() }},
	{"master and slave crash", func(w *world, s *slave, d time.Duration) {
		w.leader().crash()
		s.stop(s.disk.PowerCut, 2*d)
	}},
	{"master freeze", func(w *world, _ *slave, d time.Duration) {
		w.freeze(&w.leader().process, d)
		w.after(w.between(0, d), w.elect)
	}},
	{"master cut off from the others", func(w *world, _ *slave, d time.Duration) {
		w.leader().cutOff = true
		w.after(w.between(0, d), w.elect)
	}},
	{"election", func(w *world, _ *slave, _ time.Duration) { w.elect() }},
	{"blackout", func(w *world, _ *slave, d time.Duration) { w.blackout(d) }},
	{"clock jump", func(w *world, _ *slave, _ time.Duration) { w.leader().skew += w.between(-time.Second, time.Second) }},
	{"long outage", func(_ *world, s *slave, _ time.Duration) { s.switchOff() }},
	{"long outage of the master's machine", func(w *world, s *slave, _ time.Duration) {
		w.leader().crash()
		s.switchOff()
	}},
}

// smallCapacity leaves a store room for a few bulky values.
const smallCapacity = 64 << 10

// cramp gives a slave a small store for a while, and has the clients fill it.
func (w *world) cramp(s *slave, d time.Duration) {
	s.restartWith(max(smallCapacity, 8*segmentSize(w.shape.geometry)))
	w.while(&w.bulky, d)
	w.after(d, func() { s.restartWith(0) })
}

// tearTail cuts the power during the write of a record that nobody depends on. The
// slave loses nothing, but cannot be sure of that.
func (s *slave) tearTail() {
	logged := s.working() && s.logNothingNew() == nil
	s.disk.PowerCut()
	if last := s.lastRecord(); logged && last.Kind == storage.RecordState {
		s.w.must(s.disk.FlipBit(last.File, last.Offset+int64(s.w.rng.IntN(20)), 0))
	}
}

// logNothingNew logs the slave's state with a mark for a slave that does not exist.
func (s *slave) logNothingNew() error {
	state, err := s.replica.State()
	if err != nil {
		return err
	}
	state.Marks = append(state.Marks, tpc.Mark{})
	if err := s.replica.SetState(&state); err != nil {
		return err
	}
	return s.replica.Sync()
}

func (s *slave) restartWith(capacity int64) {
	s.capacity = capacity
	s.stop(s.disk.Kill, 0)
}

// switchOff keeps the slave down until the cluster is healed.
func (s *slave) switchOff() {
	s.off = true
	s.stop(s.disk.PowerCut, 0)
}

func (w *world) while(flag *bool, d time.Duration) {
	*flag = true
	w.after(d, func() { *flag = false })
}

func (w *world) freeze(p *process, d time.Duration) {
	p.frozen = true
	w.after(d, p.thaw)
}
