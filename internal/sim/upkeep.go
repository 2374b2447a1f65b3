package sim

import (
	"errors"
	"path"
	"time"

	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// geometries are small, so that a short run rotates the log, takes checkpoints
// and cleans segments. Stories use the first.
var geometries = awkward.Mix[storage.Geometry]{
	{Weight: 7, Value: smallLog(storage.Geometry{BlockSize: 512, SegmentBlocks: 16})},
	// These segments are the smallest that are laid out as those of a real store are.
	{Weight: 6, Value: smallLog(storage.Geometry{BlockSize: 512, SegmentBlocks: 32})},
	// The bound is far above what the clients keep, or the cluster could not heal.
	// The cleaner starts as if the bound were near.
	{Weight: 6, Value: smallLog(storage.Geometry{BlockSize: 512, SegmentBlocks: 32, Segments: 96, MinFreeSegments: 93})},
	// Only blocks of the default size hold the longest key.
	{Weight: 1, Value: storage.Geometry{BlockSize: 16 << 10, SegmentBlocks: 8, LogFileSize: 128 << 10, CheckpointBytes: 256 << 10}},
}

func smallLog(g storage.Geometry) storage.Geometry {
	g.LogFileSize, g.CheckpointBytes, g.LogLimit = 8<<10, 16<<10, 256<<10
	return g
}

func segmentSize(g storage.Geometry) int64 { return int64(g.BlockSize * g.SegmentBlocks) }

// longestKey returns the real limit if the blocks allow it. Otherwise it returns
// a length that leaves room for the rest of an inode's label.
func longestKey(g storage.Geometry) int {
	if g.BlockSize >= 16<<10 {
		return kv.MaxKeySize
	}
	return g.BlockSize / 4
}

// startUpkeep has the stores do their background work at random moments too, and
// not only at a pulse. So write-back, checkpoints and cleaning come in any order
// among the batches.
func (w *world) startUpkeep() {
	var chores awkward.Mix[func(*storage.Store) error]
	chores.Add(100, func(s *storage.Store) error {
		_, err := s.Step()
		return err
	})
	chores.Add(3, (*storage.Store).Checkpoint)
	chores.Add(1, (*storage.Store).ClearLog)
	chores = chores.Skewed(w.rng)
	pause := pick(w, []time.Duration{tick / 2, 2 * tick, silence})

	var next func()
	next = func() {
		if s := pick(w, w.slaves); s.working() {
			s.doChore(chores.Pick(w.rng))
		}
		w.after(w.between(0, pause), next)
	}
	next()
	w.learnRecords()
}

// working reports whether the slave's process can use its store now.
func (s *slave) working() bool {
	return !s.life.dead && !s.life.frozen && !s.hung && s.broken == nil
}

func (s *slave) doChore(chore func(*storage.Store) error) {
	if err := chore(s.replica.Storage()); !errors.Is(err, storage.ErrFull) {
		s.survives(err)
	}
}

// learnRecords now and then gives the clients the records of some slave, to
// write as values.
func (w *world) learnRecords() {
	if s := pick(w, w.slaves); !s.rotten {
		w.must(w.load.source.Learn(s.disk, dataDir, path.Join(dataDir, layout.Log)))
	}
	w.after(w.between(silence, 10*silence), w.learnRecords)
}

// restartCleanly stops the slave as SIGTERM does. Its store then opens from a
// checkpoint alone, so the log cannot hide a fault in cell storage.
func (s *slave) restartCleanly(downtime time.Duration) {
	if !s.working() {
		return
	}
	if err := s.replica.Close(); s.survives(err) {
		s.stop(s.disk.Kill, downtime)
	}
}
