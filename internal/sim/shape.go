package sim

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/storage"
)

// A shape is how a cluster is set up.
type shape struct {
	partitions, slaves, replicas, minCopies int
	keys, clients                           int
	cacheSize                               int64
	maxBacklog                              int           // 0 for the default, which no run reaches
	slowAfter                               time.Duration // 0 for never
	geometry                                storage.Geometry
}

// maxSlaves bounds the slaves that faults add.
const maxSlaves = 8

func randomShape(rng *rand.Rand) shape {
	of := func(choices ...int) int { return choices[rng.IntN(len(choices))] }
	s := shape{
		partitions: of(1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 4, 4, 4, 6, 9),
		replicas:   of(1, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3, 3, 4, 5),
		keys:       of(2, 6, 6, 24),
		clients:    2 + rng.IntN(5),
		cacheSize:  int64(of(-1, 2<<10, 1<<20)),
		maxBacklog: of(0, 0, 100, 600),
		slowAfter:  drawSlowAfter(rng),
		geometry:   geometries.Pick(rng),
	}
	if rng.IntN(40) == 0 { // such a run costs as much as several others
		s.partitions, s.keys = tpc.MaxPartitions, 24
	}
	s.slaves = s.replicas + of(0, 0, 1, 1, 2)
	s.minCopies = 1 + rng.IntN(s.replicas)
	if s.replicas == 3 && rng.IntN(2) == 0 {
		s.minCopies = 2 // the default, in which one slave can be read and two can evict
	}
	return s
}

// The timeouts are short, so that a few simulated seconds pass through many.
const (
	tick    = 20 * time.Millisecond
	silence = 300 * time.Millisecond
	grace   = 400 * time.Millisecond
)

// copyChunk is small, so that a copy carries many values in several parts.
const copyChunk = 700

func (s shape) config() tpc.Config {
	return tpc.Config{
		Silence: silence, Stall: 2 * silence, Grace: grace, ReplaceAfter: 4 * silence,
		CopyRate: 1 << 20, CopyChunk: copyChunk, CacheSize: s.cacheSize, MaxBacklog: s.maxBacklog,
		SlowAfter: cmp.Or(s.slowAfter, -1),
	}
}

func (s shape) everyPartition() tpc.PartitionSet { return ^tpc.PartitionSet(0) >> (64 - s.partitions) }

func (s shape) partitionOf(key string) tpc.Partition { return tpc.PartitionOf(key, s.partitions) }

func only(p tpc.Partition) tpc.PartitionSet { return 1 << p }
