package disk

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"sync"
)

var (
	// ErrInjected is the error of the I/O that [Fake.FailAt] picked.
	ErrInjected = errors.New("injected I/O error")
	// ErrCrashed is the error of a [Fake] that is down, and of a handle from
	// before a [Fake.PowerCut] or [Fake.Kill].
	ErrCrashed = errors.New("simulated crash")
)

// OpKind names a method of [FS] or [File].
type OpKind string

// The kinds of I/O: every method but Close.
const (
	OpOpen     OpKind = "open"
	OpRemove   OpKind = "remove"
	OpRename   OpKind = "rename"
	OpMkdir    OpKind = "mkdir"
	OpList     OpKind = "list"
	OpSyncDir  OpKind = "syncdir"
	OpLock     OpKind = "lock"
	OpStat     OpKind = "stat" // Free, Size and Allocated
	OpRead     OpKind = "read"
	OpWrite    OpKind = "write"
	OpSync     OpKind = "sync"
	OpTruncate OpKind = "truncate"
	OpAllocate OpKind = "allocate"
	OpPunch    OpKind = "punch"
)

// Op is an I/O that a [Fake] is about to do.
type Op struct {
	Kind     OpKind
	Path     string // for a File, the path that it was opened with
	Off, Len int64
}

const (
	never     = -1
	unlimited = 1 << 50
)

// Fake is an [FS] in memory that can lose power, fail, fill up and rot. The
// same seed and the same calls give the same results. Files are sparse, and
// space is counted in blocks of 4 KiB. "/" and "." exist from the start.
//
// I/Os are numbered from 0 over the disk's whole life, so the next one is
// number [Fake.IOs].
type Fake struct {
	mu    sync.Mutex
	seed  rand.PCG
	rng   *rand.Rand
	names namespace
	locks map[string]bool
	boot  int // handles and locks of an earlier boot are dead

	ios, syncs            int
	cutAt, killAt, failAt int
	down, powerLost       bool
	hook                  func(Op) error
	lying                 bool
	used, limit           int64
}

// NewFake returns an empty disk.
func NewFake(seed uint64) *Fake {
	f := &Fake{seed: *rand.NewPCG(seed, 0x6469736b), names: newNamespace(), limit: unlimited}
	f.rng = rand.New(&f.seed)
	f.restart()
	return f
}

// PowerCut cuts the power and restarts. Each sector of each unsynced write is
// kept, lost, zeroed or garbled, and each unsynced creation, rename, removal,
// change of size and hole survives or not. Handles and locks die, and faults
// that were scheduled are called off.
func (f *Fake) PowerCut() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.powerLost = true
	f.restart()
}

// Kill restarts as after kill -9: handles and locks die and scheduled faults
// are called off, but unsynced changes stay visible and unsynced. If
// [Fake.CutPowerAt] has struck, it is the same as PowerCut.
func (f *Fake) Kill() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.restart()
}

func (f *Fake) restart() {
	if f.powerLost {
		f.names.crash(f.rng)
		f.used = 0
		for _, n := range f.names.files() {
			n.crash(f.rng)
			f.used += n.visible.allocated()
		}
	}
	f.boot++
	f.locks = map[string]bool{}
	f.cutAt, f.killAt, f.failAt = never, never, never
	f.down, f.powerLost = false, false
}

// CutPowerAt cuts the power during I/O number n. It and all later I/O fail
// with [ErrCrashed] until [Fake.PowerCut] restarts the disk.
func (f *Fake) CutPowerAt(n int) { set(f, &f.cutAt, n) }

// KillAt kills the process just before I/O number n. It and all later I/O fail
// with [ErrCrashed] until [Fake.Kill] or [Fake.PowerCut].
func (f *Fake) KillAt(n int) { set(f, &f.killAt, n) }

// FailAt fails I/O number n with [ErrInjected]. A write fails halfway. A failed
// sync may lose its data for good while reads still show it, as on Linux.
func (f *Fake) FailAt(n int) { set(f, &f.failAt, n) }

