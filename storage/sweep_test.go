package storage_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// A script is a workload whose steps are each acknowledged before the next.
// The store holds stages[i] before steps[i].
type script struct {
	steps  []func(*storage.Store) error
	stages []stage
	lastID kv.Version

	geometry storage.Geometry
	reopens  map[int]bool // the steps before which the store is closed and opened
}

type stage struct {
	files    files
	prepared kv.Version // the batch that is, or 0
	promised []edit     // by that batch
}

func (g stage) committing(edits []edit) stage {
	g.files = maps.Clone(g.files)
	for _, e := range edits {
		g.files.apply(e)
	}
	return g
}

func runEdits(a *storage.Action, edits []edit) error {
	for _, e := range edits {
		if err := e.run(a); err != nil {
			return err
		}
	}
	return nil
}

func (p *script) last() stage { return p.stages[len(p.stages)-1] }

func (p *script) add(step func(*storage.Store) error, after stage) {
	p.steps, p.stages = append(p.steps, step), append(p.stages, after)
}

func (p *script) nextAction(writes []storage.LogWrite) (edits []edit) {
	p.lastID++
	for _, w := range writes {
		w.Version = p.lastID
		edits = append(edits, edit{w})
	}
	return edits
}

func (p *script) commit(writes ...storage.LogWrite) {
	edits := p.nextAction(writes)
	p.add(func(s *storage.Store) error {
		return s.Update(context.Background(), func(a *storage.Action) error { return runEdits(a, edits) })
	}, p.last().committing(edits))
}

// commitLarge is commit for an action that must skip the log.
func (p *script) commitLarge(writes ...storage.LogWrite) {
	p.commit(writes...)
	commit := p.steps[len(p.steps)-1]
	p.steps[len(p.steps)-1] = func(s *storage.Store) error {
		before := s.Stats().LogHead
		if err := commit(s); err != nil || s.Stats().LogHead == before {
			return err
		}
		return errors.New("a large action was logged")
	}
}

func (p *script) prepare(writes ...storage.LogWrite) {
	edits := p.nextAction(writes)
	id := p.lastID
	p.add(func(s *storage.Store) error {
		b, err := s.BeginBatch(id)
		if err != nil {
			return err
		}
		a := b.Begin(id)
		if err := errors.Join(runEdits(a, edits), a.Mark()); err != nil {
			return err
		}
		return errors.Join(b.Prepare(nil), s.Sync())
	}, stage{p.last().files, id, edits})
}

func (p *script) resolve() {
	g := p.last()
	p.add(func(s *storage.Store) error {
		return errors.Join(s.Resolve(g.prepared, commitAll, nil), s.Sync())
	}, stage{files: g.committing(g.promised).files})
}

func (p *script) settle() { p.add(stepUntilIdle, p.last()) }

func (p *script) reopen() { p.reopens[len(p.steps)] = true }

func newScript(g storage.Geometry) *script {
	return &script{stages: []stage{{files: files{}}}, geometry: g, reopens: map[int]bool{}}
}

// sweepScript has every action write several files, and one of them with an
// append, which shows if it is skipped or applied twice.
func sweepScript() *script {
	const doubleIndirect = (8 + 64) * 256
	p := newScript(sweepOptions(nil).Geometry)
	for i := range 12 {
		p.commit(
			storage.LogWrite{Kind: storage.WritePut, Name: names[i%2], Data: pattern(90 + i%4*200)},
			storage.LogWrite{Kind: storage.WriteAppend, Name: "b", Data: pattern(20 + i)},
			storage.LogWrite{Kind: storage.WriteAt, Name: "c", Data: pattern(100 + i), Offset: int64(i%3*doubleIndirect/2 + 30*i)},
		)
		switch i {
		case 3:
			p.prepare(storage.LogWrite{Kind: storage.WritePut, Name: names[4], Data: pattern(300)},
				storage.LogWrite{Kind: storage.WriteAppend, Name: names[5], Data: pattern(7)})
		case 6:
			p.commit(storage.LogWrite{Kind: storage.WriteTruncate, Name: "c", Size: 2500},
				storage.LogWrite{Kind: storage.WriteRename, Name: names[0], To: names[6]},
				storage.LogWrite{Kind: storage.WriteDelete, Name: names[1]})
		case 8:
			p.resolve()
		case 7, 10:
			p.commitLarge(storage.LogWrite{Kind: storage.WriteAppend, Name: "b", Data: pattern(9)},
				storage.LogWrite{Kind: storage.WriteAt, Name: names[0], Data: pattern(1200 + i), Offset: 100})
		}
		if i%2 == 1 {
			p.settle()
		}
	}
	return p
}

func sweepOptions(fsys *disk.Fake) storage.Options {
	return storage.Options{FS: fsys, Manual: true, Geometry: storage.Geometry{
		BlockSize: 256, SegmentBlocks: 8, Segments: 16, CheckpointBytes: 1500, LogFileSize: 2048, DirectBytes: 1200,
	}}
}

