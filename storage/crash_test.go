package storage_test

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

var seeds = flag.Int("seeds", 50, "how many seeds the model test runs")

// A world is all that a store should hold when its log has a certain length.
type world struct {
	head    int64
	files   files
	batches []modelBatch
	state   []byte
	lastID  kv.Version
}

type modelBatch struct {
	storage.BatchState
	actions []modelAction
}

type modelAction struct {
	id    kv.Version
	edits []edit
}

func (w world) clone() world {
	w.files, w.batches = maps.Clone(w.files), slices.Clone(w.batches)
	return w
}

func (w world) pending(name string) bool {
	for _, b := range w.batches {
		for _, a := range b.actions {
			if slices.ContainsFunc(a.edits, func(e edit) bool { return e.Name == name || e.target() == name }) {
				return true
			}
		}
	}
	return false
}

// A trial drives a store and its model through random work and crashes.
type trial struct {
	*rig
	rand     *rand.Rand
	source   *editSource
	acts     awkward.Mix[func() error]
	writes   int     // the most in one action
	history  []world // since the last sync
	snapshot *storage.Snapshot
	frozen   files // what the snapshot holds
	seen     *coverage
}

// coverage counts what the trials of one geometry went through.
type coverage struct{ moved, checkpoints, doubleIndirect, unlogged, full, reopened, freedLog int64 }

// Segments of 32 blocks of 512 bytes are the smallest that are laid out as those
// of a real store are.
var modelGeometries = []storage.Geometry{
	storage.TinyGeometry(),
	{BlockSize: 256, SegmentBlocks: 8, Segments: 24, LogLimit: 16 << 10},
	{BlockSize: 256, SegmentBlocks: 16},
	{BlockSize: 512, SegmentBlocks: 32, Segments: 8},
	{BlockSize: 512, SegmentBlocks: 32},
}

// geometryOf gives each geometry a run of seeds that has every mix of values.
func geometryOf(seed uint64) storage.Geometry {
	return modelGeometries[seed/awkward.Period%uint64(len(modelGeometries))]
}

func TestModelThroughCrashes(t *testing.T) {
	seen := map[storage.Geometry]*coverage{}
	for _, g := range modelGeometries {
		seen[g] = new(coverage)
	}
	ran := 0
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			ran++
			runTrial(t, seed, seen[geometryOf(seed)])
		})
	}
	if t.Failed() || ran < awkward.Period*len(modelGeometries) {
		return // too few seeds have ended to expect everything
	}
	var full int64
	for i, g := range modelGeometries {
		c := seen[g]
		t.Logf("geometry %d: %+v", i, *c)
		full += c.full
		// A bounded store may never have the room for an action to skip the log.
		if min(c.moved, c.checkpoints, c.doubleIndirect, c.reopened, c.freedLog) == 0 || g.Segments == 0 && c.unlogged == 0 {
			t.Errorf("the workload missed something in geometry %d: %+v", i, *c)
		}
	}
	if full == 0 {
		t.Error("no store was ever full")
	}
}

func TestManualStoreIsDeterministic(t *testing.T) {
	if a, b := runTrial(t, 7, new(coverage)), runTrial(t, 7, new(coverage)); a.IOs() != b.IOs() || a.Uint64() != b.Uint64() {
		t.Errorf("one seed gave %d and then %d I/Os", a.IOs(), b.IOs())
	}
}

func runTrial(t *testing.T, seed uint64, seen *coverage) *disk.Fake {
	geometry, fs := geometryOf(seed), disk.NewFake(seed)
	x := &trial{
		rig:  &rig{t: t, fs: fs, opts: storage.Options{FS: fs, Manual: true, Geometry: geometry}},
		rand: rand.New(rand.NewPCG(seed, 1)), history: []world{{files: files{}}}, seen: seen,
		source: newEditSource(seed, limitsOf(t, geometry)),
	}
	x.acts, x.writes = x.everyAct().Skewed(x.rand), 1+x.rand.IntN(3)
	for range 10 {
		x.scheduleFault()
		x.source.learn(t, fs)
		err := x.recover()
		for i := 0; err == nil && i < 150; i++ {
			err = x.acts.Pick(x.rand)()
		}
		if err != nil && !errors.Is(err, disk.ErrCrashed) && !errors.Is(err, disk.ErrInjected) {
			t.Fatalf("%v (%v)", err, x.source)
		}
		if x.Store != nil {
			x.count()
		}
		[]func(){fs.PowerCut, fs.PowerCut, fs.Kill}[x.rand.IntN(3)]()
	}
	must(t, x.recover())
	x.settle()
	must(t, x.now().files.compare(x.Store, x.rand))
	x.closeAndCheck()
	return fs
}