// SetHook has hook called before each I/O; nil removes it. The hook may block
// and may call the Fake. An error from it fails the I/O as FailAt does.
func (f *Fake) SetHook(hook func(Op) error) { set(f, &f.hook, hook) }

// SetLimit sets the disk's size in bytes; 0 lifts the limit. Below what is in
// use, only space that files already have can be written.
func (f *Fake) SetLimit(bytes int64) {
	if bytes == 0 {
		bytes = unlimited
	}
	set(f, &f.limit, bytes)
}

// SetLyingSyncs makes Sync and SyncDir report success and do nothing.
func (f *Fake) SetLyingSyncs(lie bool) { set(f, &f.lying, lie) }

// IOs returns how many I/Os have been tried while the disk was up.
func (f *Fake) IOs() int { return get(f, &f.ios) }

// Syncs returns how many of the I/Os were Sync or SyncDir.
func (f *Fake) Syncs() int { return get(f, &f.syncs) }

// Used returns the bytes that all files take.
func (f *Fake) Used() int64 { return get(f, &f.used) }

// Down reports whether CutPowerAt or KillAt has struck since the last restart.
func (f *Fake) Down() bool { return get(f, &f.down) }

func set[T any](f *Fake, field *T, v T) {
	f.mu.Lock()
	defer f.mu.Unlock()
	*field = v
}

func get[T any](f *Fake, field *T) T {
	f.mu.Lock()
	defer f.mu.Unlock()
	return *field
}

// Uint64 draws a number from the disk's seed, for [Random].
func (f *Fake) Uint64() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.rng.Uint64()
}

// Clone returns an independent copy of the disk as [Fake.Kill] would leave it,
// with the same counters, limit and random state, and no hook. The two share
// their bytes until either writes.
func (f *Fake) Clone() *Fake {
	f.mu.Lock()
	defer f.mu.Unlock()
	c := &Fake{
		seed: f.seed, names: f.names.clone(), powerLost: f.powerLost,
		ios: f.ios, syncs: f.syncs, lying: f.lying, used: f.used, limit: f.limit,
	}
	c.rng = rand.New(&c.seed)
	c.restart()
	return c
}

// account charges for the blocks that n has gained since it took before bytes.
func (f *Fake) account(n *inode, before int64) {
	if !n.removed {
		f.used += n.visible.allocated() - before
	}
}

// do runs one I/O under the lock, for the handle h if there is one. If the I/O
// is to fail, the optional failing does what happens instead of run.
func (f *Fake) do(op Op, h *fakeFile, run func() error, failing func()) error {
	f.mu.Lock()
	hook, boot, err := f.hook, f.boot, f.refusal(h)
	f.mu.Unlock()
	if err != nil {
		return pathError(string(op.Kind), op.Path, err)
	}
	var fault error
	if hook != nil {
		fault = hook(op)
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.down || f.boot != boot {
		return pathError(string(op.Kind), op.Path, ErrCrashed)
	}
	if err = f.count(op.Kind); err == nil {
		err = fault
	}
	killed := f.down && !f.powerLost
	if err == nil {
		err = run()
	} else if failing != nil && !killed {
		failing()
	}
	return pathError(string(op.Kind), op.Path, err)
}

func (f *Fake) refusal(h *fakeFile) error {
	switch {
	case f.down, h != nil && h.boot != f.boot:
		return ErrCrashed
	case h != nil && h.closed:
		return fs.ErrClosed
	}
	return nil
}

// count numbers an I/O and returns the fault that is scheduled for it.
func (f *Fake) count(kind OpKind) error {
	n := f.ios
	f.ios++
	if kind == OpSync || kind == OpSyncDir {
		f.syncs++
	}
	switch n {
	case f.cutAt, f.killAt:
		f.down, f.powerLost = true, n == f.cutAt
		return ErrCrashed
	case f.failAt:
		return ErrInjected
	}
	return nil
}
