package storage_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// A fullRig fills a store and empties it again, in the way of a slave: each batch
// is prepared with a note that repeats its names, and is resolved and forgotten
// only after the next has been prepared.
type fullRig struct {
	*rig
	random   *rand.Rand
	maxName  int
	maxValue int
	names    []string
	pending  kv.Version // the batch that is prepared, or 0
}

// Whatever fills a store, and whoever takes the disk that it gives back, every
// file can be deleted.
func TestRandomFullStoresCanBeEmptied(t *testing.T) {
	skipIfShort(t)
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r, limit := newFullRig(t, seed)
			r.fs.SetLimit(limit)
			r.fillRandomly()
			if seed%2 == 1 {
				// The disk is overdrawn, as it is for a user when root has used its own
				// reserve: nothing that the store gives back can be had again.
				r.fs.SetLimit(1)
			}
			r.deleteAll()

			r.fs.SetLimit(limit)
			must(t, r.vote([]string{"again"}, func(a *storage.Action, name string) error { return a.Put(name, pattern(r.maxValue)) }))
			r.finishPending()
			if report := r.closeAndCheck(); report.Files != 1 {
				t.Errorf("%d files are left, want 1", report.Files)
			}
		})
	}
}

// newFullRig also returns the size of the disk, or 0 if only the capacity limits the store.
func newFullRig(t *testing.T, seed uint64) (r *fullRig, limit int64) {
	random := rand.New(rand.NewPCG(seed, 0))
	opts, longest, space := small(), 219, int64(256<<10)
	shorter := random.IntN(4)
	if seed%60 == 7 && !testing.Short() {
		opts, longest, space, shorter = storage.Options{}, storage.MaxName, 16<<20, 0
	}
	space += random.Int64N(space)
	if limit = space; seed%3 == 2 {
		opts.Capacity, limit = space, 0
	}
	r = &fullRig{rig: newRig(t, opts), random: random}
	r.maxName = longest >> shorter
	r.maxValue = longest * 8 >> random.IntN(12)
	return r, limit
}

// vote prepares a batch that does write to each name, and ends the batch before it.
func (r *fullRig) vote(names []string, write func(*storage.Action, string) error) error {
	b, id, err := r.stage(func(a *storage.Action) (err error) {
		for _, name := range names {
			err = errors.Join(err, write(a, name))
		}
		return err
	})
	defer b.Abort()
	if err == nil {
		err = b.Prepare([]byte(strings.Join(names, "")))
	}
	r.finishPending()
	if err == nil {
		r.pending = id
	}
	r.disturb()
	return err
}

func (r *fullRig) finishPending() {
	if r.pending == 0 {
		return
	}
	must(r.t, r.Resolve(r.pending, commitAll, []byte("outcome")))
	must(r.t, r.SetState(noise(r.random, 200)))
	must(r.t, r.Forget(r.pending))
	r.pending = 0
}

// disturb may do some background work, or restart the store.
func (r *fullRig) disturb() {
	switch r.random.IntN(40) {
	case 0:
		r.crash()
	case 1:
		must(r.t, r.Close())
		r.open()
	default:
		for range r.random.IntN(3) {
			_, err := r.Step()
			must(r.t, err)
		}
		return
	}
	must(r.t, r.SetState(noise(r.random, 200))) // as a slave records a new epoch
}

func (r *fullRig) fillRandomly() {
	set := func(a *storage.Action, name string) error {
		return a.Put(name, make([]byte, r.random.IntN(r.maxValue+1)))
	}
	for count := 256; count > 0; {
		names := make([]string, count)
		for i := range names {
			names[i] = fmt.Sprintf("%0*d", 1+r.random.IntN(r.maxName), len(r.names)+i)
		}
		if err := r.vote(names, set); lacksRoom(err) {
			count /= 2
		} else {
			must(r.t, err)
			r.names = append(r.names, names...)
		}
	}
	r.finishPending()
}

func lacksRoom(err error) bool {
	return errors.Is(err, storage.ErrFull) || errors.Is(err, storage.ErrLogHeld)
}

// deleteAll deletes in random order, which frees no segment until late, and
// takes smaller steps when one is refused.
func (r *fullRig) deleteAll() {
	r.random.Shuffle(len(r.names), func(i, j int) { r.names[i], r.names[j] = r.names[j], r.names[i] })
	for count := len(r.names); len(r.names) > 0; {
		count = min(count, len(r.names))
		err := r.vote(r.names[:count], (*storage.Action).Delete)
		switch {
		case err == nil:
			r.names, count = r.names[count:], 2*count
		case errors.Is(err, storage.ErrLogHeld): // by the batch that has just ended
		case errors.Is(err, storage.ErrFull) && count > 1:
			count /= 2
		default:
			r.t.Fatalf("with %d files left, a delete of %d fails: %v", len(r.names), count, err)
		}
	}
	r.finishPending()
}

// The log's reserve changes its name twice in each round. No power cut may lose
// it, or let its old records be taken for new ones.
func TestOverdrawnDiskDeletesThroughPowerCutAtEveryIO(t *testing.T) {
	opts := small()
	opts.Geometry.LogFileSize = 4096
	filled := newRig(t, opts)
	filled.fs.SetLimit(160 << 10)
	n := filled.fill(600)
	filled.fs.SetLimit(1)
	must(t, filled.Close())

	// deleteFrom returns how many files are certainly gone.
	deleteFrom := func(r *rig, from int) (int, error) {
		for i := from; i < n; i++ {
			err := r.try(func(a *storage.Action) error {
				return errors.Join(a.Delete(key(i)), a.Delete(strings.Repeat("x", 200))) // the second only uses log
			})
			if err = errors.Join(err, r.Sync()); err != nil {
				return i, err
			}
		}
		return n, nil
	}
	for cut, deleted := 0, 0; deleted < min(n, 40); cut++ {
		r := &rig{t: t, fs: filled.fs.Clone(), opts: filled.opts}
		r.opts.FS = r.fs
		r.open()
		r.fs.CutPowerAt(r.fs.IOs() + cut)
		var err error
		deleted, err = deleteFrom(r, 0)
		wantErr(t, err, disk.ErrCrashed)
		r.fs.PowerCut()
		r.open()
		if files := r.Stats().Files; files != n-deleted && files != n-deleted-1 {
			t.Fatalf("cut at %d: %d of %d files are left after %d deletes", cut, files, n, deleted)
		}
		if _, err := deleteFrom(r, deleted); err != nil {
			t.Fatalf("cut at %d: %v", cut, err)
		}
		r.closeAndCheck()
	}
}