func (x *trial) scheduleFault() {
	at := x.fs.IOs() + x.rand.IntN([]int{60, 400, 1500}[x.rand.IntN(3)])
	[]func(int){x.fs.CutPowerAt, x.fs.CutPowerAt, x.fs.KillAt, x.fs.FailAt}[x.rand.IntN(4)](at)
}

func (x *trial) count() {
	stats := x.Stats()
	x.seen.moved += stats.MovedBytes
	x.seen.checkpoints += stats.Checkpoints
	if !stats.LogComplete {
		x.seen.freedLog++
	}
}

func (x *trial) now() world { return x.history[len(x.history)-1] }

// logged records the world that follows a record, if logging it succeeded.
func (x *trial) logged(w world, err error) error {
	if err == nil {
		w.head = x.Stats().LogHead
		x.history = append(x.history, w)
	}
	return err
}

// recover opens the store, which must hold a world from the last sync or later.
func (x *trial) recover() (err error) {
	if x.Store, err = storage.Open(dir, x.opts); err != nil {
		return err
	}
	head := x.Stats().LogHead
	// An action that skips the log changes the last id and not the head.
	i := slices.IndexFunc(x.history, func(w world) bool { return w.head == head && w.lastID == x.LastID() })
	if i < 0 {
		return fmt.Errorf("the log ends at %d with id %d, and was synced to %d with id %d",
			head, x.LastID(), x.history[0].head, x.history[0].lastID)
	}
	x.history, x.snapshot = x.history[i:i+1], nil
	return x.verify()
}

func (x *trial) verify() error {
	w := x.now()
	same := slices.EqualFunc(x.Batches(), w.batches, func(a storage.BatchState, b modelBatch) bool {
		return a.ID == b.ID && a.Resolved == b.Resolved && bytes.Equal(a.Note, b.Note)
	})
	if !same || !bytes.Equal(x.State(), w.state) || x.LastID() != w.lastID || !slices.Equal(x.Expired(3, 100), w.files.expired(3)) {
		return fmt.Errorf("batches, state, last id or expiries: %w", errDiffers)
	}
	for _, name := range slices.Sorted(maps.Keys(w.files)) {
		if err := x.Blocks(name, func(b storage.Block) error {
			x.seen.doubleIndirect += int64(b.Level / 2)
			return nil
		}); err != nil {
			return err
		}
	}
	return w.files.compare(x.Store, x.rand)
}

// everyAct lets write-back, checkpoints, cleaning and reopening come in any order.
func (x *trial) everyAct() (acts awkward.Mix[func() error]) {
	acts.Add(50, x.batch)
	acts.Add(20, x.update)
	acts.Add(40, x.advanceBatch)
	acts.Add(10, x.setState)
	acts.Add(10, x.sync)
	acts.Add(10, x.verify)
	acts.Add(20, x.useSnapshot)
	acts.Add(40, func() error {
		_, err := x.Step()
		return err
	})
	acts.Add(10, func() error { return stepUntilIdle(x.Store) })
	acts.Add(3, func() error { return x.Checkpoint() })
	acts.Add(1, func() error { return x.ClearLog() })
	acts.Add(2, x.reopen)
	return acts
}

func stepUntilIdle(s *storage.Store) error {
	for range 100_000 {
		if worked, err := s.Step(); !worked || err != nil {
			return err
		}
	}
	return errors.New("background work never ends")
}

func (x *trial) setState() error {
	w := x.now().clone()
	w.state = x.source.bytes(10)
	return x.logged(w, x.SetState(w.state))
}

func (x *trial) sync() error {
	err := x.Sync()
	if err == nil {
		x.history = []world{x.now()}
	}
	return err
}

// reopen stops the store cleanly, which must lose nothing, and starts it again.
func (x *trial) reopen() error {
	if err := x.Close(); err != nil {
		return err
	}
	x.count()
	x.seen.reopened++
	x.history = []world{x.now()}
	check := x.opts
	check.FS = x.fs.Clone() // which has no fault scheduled
	if err := fsck(check); err != nil {
		return err
	}
	return x.recover()
}

// update commits one action by itself. A large one skips the log.
func (x *trial) update() error {
	a, err := x.Begin(x.t.Context())
	if err != nil {
		return err
	}
	before, after := x.now(), x.now().clone()
	action, err := x.action(a, after.files, false)
	if action == nil || len(action.edits) == 0 {
		a.Abort()
		return err
	}
	err = a.Commit()
	after.lastID, after.head = action.id, x.Stats().LogHead
	if err == nil {
		if after.head == before.head {
			x.seen.unlogged++
		}
		x.history = []world{after}
		return nil
	}
	// A large action may have logged an empty record first.
	before.head = after.head
	x.history = append(x.history, before)
	if x.refused(err) {
		return nil
	}
	x.history = append(x.history, after)
	return err
}

