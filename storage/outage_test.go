package storage_test

import (
	"errors"
	"syscall"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage"
)

// failReadsOfImage lets some reads of the image pass, and has the next ones fail.
// It reports whether any has failed.
func (r *rig) failReadsOfImage(passes, failures int) (struck func() bool) {
	reads := 0
	r.fs.SetHook(func(op disk.Op) error {
		if op.Kind != disk.OpRead || op.Path != image {
			return nil
		}
		reads++
		if reads > passes && reads <= passes+failures {
			return syscall.EIO
		}
		return nil
	})
	return func() bool { return reads > passes }
}

// Without its inode, the blocks of a file are found through the summaries. Any
// that are missed then stay live for good.
func TestOutageDuringRemovalLeavesNoStrays(t *testing.T) {
	base := newSample(t, protected())
	for failures := 1; failures < 200; failures += 1 + failures/4 {
		x := base.copy()
		x.open()
		x.remove("large1")
		must(t, x.Sync())
		x.failReadsOfImage(0, failures)
		if err := x.Checkpoint(); err != nil {
			wantErr(t, err, storage.ErrFailed)
		}
		x.fs.SetHook(nil)
		x.fs.Kill()
		x.open()
		must(t, x.want.equal(x.Store))
		x.closeAndCheck()
	}
}

// To the scrub and the cleaner, a disk that fails every read for a while looks
// like a ruined segment. They must not replace its values with zeros.
func TestOutageDuringBackgroundWorkLosesNothing(t *testing.T) {
	opts := protected()
	opts.Geometry.Segments = 12
	base := newSample(t, opts)
	work := func(x *sample) (err error) {
		for step := (storage.ScrubStep{}); err == nil; {
			step, err = x.Scrub(step.Next)
			if step.Next == 0 {
				break
			}
		}
		for i := 0; i < 12 && err == nil; i++ {
			err = errors.Join(x.try(put("churn", pattern(20_000+i))), x.Checkpoint())
		}
		return err
	}
	for _, failures := range []int{3, 40, 200, 1 << 30} {
		for passes, struck := 0, true; struck; passes += 1 + passes/20 {
			x := base.copy()
			x.open()
			hasStruck := x.failReadsOfImage(passes, failures)
			if err := work(x); err != nil && !errors.Is(err, storage.ErrFull) {
				wantErr(t, err, storage.ErrFailed)
			}
			struck = hasStruck()
			x.fs.SetHook(nil)
			x.fs.Kill()
			x.open()
			x.remove("churn")
			if err := x.want.equal(x.Store); err != nil {
				t.Fatalf("%d reads fail after %d: %v", failures, passes, err)
			}
		}
	}
}
