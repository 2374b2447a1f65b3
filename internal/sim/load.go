package sim

import (
	"bytes"
	"math"
	"strconv"
	"time"

	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/kv"
)

// A load says what the clients of one run ask for.
type load struct {
	keys     []string
	requests awkward.Mix[func(*world, *master)]
	ops      awkward.Mix[func(w *world, key string) kv.Op]
	source   *awkward.Source // nil in a story, whose data is all ordinary
	small    bool            // nearly all values are inline
}

func keyName(k int) string { return "k" + strconv.Itoa(k) }

// plainLoad has ordinary data, and every kind of request and operation.
func plainLoad(keys int) (l load) {
	for k := range keys {
		l.keys = append(l.keys, keyName(k))
	}
	l.requests.Add(45, (*world).sendWrite)
	l.requests.Add(30, (*world).sendRead)
	l.requests.Add(7, (*world).pipeline)
	l.requests.Add(7, (*world).sendWithID)
	l.requests.Add(5, (*world).upload)
	l.requests.Add(2, (*world).misuse)
	l.requests.Add(4, (*world).sendListing)
	l.requests.Add(4, (*world).sendUnpinnedListing)
	l.requests.Add(4, (*world).sendPinnedRead)

	l.ops.Add(3, (*world).randomSet)
	l.ops.Add(1, (*world).deleteOp)
	l.ops.Add(1, func(_ *world, key string) kv.Op { return kv.Get(key) })
	l.ops.Add(1, func(_ *world, key string) kv.Op { return kv.ExpectAbsent(key) })
	l.ops.Add(1, func(w *world, key string) kv.Op { return kv.Put(key, w.randomValue()) })
	l.ops.Add(3, func(w *world, key string) kv.Op { return kv.Incr(key, w.rng.Int64N(20)-5) })
	l.ops.Add(1, func(w *world, key string) kv.Op { return kv.Append(key, w.randomValue()) })
	l.ops.Add(1, func(w *world, key string) kv.Op { return kv.WriteAt(key, w.randomOffset(3000), w.randomValue()) })
	l.ops.Add(1, func(w *world, key string) kv.Op { return kv.Truncate(key, w.randomOffset(2000)) })
	l.ops.Add(1, func(w *world, key string) kv.Op { return w.randomSet(key).IfVersion(w.history.lastSeen[key]) })
	l.ops.Add(1, func(w *world, key string) kv.Op { return w.randomSet(key).WithTTL(w.randomTTL()) })
	l.ops.Add(1, func(w *world, key string) kv.Op { return kv.Expire(key, w.randomTTL()) })
	l.ops.Add(1, (*world).rareOp)
	return l
}

func (w *world) rareOp(key string) kv.Op {
	keep := w.randomSet(key)
	keep.KeepExpiry = true
	return pick(w, []kv.Op{
		keep,
		kv.Expect(key, w.history.lastValue[key]),
		kv.Incr(key, math.MaxInt64),
		w.randomSet(key).WithTTL(w.between(silence, longestFault)), // long enough to be damaged first
		{Kind: kv.OpStage, Key: key, Upload: uint64(w.unique()), Offset: 1, Value: []byte("late")},
		{Kind: kv.OpPublish, Key: key, Upload: uint64(w.unique()), Length: 1},
		{Kind: kv.OpDiscard, Key: key, Upload: uint64(w.unique())},
	})
}

// drawLoad makes the load as awkward as source says.
func (w *world) drawLoad(source *awkward.Source) {
	l := &w.load
	l.source = source
	l.keys = source.Keys(l.keys, 1, longestKey(w.shape.geometry))
	if source.OneKind() && w.chance(0.6) { // keys are replaced, deleted and made again, as locks are
		l.small = w.chance(0.75)
		l.requests.Add(600, (*world).sendWrite)
		l.requests.Add(300, (*world).sendRead)
		l.ops.Add(400, (*world).randomSet)
		l.ops.Add(160, (*world).deleteOp)
	}
	w.logf("%v", source)
}

func (w *world) randomSet(key string) kv.Op { return kv.Set(key, w.randomValue()) }
func (w *world) deleteOp(key string) kv.Op  { return kv.Delete(key) }
func (w *world) randomTTL() time.Duration   { return w.between(time.Millisecond, silence) }
func (w *world) randomKey() string          { return pick(w, w.load.keys) }

func (w *world) randomValue() []byte {
	value := []byte(strconv.Itoa(w.unique()))
	block, segment := w.shape.geometry.BlockSize, int(segmentSize(w.shape.geometry))
	size := len(value)
	switch {
	case w.bulky && w.chance(0.3):
		size = w.size(w.rng.IntN(10_000), 8*block, segment)
	case !w.load.small && w.chance(0.15):
		size = w.size(w.rng.IntN(1600), 1, block/2, block)
	case !w.load.small && w.chance(0.01):
		size = w.size(size, copyChunk, 8*block, segment)
	}
	value = bytes.Repeat(append(value, '.'), size/len(value)+1)[:size]
	if w.load.source == nil {
		return value
	}
	return w.load.source.Value(value)
}

// randomOffset returns an offset in a value: one below limit, or one at a boundary.
func (w *world) randomOffset(limit int) int64 {
	usual, block := w.rng.IntN(limit), w.shape.geometry.BlockSize
	// The model holds whole values, so the double-indirect blocks of a store with
	// large blocks are too far away.
	if doubleIndirect := (8 + block/4) * block; doubleIndirect < 100<<10 && w.chance(0.05) {
		return int64(w.size(usual, 8*block, doubleIndirect))
	}
	return int64(w.size(usual, 0, block/2, block, copyChunk))
}

// size returns either usual, or a size at or beside one of the boundaries.
func (w *world) size(usual int, boundaries ...int) int {
	if w.load.source == nil {
		return usual
	}
	size := w.load.source.Size(usual, boundaries...)
	if size > largestWrite {
		return usual
	}
	return size
}

// largestWrite keeps a batch within the log's bound, and a run quick.
const largestWrite = 80 << 10

func (w *world) randomRead() (ops []kv.Op) {
	for range 1 + w.rng.IntN(3) {
		op := kv.Get(w.randomKey())
		if w.chance(0.1) {
			op.Offset, op.Length = w.randomOffset(600), w.randomOffset(600)
		}
		ops = append(ops, op)
	}
	return ops
}

func (w *world) randomWrite() (ops []kv.Op) {
	for len(ops) == 0 || (kv.Txn{Ops: ops}).ReadOnly() || len(ops) < 4 && w.chance(0.5) {
		op := w.load.ops.Pick(w.rng)(w, w.randomKey())
		op.Optional = w.chance(0.25)
		ops = append(ops, op)
	}
	return ops
}
