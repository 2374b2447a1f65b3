package sim

import (
	"errors"
	"path"
	"slices"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// An injury is a fault that destroys what a slave had synced. Injuries come among
// the other faults, and to any number of slaves. The ledger keeps count.
var injuries = []fault{
	{"wipe", func(w *world, s *slave, _ time.Duration) {
		if w.mayDestroy(s) {
			s.wipe()
		}
	}},
	{"permanent loss", func(w *world, s *slave, _ time.Duration) {
		if w.mayDestroy(s) {
			s.vanish()
		}
	}},
	{"rollback", func(w *world, s *slave, d time.Duration) {
		old := s.snapshot()
		w.after(2*d, func() { w.rollBack(s, old, w.chance(0.5)) })
	}},
	{"lost last write", func(w *world, s *slave, _ time.Duration) { w.loseLastWrite(s) }},
	{"lost last outcome", func(w *world, s *slave, _ time.Duration) { w.loseLastOutcome(s) }},
	{"damaged tail", func(w *world, s *slave, d time.Duration) { w.damageLastVote(s, d) }},
	{"rot", func(w *world, s *slave, _ time.Duration) {
		if w.mayDestroy(s) {
			s.rot()
		}
	}},
	{"bad sector", func(w *world, s *slave, _ time.Duration) {
		if w.mayHurt(s) {
			s.spoilSector()
		}
	}},
	{"damaged values", func(w *world, s *slave, _ time.Duration) { s.damageValues(w.someKeys()) }},
	{"values damaged on all that are up", func(w *world, _ *slave, _ time.Duration) { w.damageEverywhere() }},
}

// daring says how far a run's injuries may go.
type daring int

const (
	keepsACopy  daring = iota // each partition keeps a sound in-sync replica
	destroysAll               // all may be destroyed, which the cluster notices
	reckless                  // all may lose writes without knowing
)

func (w *world) mayDestroy(s *slave) bool {
	w.forgiveHarms()
	return !s.gone && (w.daring >= destroysAll || !w.isLastSoundCopy(s))
}

func (w *world) mayHurt(s *slave) bool {
	w.forgiveHarms()
	return !s.gone && (w.daring == reckless || !w.isLastSoundCopy(s))
}

// crashWith is what else fails at the moment at which s is injured.
func (w *world) crashWith(s *slave, d time.Duration) {
	switch w.rng.IntN(7) {
	case 0:
	case 1, 2:
		w.leader().crash()
	case 3, 4:
		w.leader().crash()
		w.reportAndFail(func(other *slave) bool { return other != s && w.chance(0.9) })
	default: // the others return in any order, and some only after a master has gone on
		w.leader().crash()
		for _, other := range w.slaves {
			if other != s {
				other.stop(other.disk.Kill, pick(w, []time.Duration{0, d, takeover + d, longestFault}))
			}
		}
		if w.chance(0.6) {
			w.after(takeover+w.between(0, d), func() { w.leader().crash() })
		}
	}
}

// reportAndFail has the next master hear the slaves that early picks before the
// others, and has them fail at once.
func (w *world) reportAndFail(early func(*slave) bool) {
	for _, s := range w.slaves {
		if s.failsAfterReport = early(s); !s.failsAfterReport {
			s.notBefore = w.now + silence + tpc.PulseInterval + tick
		}
	}
}

// awaitVotes lets time pass until a client has just been told that a write is
// committed. The slaves have then synced their votes, and not the outcome.
func (w *world) awaitVotes() {
	commits := w.commits
	w.until(silence, func() bool { return w.commits > commits })
}

func (s *slave) wipe() {
	s.w.destroy(s)
	s.stop(func() {
		s.disk, s.rotten, s.store, s.copying = disk.NewFake(s.w.rng.Uint64()), false, "", 0
	}, s.w.between(0, 2*silence))
}

// vanish takes the slave and its disk away for good.
func (s *slave) vanish() {
	s.w.destroy(s)
	s.gone, s.off = true, true
	s.stop(s.disk.Kill, 0)
}

// A snapshot is a copy of a slave's disk.
type snapshot struct {
	disk    *disk.Fake
	store   string
	copying tpc.PartitionSet
}

func (s *slave) snapshot() snapshot { return snapshot{s.disk.Clone(), s.store, s.copying} }

func (w *world) rollBack(s *slave, old snapshot, withOthers bool) {
	if !w.storming || old.store != s.store || s.store == "" || w.facts(s.store).destroyed || !w.mayHurt(s) {
		return
	}
	w.logf("FAULT %s goes back to an old copy of its disk", s.name)
	d := w.between(0, silence)
	if withOthers {
		w.crashWith(s, d)
	}
	w.hurt(s, rolledBack)
	old.disk.SetLimit(0)
	s.stop(func() { s.disk, s.copying = old.disk, old.copying }, d)
}

// loseLastWrite is a disk that drops its last write, and leaves no trace of it.
func (w *world) loseLastWrite(s *slave) {
	if old, ok := s.snapshotBefore(is[*tpc.VoteRequest]); ok {
		w.awaitVotes()
		w.rollBack(s, old, true)
	}
}

// loseLastOutcome is such a disk when all is quiet. The slave has ACKed that outcome,
// and its peers have forgotten the batch.
func (w *world) loseLastOutcome(s *slave) {
	w.awaitVotes()
	w.lull = true
	old, ok := s.snapshotBefore(is[*tpc.Outcome])
	w.pass(4 * tick)
	w.lull = false
	if ok {
		w.rollBack(s, old, w.chance(0.4))
	}
}

// snapshotBefore waits for a message, and copies the disk before the slave handles it.
func (s *slave) snapshotBefore(wanted func(tpc.Message) bool) (old snapshot, ok bool) {
	s.beforeFrame = func(f tpc.Frame) {
		if !ok && slices.ContainsFunc(f.Messages, wanted) {
			old, ok = s.snapshot(), true
		}
	}
	s.w.until(silence, func() bool { return ok })
	s.beforeFrame = nil
	return old, ok
}

func (w *world) damageLastVote(s *slave, d time.Duration) {
	w.awaitVotes()
	if w.mayHurt(s) {
		w.crashWith(s, d)
		s.stop(s.damageTail, w.between(0, d))
	}
}

// damageTail cuts the power, and flips a bit in the log's last record.
func (s *slave) damageTail() {
	s.disk.PowerCut()
	last := s.lastRecord()
	if last.File == "" { // the log has just been cleared
		return
	}
	s.rotten = true
	s.w.hurt(s, cutTail)
	s.w.must(s.disk.FlipBit(last.File, last.Offset+int64(s.w.rng.IntN(20)), s.w.rng.IntN(8)))
}

func (s *slave) lastRecord() (last storage.LogRecord) {
	_ = storage.ReadLog(dataDir, s.disk, func(r storage.LogRecord) error { // it may be damaged already
		last = r
		return nil
	})
	return last
}

// sizeOf returns the size of a file, or 0 if the slave has none that it can read.
func (s *slave) sizeOf(name string) int64 {
	file, err := s.disk.Open(name, disk.ReadOnly)
	if err != nil {
		return 0
	}
	defer file.Close()
	size, _ := file.Size()
	return size
}

// rot flips a few bits of cell storage, and may restart the slave.
func (s *slave) rot() {
	name := path.Join(dataDir, layout.Cells)
	size := s.sizeOf(name)
	if size == 0 {
		return
	}
	s.rotten, s.w.damaged = true, true
	for range 1 + s.w.rng.IntN(20) {
		s.w.must(s.disk.FlipBit(name, s.w.rng.Int64N(size), s.w.rng.IntN(8)))
	}
	if s.w.chance(0.5) {
		s.stop(s.disk.Kill, 0)
	}
}

// spoilSector makes one sector of any of the slave's files give EIO.
func (s *slave) spoilSector() {
	w := s.w
	name := path.Join(dataDir, pick(w, []string{layout.Cells, layout.Cells, layout.Cells, layout.Identity}))
	logs, _ := s.disk.List(path.Join(dataDir, layout.Log)) // there are none while the power is off
	inLog := len(logs) > 0 && w.chance(0.4)
	if inLog {
		name = path.Join(dataDir, layout.Log, pick(w, logs))
	}
	size := s.sizeOf(name)
	if size == 0 {
		return
	}
	s.rotten, w.damaged = true, true
	w.must(s.disk.MakeUnreadable(name, w.rng.Int64N(size), 1))
	if inLog { // that shows only when the log is read
		w.hurt(s, cutTail)
	}
	if inLog || w.chance(0.5) {
		s.stop(s.disk.Kill, 0)
	}
}

func (w *world) someKeys() []string {
	return slices.DeleteFunc(slices.Clone(w.load.keys), func(string) bool { return w.chance(0.4) })
}

// damageEverywhere leaves the only intact copy of some values on slaves that are down.
func (w *world) damageEverywhere() {
	keys := w.someKeys()
	for _, s := range w.slaves {
		s.damageValues(keys)
	}
}

// damageValues ruins one block of each of these keys' values.
func (s *slave) damageValues(keys []string) {
	if !s.working() {
		return
	}
	store := s.replica.Storage()
	if err := store.Checkpoint(); errors.Is(err, storage.ErrFull) || !s.survives(err) {
		return
	}
	for _, key := range keys {
		var blocks []storage.Block
		_ = store.Blocks(string(tpc.NameOf(s.w.shape.partitionOf(key), kv.Keys, key)), func(b storage.Block) error { // the key may be missing
			if b.Length > 0 {
				blocks = append(blocks, b)
			}
			return nil
		})
		if len(blocks) == 0 {
			continue
		}
		s.rotten, s.w.damaged = true, true
		b := pick(s.w, blocks)
		s.w.must(s.disk.FlipBit(path.Join(dataDir, layout.Cells), b.Offset+int64(s.w.rng.IntN(b.Length)), s.w.rng.IntN(8)))
	}
}
