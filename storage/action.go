package storage

import (
	"errors"
	"slices"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/kv"
)

type phase uint8

const (
	writing phase = iota
	marked
	logging // on its way to the log, or prepared: only the store may end it
	ended
)

// An Action is a set of writes that commit together or not at all. It reads its
// own writes, and those of the actions before it. One goroutine at a time may
// use it.
//
// The store keeps the bytes that it is given, so the caller must not change
// them afterwards. Each write gives its file the action's id as its version.
// A write that returns an error has no effect, and the action can go on.
type Action struct {
	s      *Store
	id     kv.Version
	batch  *Batch // for an action in a batch
	solo   *solo  // for one from Store.Begin
	phase  phase
	cause  error // why it ended, if not by the caller's wish
	writes []write
	chosen map[string]kv.Version // by SetVersion

	growth   int64 // cost of the writes that are not shrinks
	reserved int64
	bound    int64 // cost of all the writes of an action in no batch, were each stored alone

	usesReserve bool
}

// ID returns the action's id.
func (a *Action) ID() kv.Version { return a.id }

// Put replaces a file or makes it, with no expiry and no metadata. It does not
// read the old file, and so mends a damaged one.
func (a *Action) Put(name string, data []byte) error {
	return a.write(write{kind: WritePut, name: name, data: data})
}

// Delete removes a file if there is one, even a damaged one.
func (a *Action) Delete(name string) error { return a.write(write{kind: WriteDelete, name: name}) }

// WriteAt writes at an offset, making the file if it is missing. What lies
// between its old end and off is a hole. Writing no bytes does not extend it.
func (a *Action) WriteAt(name string, data []byte, off int64) error {
	return a.write(write{kind: WriteAt, name: name, data: data, number: off})
}

// Append writes at the end of a file, making it if it is missing.
func (a *Action) Append(name string, data []byte) error {
	return a.write(write{kind: WriteAppend, name: name, data: data})
}

// Truncate sets the size of a file, making it if it is missing.
func (a *Action) Truncate(name string, size int64) error {
	return a.write(write{kind: WriteTruncate, name: name, number: size})
}

// Rename moves a file with its expiry and metadata, in place of any file at to.
// Its cost does not depend on the file's size.
func (a *Action) Rename(from, to string) error {
	return a.write(write{kind: WriteRename, name: from, data: []byte(to)})
}

// SetExpiry sets the expiry of a file that exists. Zero is none.
func (a *Action) SetExpiry(name string, ms int64) error {
	return a.write(write{kind: WriteExpiry, name: name, number: ms})
}

// SetMeta sets the metadata of a file that exists.
func (a *Action) SetMeta(name string, meta []byte) error {
	return a.write(write{kind: WriteMeta, name: name, data: meta})
}

// SetVersion gives a file that exists any version, in place of the action's id.
// The action's later writes to that name keep it.
func (a *Action) SetVersion(name string, v kv.Version) error {
	return a.write(write{kind: WriteVersion, name: name, version: v})
}

// UseReserve lets the action take a little room from a full store, as one that
// deletes a file may. It is for a small write that a delete elsewhere depends on.
func (a *Action) UseReserve() { a.usesReserve = true }

// Stat describes a file as the action sees it.
func (a *Action) Stat(name string) (Info, error) {
	if err := a.awaitFile(name); err != nil {
		return Info{}, err
	}
	return a.s.stat(a, name)
}

// Get returns all the bytes of a file as the action sees it.
func (a *Action) Get(name string) ([]byte, error) {
	if err := a.awaitFile(name); err != nil {
		return nil, err
	}
	return a.s.get(a, name)
}

// ReadAt reads from a file as the action sees it, in the way of [Store.ReadAt].
func (a *Action) ReadAt(name string, p []byte, off int64) (int, error) {
	if err := a.awaitFile(name); err != nil {
		return 0, err
	}
	return a.s.readAt(a, name, p, off)
}

func (a *Action) lookup(name string) (*file, error) {
	if a.phase == ended {
		return nil, a.refusal()
	}
	if a.solo != nil {
		return a.lookupSolo(name)
	}
	c := a.s.claims[name]
	if c.batch == a.batch {
		return c.file, nil
	}
	if err := a.mayWrite(name, c); err != nil {
		return nil, err
	}
	return a.s.files.get(name), nil
}

// refusal says why an action that is no longer writing cannot do so.
func (a *Action) refusal() error {
	switch {
	case a.cause != nil:
		return a.cause
	case a.phase == ended:
		return ErrEnded
	}
	return ErrMarked
}