// refused reports whether the log had a reason not to take a record.
func (x *trial) refused(err error) bool {
	return errors.Is(err, storage.ErrLogHeld) || errors.Is(err, storage.ErrFull) && x.opts.Geometry.LogLimit > 0
}

func (x *trial) useSnapshot() error {
	if x.snapshot == nil {
		x.snapshot, x.frozen = x.Snapshot(), x.now().files
		return nil
	}
	err := x.frozen.compare(x.snapshot, x.rand)
	expired := errors.Is(err, storage.ErrSnapshotExpired) && x.opts.Geometry.Segments > 0
	if expired || x.rand.IntN(4) == 0 {
		x.snapshot.Release()
		x.snapshot = nil
	}
	if expired {
		return nil
	}
	return err
}

func (x *trial) batch() error {
	w := x.now().clone()
	w.lastID++
	batch := modelBatch{BatchState: storage.BatchState{ID: w.lastID, Note: x.source.bytes(x.rand.IntN(12))}}
	b, err := x.BeginBatch(batch.ID)
	if err != nil {
		return err
	}
	view := w.files
	for i := range x.rand.IntN(4) {
		next := maps.Clone(view)
		action, err := x.action(b.Begin(batch.ID+kv.Version(i)), next, true)
		if err != nil {
			return err
		}
		if action != nil {
			view, w.lastID, batch.actions = next, action.id, append(batch.actions, *action)
		}
	}
	switch n := x.rand.IntN(10); {
	case n == 0:
		b.Abort()
		return nil
	case n < 5 || len(w.batches) > 4:
		w.files, err = view, b.Commit()
	default:
		w.batches, err = append(w.batches, batch), b.Prepare(batch.Note)
	}
	if x.refused(err) {
		return nil
	}
	return x.logged(w, err)
}

// action returns nil for an action that is aborted.
func (x *trial) action(a *storage.Action, view files, batched bool) (*modelAction, error) {
	done, chosen := &modelAction{id: a.ID()}, map[string]kv.Version{}
	for range 1 + x.rand.IntN(x.writes) {
		e := x.source.edit()
		if !batched && !x.source.small && x.rand.IntN(8) == 0 {
			e = x.source.largeEdit()
		}
		target := e.target()
		pending := x.now().pending(e.Name) || x.now().pending(target)
		if pending && !batched { // alone, a put or a delete would wait only at its commit
			continue
		}
		err := e.run(a)
		if pending {
			if !errors.Is(err, storage.ErrPending) {
				return nil, fmt.Errorf("a write to a pending file: %w", cmp.Or(err, errDiffers))
			}
			continue
		}
		if v, ok := chosen[target]; ok && e.Kind != storage.WriteVersion {
			e.Version = v
		} else if e.Kind != storage.WriteVersion {
			e.Version = a.ID()
		}
		if found := view.apply(e); !found && errors.Is(err, storage.ErrNotFound) {
			continue
		} else if err != nil || !found {
			return nil, cmp.Or(err, errDiffers)
		}
		if e.Kind == storage.WriteVersion {
			chosen[target] = e.Version
		}
		done.edits = append(done.edits, e)
		if err := view.compareFile(a, target, x.rand); err != nil {
			return nil, err
		}
	}
	err := a.Mark()
	if errors.Is(err, storage.ErrFull) && x.opts.Geometry.Segments > 0 {
		x.seen.full++
		return nil, nil
	}
	if err != nil || x.rand.IntN(10) == 0 {
		a.Abort()
		return nil, err
	}
	return done, nil
}

// advanceBatch resolves or forgets any batch. It may abort an action and commit
// one that read from it, which must be the same after a crash too.
func (x *trial) advanceBatch() error {
	w := x.now().clone()
	if len(w.batches) == 0 {
		return nil
	}
	i := x.rand.IntN(len(w.batches))
	b := w.batches[i]
	if b.Resolved {
		w.batches = slices.Delete(w.batches, i, i+1)
		return x.logged(w, x.Forget(b.ID))
	}
	commits := map[kv.Version]bool{}
	for _, a := range b.actions {
		if commits[a.id] = x.rand.IntN(5) > 0; commits[a.id] {
			for _, e := range a.edits {
				w.files.apply(e)
			}
		}
	}
	w.batches[i] = modelBatch{BatchState: storage.BatchState{ID: b.ID, Note: x.source.bytes(3), Resolved: true}}
	return x.logged(w, x.Resolve(b.ID, func(id kv.Version) bool { return commits[id] }, w.batches[i].Note))
}
