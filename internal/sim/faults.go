package sim

import (
	"path"
	"slices"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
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
	{"full store", func(w *world, s *slave, d time.Duration) {
		s.restartWith(max(smallCapacity, 8*segmentSize(w.shape.geometry)))
		w.while(&w.bulky, longestFault/2+d)
		w.after(longestFault/2+d, func() { s.restartWith(0) })
	}},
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
	{"new slave", func(w *world, _ *slave, _ time.Duration) {
		if len(w.slaves) < 6 {
			w.addSlave()
		}
	}},
	{"removal", func(w *world, s *slave, _ time.Duration) { w.remove(s) }},
}

// smallCapacity leaves a store room for a few bulky values.
const smallCapacity = 64 << 10

func (s *slave) restartWith(capacity int64) {
	s.capacity = capacity
	s.stop(s.disk.Kill, 0)
}

func (w *world) while(flag *bool, d time.Duration) {
	*flag = true
	w.after(d, func() { *flag = false })
}

func (w *world) freeze(p *process, d time.Duration) {
	p.frozen = true
	w.after(d, p.thaw)
}

// remove keeps enough slaves for the cluster to become healthy again.
func (w *world) remove(s *slave) {
	staying := slices.DeleteFunc(slices.Clone(w.slaves), func(s *slave) bool { return s.removed })
	if m := w.leader(); len(staying) > w.shape.replicas && !s.removed {
		s.removed = true
		m.run(func() { m.input(func() { m.Remove(s.name, func(error) {}) }) })
	}
}

// longestFault bounds how long the effects of a fault can be planned ahead.
const longestFault = 6 * silence

// storm strikes for a while with a random few of the kinds of fault, since some
// hide what others would find. Half of the time it waits for a slave to be in
// the middle of a sync, when a batch is undecided.
func (w *world) storm(d time.Duration) {
	var kinds []fault
	for range 2 + w.rng.IntN(8) {
		kinds = append(kinds, pick(w, slices.Concat(faults, plots)))
	}
	pace := w.between(20*time.Millisecond, 2*silence)
	w.aftershocks = pick(w, []float64{0, 0, 0.2, 0.6})
	defer func() { w.aftershocks = 0 }()
	end := w.now + d
	if w.chance(0.4) { // a plot gets furthest while all else is well
		w.pass(w.between(0, silence))
		w.strike(pick(w, plots), pick(w, w.slaves))
	}
	for w.now < end {
		w.pass(w.between(0, pace))
		f, s := pick(w, kinds), pick(w, w.slaves)
		if w.chance(0.5) {
			w.until(silence, func() bool { return s.syncing })
			w.pass(w.between(0, 6*time.Millisecond))
		}
		w.strike(f, s)
	}
}

func (w *world) strike(f fault, s *slave) {
	w.logf("FAULT %s (%s)", f.name, s.name)
	f.strike(w, s, w.between(0, longestFault/2))
}

// heal lets the faults run out, and demands that the cluster recover under load.
func (w *world) heal() {
	w.pause *= 4
	w.pass(longestFault)
	w.logf("HEAL")
	for _, s := range w.slaves {
		s.disk.CutPowerAt(-1)
		s.disk.FailAt(-1)
	}
	for _, m := range w.masters {
		if m.cutOff || m != w.leader() {
			m.crash()
		}
	}
	w.awaitHealth()
}

func (w *world) healthy() bool { return !w.leader().dead && w.leader().Status().Healthy }

// poll is until for a condition that is too slow to test after every event.
func (w *world) poll(done func() bool) bool {
	for range 400 {
		if done() {
			return true
		}
		w.pass(50 * time.Millisecond)
	}
	return false
}

func (w *world) awaitHealth() {
	if !w.poll(w.healthy) {
		w.fail("the cluster does not heal: %s", w.leader().Status().Problem)
	}
}

// loseOneCopy makes one slave of a healthy cluster lose what it had synced.
func (w *world) loseOneCopy() {
	s := pick(w, w.slaves)
	if s.removed {
		return
	}
	old := s.disk.Clone()
	w.pause /= 2
	w.pass(w.between(0, silence))
	w.awaitHealth()
	switch w.rng.IntN(5) {
	case 0:
		w.logf("FAULT wipe (%s)", s.name)
		s.wipe()
	case 1:
		w.logf("FAULT rollback (%s)", s.name)
		s.stop(func() { s.disk = old }, w.between(0, silence))
	case 2:
		w.logf("FAULT rollback behind the master's back (%s)", s.name)
		w.stopClients()
		w.pass(silence)
		w.leader().crash()
		s.stop(func() { s.disk = old }, 0)
		w.startClients()
	case 3:
		w.logf("FAULT damaged tail, and master crash (%s)", s.name)
		w.until(silence, func() bool { return s.syncing })
		w.pass(w.between(0, 10*time.Millisecond))
		w.leader().crash()
		s.stop(s.damageTail, 0)
	case 4:
		w.logf("FAULT rot (%s)", s.name)
		s.rot()
	}
	w.pass(3 * silence)
	w.awaitHealth()
}

// damageTail cuts the power, and flips a bit in the log's last record.
func (s *slave) damageTail() {
	s.disk.PowerCut()
	var last storage.LogRecord
	s.w.must(storage.ReadLog(dataDir, s.disk, func(r storage.LogRecord) error {
		last = r
		return nil
	}))
	if last.File == "" { // the log has just been cleared
		return
	}
	s.rotten = true
	s.w.must(s.disk.FlipBit(last.File, last.Offset+int64(s.w.rng.IntN(20)), s.w.rng.IntN(8)))
}

// rot flips a few bits of cell storage, and may restart the slave.
func (s *slave) rot() {
	name := path.Join(dataDir, layout.Cells)
	file, err := s.disk.Open(name, disk.ReadOnly)
	s.w.must(err)
	size, err := file.Size()
	s.w.must(err)
	s.rotten = true
	for range 1 + s.w.rng.IntN(20) {
		s.w.must(s.disk.FlipBit(name, s.w.rng.Int64N(size), s.w.rng.IntN(8)))
	}
	if s.w.chance(0.5) {
		s.stop(s.disk.Kill, 0)
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.fail("%v", err)
	}
}
