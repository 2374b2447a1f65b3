package storage_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage"
)

// A mishap is random work on a store, during which its disk misbehaves.
type mishap struct {
	*rig
	random *rand.Rand
	// Each file may have any of its values here, where nil is none. It has more
	// than one after a write that failed.
	values map[string][][]byte
}

const mishapKeys = 40

func (m *mishap) write(name string, result []byte, write func(*storage.Action) error) error {
	err := m.Update(m.t.Context(), write)
	switch {
	case err == nil:
		m.values[name] = [][]byte{result}
	case errors.Is(err, storage.ErrFailed):
		m.values[name] = append(m.values[name], result)
	case errors.Is(err, storage.ErrFull):
		return nil
	}
	return err
}

func (m *mishap) act() (err error) {
	name := key(m.random.IntN(mishapKeys))
	switch n := m.random.IntN(30); {
	case n < 10:
		data := noise(m.random, []int{0, 20, 200, 1500, 9000, 40_000}[m.random.IntN(6)])
		return m.write(name, data, put(name, data))
	case n < 15:
		data := noise(m.random, 1+m.random.IntN(700))
		return m.write(name, slices.Concat(m.values[name][0], data), func(a *storage.Action) error { return a.Append(name, data) })
	case n < 20:
		return m.write(name, nil, remove(name))
	case n < 26:
		for worked := true; worked && err == nil; {
			worked, err = m.Step()
		}
		return err
	case n < 27:
		if err := m.Checkpoint(); !errors.Is(err, storage.ErrFull) {
			return err
		}
		return nil
	case n < 28 && m.random.IntN(5) == 0:
		return m.Upgrade()
	}
	step, err := m.Scrub(0)
	for step.Next > 0 && err == nil {
		step, err = m.Scrub(step.Next)
	}
	return err
}

func (m *mishap) work(steps int) (err error) {
	for i := 0; i < steps && err == nil; i++ {
		err = m.act()
	}
	return err
}

func newMishap(t *testing.T, seed uint64, mayKeepFormat bool) *mishap {
	random, opts := rand.New(rand.NewPCG(seed, 9)), protected()
	opts.Geometry.Segments = []int{0, 20 + random.IntN(10)}[random.IntN(2)]
	opts.KeepFormat = mayKeepFormat && random.IntN(3) == 0
	m := &mishap{rig: newRig(t, opts), random: random, values: map[string][][]byte{}}
	for i := range mishapKeys {
		m.values[key(i)] = [][]byte{nil}
	}
	must(t, m.work(30+random.IntN(150)))
	m.settle()
	return m
}

// reopens sees that each file has one of its values, or else may be damaged.
func (m *mishap) reopens(mayBeDamaged bool) error {
	s, err := storage.Open(dir, m.opts)
	if err != nil {
		return err
	}
	for name, values := range m.values {
		got, err := s.Get(name)
		matches := func(want []byte) bool {
			return want == nil && errors.Is(err, storage.ErrNotFound) || want != nil && err == nil && bytes.Equal(got, want)
		}
		if !slices.ContainsFunc(values, matches) && (!mayBeDamaged || !errors.Is(err, storage.ErrDamaged)) {
			return about(name, errors.Join(errDiffers, err))
		}
	}
	return nil
}

func forMishapSeeds(t *testing.T, try func(seed uint64) error) {
	skipIfShort(t)
	t.Parallel()
	for seed := range uint64(*seeds) {
		if err := try(seed); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

// The disk fails a run of reads, and has lost nothing. The store may fail.
func TestMishapOfPassingReadErrors(t *testing.T) {
	forMishapSeeds(t, func(seed uint64) error {
		m := newMishap(t, seed, true)
		before, failures := m.random.IntN(300), []int{1, 2, 3, 5, 9, 30, 100, 1000}[m.random.IntN(8)]
		reads := 0
		m.fs.SetHook(func(op disk.Op) error {
			if op.Kind != disk.OpRead {
				return nil
			}
			reads++
			if reads > before && reads <= before+failures {
				return syscall.EIO
			}
			return nil
		})
		if err := m.work(80); err != nil && !errors.Is(err, storage.ErrFailed) {
			return err
		}
		m.fs.SetHook(nil)
		[]func(){m.fs.Kill, m.fs.PowerCut}[m.random.IntN(2)]()
		return errors.Join(fsck(m.opts), m.reopens(false))
	})
}

// A sector goes bad, and the power may fail while the store gets around it.
func TestMishapOfBadSector(t *testing.T) {
	forMishapSeeds(t, func(seed uint64) error {
		m := newMishap(t, seed, false)
		spots := m.spots(512)
		at, h := spots[m.random.IntN(len(spots))], harms[m.random.IntN(len(harms))]
		must(t, h.do(m.fs, at.path, at.off, at.n))
		if seed%2 == 0 {
			m.fs.CutPowerAt(m.fs.IOs() + m.random.IntN(400))
		}
		if err := m.work(80); err != nil && !errors.Is(err, disk.ErrCrashed) {
			return fmt.Errorf("%s at %v: %w", h.name, at, err)
		}
		m.fs.PowerCut()
		err := m.reopens(at.path == image)
		if damage, ok := errors.AsType[*storage.DamageError](err); ok && at.path != image && m.endsNear(damage, at) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%s at %v: %w", h.name, at, err)
		}
		return nil
	})
}

// endsNear reports whether opening was refused for a bad sector at the log's end,
// which may have held records. Salvage must then have every file.
func (m *mishap) endsNear(damage *storage.DamageError, at spot) bool {
	v, err := storage.Salvage(dir, m.opts)
	must(m.t, err)
	defer v.Close()
	for name, values := range m.values {
		got, _ := v.Get(name)
		if !slices.ContainsFunc(values, func(want []byte) bool { return bytes.Equal(got, want) }) {
			return false
		}
	}
	return damage.File == at.path && damage.Offset == at.off
}

// The log's parity and the scrub open files all the time, and can do without.
func TestRunningOutOfDescriptorsFailsNoStore(t *testing.T) {
	r := newRig(t, protected())
	must(t, r.Update(t.Context(), put("a", pattern(100))))
	r.fs.SetHook(func(op disk.Op) error {
		if op.Kind == disk.OpOpen {
			return syscall.EMFILE
		}
		return nil
	})
	r.settle()
	r.scrub()
	must(t, r.Update(t.Context(), put("b", pattern(100))))
	r.fs.SetHook(nil)
	r.closeAndCheck()
}

func TestScrubReportsRemovedFiles(t *testing.T) {
	for _, path := range []string{image, dir + "/log/control"} {
		r := newRig(t, protected())
		must(t, r.fs.Remove(path))
		if faults := r.scrub(); len(faults) != 1 || faults[0].File != path || faults[0].Repairable {
			t.Errorf("without %s, the scrub says %v", path, faults)
		}
	}
}