func (p *script) options(fsys *disk.Fake) storage.Options {
	return storage.Options{FS: fsys, Manual: true, Geometry: p.geometry}
}

// run goes from the very first start to a clean stop. It returns the stages that
// the store may be in: the last acknowledged, and the one that was under way.
func (p *script) run(fsys *disk.Fake, beforeClose func(*storage.Store)) ([]stage, error) {
	s, err := storage.Open(dir, p.options(fsys))
	if err != nil {
		return p.stages[:1], err
	}
	for i, step := range p.steps {
		if p.reopens[i] {
			if s, err = p.closeAndOpen(s, fsys); err != nil {
				return p.stages[i : i+1], err
			}
		}
		if err := step(s); err != nil {
			return p.stages[i : i+2], errors.Join(err, refusesWrites(s, fsys))
		}
	}
	beforeClose(s)
	return p.stages[len(p.steps):], s.Close()
}

func (p *script) closeAndOpen(s *storage.Store, fsys *disk.Fake) (*storage.Store, error) {
	if err := s.Close(); err != nil {
		return nil, err
	}
	return storage.Open(dir, p.options(fsys))
}

var errWroteOn = errors.New("the store went on after a failure")

// refusesWrites sees that a store does no more I/O once one has failed.
func refusesWrites(s *storage.Store, fsys *disk.Fake) error {
	before := fsys.IOs()
	_, stepErr := s.Step()
	for _, err := range []error{stepErr, s.Update(context.Background(), put("late", nil)), s.Sync(), s.Checkpoint()} {
		if !errors.Is(err, storage.ErrFailed) {
			return errWroteOn
		}
	}
	if _ = s.Close(); fsys.IOs() != before {
		return errWroteOn
	}
	return nil
}

func fsck(opts storage.Options) error {
	report, err := storage.Check(dir, opts)
	return errors.Join(err, report.Err())
}

func (g stage) compare(s *storage.Store) error {
	var prepared kv.Version
	for _, b := range s.Batches() {
		if !b.Resolved {
			prepared = b.ID
		}
	}
	if prepared != g.prepared {
		return fmt.Errorf("prepared batch %d %w", prepared, errDiffers)
	}
	return g.files.equal(s)
}

// equal compares every byte of every file.
func (m files) equal(s *storage.Store) error {
	if n := s.Stats().Files; n != len(m) {
		return fmt.Errorf("the count of %d files %w", n, errDiffers)
	}
	for name, want := range m {
		info, statErr := s.Stat(name)
		got, err := s.Get(name)
		if err := errors.Join(statErr, err); err != nil {
			return err
		}
		if string(got) != string(want.data) || info.Version != want.version ||
			info.Expiry != want.expiry || string(info.Meta) != string(want.meta) {
			return fmt.Errorf("%q %w", name, errDiffers)
		}
	}
	return nil
}

// recoverTo opens the store, which must be in one of the stages.
func (p *script) recoverTo(fsys *disk.Fake, stages ...stage) (*storage.Store, stage, error) {
	s, err := storage.Open(dir, p.options(fsys))
	fsys.SetHook(nil)
	if err != nil {
		return nil, stage{}, err
	}
	for _, g := range stages {
		if err = g.compare(s); err == nil {
			return s, g, nil
		}
	}
	return nil, stage{}, err
}

// carryOn recovers, and sees that what it found and what it writes next, the
// commit of any prepared batch included, survive another power cut.
func (p *script) carryOn(fsys *disk.Fake, stages []stage) error {
	s, g, err := p.recoverTo(fsys, stages...)
	if err != nil {
		return err
	}
	next := &script{stages: []stage{g}, lastID: s.LastID()}
	if g.prepared != 0 {
		next.resolve()
	}
	next.commit(storage.LogWrite{Kind: storage.WriteAppend, Name: "b", Data: []byte("next")})
	for _, step := range next.steps {
		if err := step(s); err != nil {
			return err
		}
	}
	fsys.PowerCut()
	if s, _, err = p.recoverTo(fsys, next.last()); err != nil {
		return fmt.Errorf("after a second crash: %w", err)
	}
	return errors.Join(s.Close(), fsck(p.options(fsys)))
}

// afterPowerCut holds fsck to silence even before recovery has run.
func (p *script) afterPowerCut(fsys *disk.Fake, stages []stage) error {
	err := fsck(p.options(fsys))
	if errors.Is(err, fs.ErrNotExist) && len(stages[0].files) == 0 {
		return nil // the store was not made yet
	}
	return err
}

func changesDisk(op disk.Op) bool {
	switch op.Kind {
	case disk.OpRead, disk.OpStat, disk.OpList, disk.OpLock:
		return false
	}
	return true
}

