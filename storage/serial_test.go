package storage_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// A deed is what one action did and saw. Its receipt is a file that it alone
// writes, which tells after a crash whether it committed.
type deed struct {
	id      kv.Version
	receipt string
	calls   []call
	err     error
}

// A call is an edit or, if it has no kind, a read.
type call struct {
	edit
	found bool
	got   []byte
}

var errChangedMind = errors.New("the caller changed its mind")

func (d *deed) call(a *storage.Action, e edit) (err error) {
	c := call{edit: e}
	if c.Version = d.id; e.Kind == 0 {
		c.got, err = a.Get(e.Name)
	} else {
		err = e.run(a)
	}
	c.found = err == nil
	if d.calls = append(d.calls, c); errors.Is(err, storage.ErrNotFound) {
		return nil
	}
	return err
}

func (d *deed) perform(a *storage.Action, source *editSource, faults bool) error {
	d.id = a.ID()
	r := source.rand
	read := func() edit { return edit{storage.LogWrite{Name: source.name()}} }
	receipt := []byte("done")
	plan := []edit{{storage.LogWrite{Kind: storage.WritePut, Name: d.receipt, Data: receipt}}}
	for range 1 + r.IntN(4) {
		e := source.edit()
		if e.Kind == storage.WriteVersion || r.IntN(4) == 0 {
			e = read()
		}
		plan = append(plan, e)
	}
	for _, e := range plan {
		if err := d.call(a, e); err != nil {
			return err
		}
	}
	if err := a.Mark(); err != nil {
		return err
	}
	if err := d.call(a, read()); err != nil { // later actions may have committed by now
		return err
	}
	switch r.IntN(12) {
	case 0:
		return errChangedMind
	case 1:
		if faults {
			receipt[0]++
		}
	}
	return nil
}

// replay does the deed in the model, where it must see what it saw in the store.
func (d *deed) replay(m files) error {
	for _, c := range d.calls {
		f, found := m[c.Name]
		if c.Kind != 0 {
			found = m.apply(c.edit)
		}
		if found != c.found || c.Kind == 0 && !bytes.Equal(f.data, c.got) {
			return fmt.Errorf("what action %d saw of %q %w", d.id, c.Name, errDiffers)
		}
	}
	return nil
}

// crowd runs 120 actions, or fewer if the store fails, and returns them by id.
func crowd(s *storage.Store, l limits, round uint64, goroutines int, faults bool) []*deed {
	each := make([][]*deed, goroutines)
	var group sync.WaitGroup
	for g := range each {
		group.Go(func() {
			source := newEditSource(round+awkward.Period*uint64(g), l)
			source.names = names // which all goroutines share, so that their actions meet
			for i := range 120 / goroutines {
				d := &deed{receipt: fmt.Sprint("receipt ", round, g, i)}
				d.err = s.Update(context.Background(), func(a *storage.Action) error { return d.perform(a, source, faults) })
				if each[g] = append(each[g], d); errors.Is(d.err, storage.ErrFailed) {
					return
				}
			}
		})
	}
	group.Wait()
	return slices.SortedFunc(slices.Values(slices.Concat(each...)), func(a, b *deed) int { return cmp.Compare(a.id, b.id) })
}

// judge holds the outcome of a deed to what its caller was told.
func (d *deed) judge(s *storage.Store, m files, faults bool) error {
	_, err := s.Stat(d.receipt)
	committed := err == nil
	expected := d.err == nil || errors.Is(d.err, errChangedMind) || faults && slices.ContainsFunc(
		[]error{storage.ErrDamaged, disk.ErrCrashed, disk.ErrInjected}, func(e error) bool { return errors.Is(d.err, e) })
	if !expected || committed != (d.err == nil) && !errors.Is(d.err, storage.ErrFailed) {
		return fmt.Errorf("action %d committed: %v; its caller was told: %w", d.id, committed, cmp.Or(d.err, errors.New("committed")))
	}
	if !committed {
		return nil
	}
	return d.replay(m)
}

func TestActionsMatchSerialModel(t *testing.T) {
	for _, faults := range []bool{false, true} {
		for _, goroutines := range []int{1, 8} {
			t.Run(fmt.Sprintf("faults=%v/goroutines=%d", faults, goroutines), func(t *testing.T) {
				runSerial(t, goroutines, faults)
			})
		}
	}
}

func runSerial(t *testing.T, goroutines int, faults bool) {
	fsys, model, r := disk.NewFake(1), files{}, rand.New(rand.NewPCG(1, 1))
	opts := storage.Options{FS: fsys, Geometry: storage.Geometry{BlockSize: 256, SegmentBlocks: 16, LogLimit: 32 << 10}}
	s, err := storage.Open(dir, opts)
	must(t, err)
	struck, l := 0, limitsOf(t, opts.Geometry)
	for round := range uint64(awkward.Period) {
		if faults {
			[]func(int){fsys.CutPowerAt, fsys.KillAt, fsys.FailAt}[round%3](fsys.IOs() + r.IntN(400))
		}
		deeds := crowd(s, l, round, goroutines, faults)
		if faults {
			if s.Sync() != nil {
				struck++
			}
			_ = s.Close() // it only ends the goroutine of a store that has failed
			fsys.Kill()
			s, err = storage.Open(dir, opts)
			must(t, err)
		}
		for _, d := range deeds {
			must(t, d.judge(s, model, faults))
		}
		must(t, errors.Join(model.equal(s), model.compare(s, r)))
	}
	must(t, errors.Join(s.Close(), fsck(opts)))
	if faults && struck == 0 {
		t.Error("no fault struck")
	}
}