func (a *Action) write(w write) error {
	if err := a.s.validate(&w); err != nil {
		return about(w.name, err)
	}
	if !w.kind.blind() {
		if err := a.awaitFile(w.name); err != nil {
			return err
		}
	}
	w.sum = w.checksum()
	a.s.mu.Lock()
	defer a.s.mu.Unlock()
	if a.phase != writing {
		return a.refusal()
	}
	if v, ok := a.chosen[w.target()]; ok && w.kind != WriteVersion {
		w.version = v
	} else if w.kind != WriteVersion {
		w.version = a.id
	}
	if err := a.stage(&w); err != nil {
		return about(w.name, err)
	}
	if w.kind == WriteVersion {
		if a.chosen == nil {
			a.chosen = map[string]kv.Version{}
		}
		a.chosen[w.name] = w.version
	}
	if n := len(a.writes); n == cap(a.writes) {
		// Actions tend to be like the last, and append would copy a long list many times.
		a.writes, a.s.lastWrites = slices.Grow(a.writes, max(n, a.s.lastWrites-n)), 0
	}
	a.writes = append(a.writes, w)
	return nil
}

// stage makes the pending version that a write calls for.
func (a *Action) stage(w *write) (err error) {
	var old *file
	if !w.kind.blind() {
		if old, err = a.lookup(w.name); err != nil {
			return err
		}
	}
	target := w.target()
	previous := a.s.claims[target]
	if err := a.mayWrite(target, previous); err != nil {
		return err
	}
	if err := w.check(old); err != nil {
		return err
	}
	f := w.apply(old)
	if w.kind == WriteRename {
		a.claim(w.name, nil, a.s.claims[w.name])
		previous = a.s.claims[target] // which may be the same name
	}
	a.claim(target, f, previous)
	if w.kind != WriteTruncate || old == nil || w.number > old.size() {
		a.growth += a.s.cost(f)
	}
	if a.solo != nil && f != nil {
		a.bound += a.s.costAlone(f)
	}
	return nil
}

// mayWrite refuses a file that another has a pending version of, unless the
// action can wait for that one before it commits. c is the claim on it, or zero.
func (a *Action) mayWrite(name string, c claim) error {
	if a.solo != nil {
		if _, overtaken := a.solo.before[name]; overtaken {
			return ErrPending
		}
		return nil
	}
	if c.batch != nil {
		if c.batch != a.batch {
			return ErrPending
		}
		return nil
	}
	for _, other := range a.s.actions {
		if other.solo.holds(name) {
			return ErrPending
		}
	}
	return nil
}

func (a *Action) claim(name string, f *file, previous claim) {
	if a.solo != nil {
		a.solo.pending[name] = f
		a.solo.calls++
	} else {
		a.batch.claim(name, f, previous)
	}
}

// Mark announces the mark point: it ends the action's writes and reserves space
// for them. An action from [Store.Begin] first waits until all earlier ones
// have done so. On an error, such as [ErrFull], the action is aborted. Deletes
// and shrinks need no space.
func (a *Action) Mark() error {
	err := a.awaitMarks()
	if err == nil {
		err = a.mark()
	}
	if err != nil {
		a.abort(err)
	}
	return err
}

func (a *Action) mark() error {
	s := a.s
	s.mu.RLock()
	phase, err := a.phase, s.writableLocked()
	if phase == ended {
		err = a.refusal()
	}
	s.mu.RUnlock()
	if err != nil || phase != writing {
		return err
	}
	if err := a.reserve(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if a.phase == ended {
		s.cells.Release(a.growth)
		return a.refusal()
	}
	a.phase, a.reserved, s.lastWrites = marked, a.growth, len(a.writes)
	a.solo.announce()
	return nil
}

func (a *Action) reserve() error {
	s := a.s
	if a.growth == 0 {
		return nil
	}
	err := s.cells.Reserve(a.growth, false)
	if errors.Is(err, ErrFull) {
		// What is committed frees the space of what it replaces once written back.
		err = s.work(func() error {
			if drainErr := s.drain(); drainErr != nil || !errors.Is(err, disk.ErrNoSpace) {
				return drainErr
			}
			return s.dropOldLog()
		})
		if err != nil {
			return err
		}
		err = s.cells.Reserve(a.growth, a.usesReserve || a.frees())
	}
	return s.checked(err)
}

// frees reports whether the action deletes or shrinks a committed file.
func (a *Action) frees() bool {
	a.s.mu.RLock()
	defer a.s.mu.RUnlock()
	for _, w := range a.writes {
		old := a.s.files.get(w.name)
		if old != nil && (w.kind == WriteDelete ||
			w.kind == WriteTruncate && w.number < old.size() || w.kind == WritePut && int64(len(w.data)) < old.size()) {
			return true
		}
	}
	return false
}

// Abort drops the action's pending versions. It does nothing to an action that
// has ended or is prepared, and so can be deferred.
func (a *Action) Abort() { a.abort(nil) }

func (a *Action) abort(cause error) {
	a.s.mu.Lock()
	defer a.s.mu.Unlock()
	a.abortLocked(cause)
}

func (a *Action) abortLocked(cause error) {
	if a.phase >= logging {
		return
	}
	a.cause = cause
	a.s.cells.Release(a.end())
	if a.batch != nil {
		a.batch.drop(a)
	}
}

// end ends the action, and returns the space that it no longer needs.
func (a *Action) end() (reserved int64) {
	reserved, a.reserved, a.phase = a.reserved, 0, ended
	if a.solo != nil {
		a.leave()
	}
	return reserved
}