// cutsOfRecovery has the disk note what a power cut at each of its next I/Os
// would leave, by number. A cut at an I/O that follows a read leaves what one
// at the read does, and is not noted twice.
func cutsOfRecovery(fsys *disk.Fake) map[int]*disk.Fake {
	cuts, changed := map[int]*disk.Fake{}, false
	fsys.SetHook(func(op disk.Op) error {
		if changed {
			cut := fsys.Clone()
			for range rand.New(rand.NewPCG(uint64(fsys.IOs()), 0)).IntN(64) {
				cut.Uint64() // so that each tears in its own way
			}
			cut.PowerCut()
			cuts[fsys.IOs()] = cut
		}
		changed = changesDisk(op) && op.Kind != disk.OpOpen
		return nil
	})
	return cuts
}

// survey runs the script without faults, sees that it reaches every part of
// the store, and returns how many I/Os it takes.
func (p *script) survey(t *testing.T) int {
	fsys, ops := disk.NewFake(0), map[string]int64{}
	fsys.SetHook(func(op disk.Op) error {
		if strings.HasPrefix(op.Path, dir+"/log/") || op.Kind == disk.OpPunch {
			ops[string(op.Kind)]++
		}
		return nil
	})
	_, err := p.run(fsys, func(s *storage.Store) {
		stats, deepest, start := s.Stats(), 0, fsys.IOs()
		must(t, s.Blocks("c", func(b storage.Block) error {
			deepest = max(deepest, b.Level)
			return nil
		}))
		ops["inspection"] = int64(fsys.IOs() - start)
		for what, n := range map[string]int64{
			"log rotation": ops["rename"] - 2, "freeing of the log": stats.LogHead - stats.LogBytes,
			"write-back": stats.NewBytes, "checkpoints": stats.Checkpoints - 2, "cleaning": stats.MovedBytes,
			"giving back of segments": ops["punch"], "double-indirect blocks": int64(deepest - 1),
		} {
			if n <= 0 {
				t.Errorf("the workload does not pass through %s", what)
			}
		}
	})
	must(t, err)
	return fsys.IOs() - int(ops["inspection"])
}

// A sweep is a kind of fault, and the check of what that fault leaves.
type sweep struct {
	strike func(*disk.Fake, int)
	want   error
	verify func(*script, *disk.Fake, []stage) error
}

// atEveryIO has the fault strike each of a script's I/Os in turn.
func (w sweep) atEveryIO(t *testing.T, p *script, total int) {
	stride := 1
	if testing.Short() {
		stride = 13
	}
	t.Logf("%d I/Os", total)
	for n := 0; n < total; n += stride {
		fsys := disk.NewFake(uint64(n))
		w.strike(fsys, n)
		stages, err := p.run(fsys, func(*storage.Store) {})
		if !errors.Is(err, w.want) || errors.Is(err, errWroteOn) {
			t.Fatalf("I/O %d of %d: got error %v, want %v", n, total, err, w.want)
		}
		if err := w.verify(p, fsys, stages); err != nil {
			t.Fatalf("I/O %d of %d: %v", n, total, err)
		}
	}
}

var (
	powerCuts           = sweep{(*disk.Fake).CutPowerAt, disk.ErrCrashed, (*script).survivesPowerCut}
	powerCutsInRecovery = sweep{(*disk.Fake).CutPowerAt, disk.ErrCrashed, (*script).survivesCutsInRecovery}
	failures            = sweep{(*disk.Fake).FailAt, disk.ErrInjected, (*script).survivesFailure}
)

func (p *script) survivesPowerCut(fsys *disk.Fake, stages []stage) error {
	fsys.PowerCut()
	if err := p.afterPowerCut(fsys, stages); err != nil {
		return err
	}
	return p.carryOn(fsys, stages)
}

func (p *script) survivesCutsInRecovery(fsys *disk.Fake, stages []stage) error {
	fsys.PowerCut()
	if err := p.afterPowerCut(fsys, stages); err != nil {
		return err
	}
	cuts := cutsOfRecovery(fsys)
	if err := p.carryOn(fsys, stages); err != nil {
		return err
	}
	if len(cuts) == 0 {
		return errors.New("recovery was never cut")
	}
	for n, cut := range cuts {
		err := p.afterPowerCut(cut, stages)
		if err == nil {
			_, _, err = p.recoverTo(cut, stages...)
		}
		if err != nil {
			return fmt.Errorf("and again at I/O %d, in recovery: %w", n, err)
		}
	}
	return nil
}

// The process restarts with the page cache as the failure left it, or the
// machine loses that too.
func (p *script) survivesFailure(fsys *disk.Fake, stages []stage) error {
	fsys.Kill()
	cut := fsys.Clone()
	cut.PowerCut()
	return errors.Join(p.carryOn(fsys, stages), p.carryOn(cut, stages))
}

func TestPowerCutAtEveryIOAndInRecovery(t *testing.T) {
	p := sweepScript()
	powerCutsInRecovery.atEveryIO(t, p, p.survey(t))
}

func TestFailureOfEveryIO(t *testing.T) {
	p := sweepScript()
	failures.atEveryIO(t, p, p.survey(t))
}
