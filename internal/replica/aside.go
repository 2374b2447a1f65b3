package replica

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"sync"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire/peer"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// This file keeps the side stores, which hold values that catch-up has replaced.
// Each label has one, in aside/LABEL. The slave never needs them, so the operator
// may delete them, and no failure of theirs ends the slave.

// sideStoreID stands in a side store's state in place of the slave's store id.
// With the real id, a slave that was started on a side store by mistake would
// pass for the one that has all the data.
const sideStoreID = "aside"

// IsSideStore reports whether id is that of a store of values that were set aside.
func (id Identity) IsSideStore() bool { return id.Store == sideStoreID }

var labelSyntax = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// sideStores are those that are open. They stay open between calls, since opening
// one reads all its names.
type sideStores struct {
	geometry storage.Geometry
	notify   func(dir string) // Options.OnSetAside

	mu   sync.Mutex // CloseIdleSideStores runs beside SetAside
	open []*sideStore
}

type sideStore struct {
	*storage.Store
	dir  string
	used bool // since the last call of CloseIdleSideStores
}

// A sideError is a failure of a side store, as opposed to the slave's own store.
type sideError struct{ error }

func (e sideError) Unwrap() error { return e.error }

// SetAside copies committed files to the side store with this label. Every call
// makes progress, however small its budget.
func (r *Replica) SetAside(label string, names []tpc.Name, budget int64) (done bool, err error) {
	return r.setAside(label, r.sparseReader, names, budget)
}

// SetAsidePrepared is SetAside for the files as a prepared batch has written them.
func (r *Replica) SetAsidePrepared(label string, batch kv.Version, names []tpc.Name, budget int64) (done bool, err error) {
	return r.setAside(label, sparseReaderOf(r.store.Pending(batch)), names, budget)
}

func (r *Replica) setAside(label string, source sparseReader, names []tpc.Name, budget int64) (done bool, err error) {
	if !labelSyntax.MatchString(label) {
		return false, kv.Errorf(kv.Unavailable, "cannot set values aside: the label %s is no name for a directory", kv.Quote(label))
	}
	r.sides.mu.Lock()
	defer r.sides.mu.Unlock()
	c := &asideCopy{replica: r, source: source, dir: filepath.Join(r.dir, layout.Aside, label), budget: max(budget, 1)}
	done, err = c.run(names)
	if c.completed > 0 && r.sides.notify != nil {
		r.sides.notify(c.dir)
	}
	if failure, ok := errors.AsType[sideError](err); ok {
		// A store that has failed takes no write until it is opened again.
		r.sides.closeIf(func(s *sideStore) bool { return s.dir == c.dir })
		return false, explainSideError(c.dir, failure.error)
	}
	return done, err
}

func explainSideError(dir string, err error) error {
	switch {
	case errors.Is(err, storage.ErrFull), errors.Is(err, disk.ErrNoSpace):
		return kv.Errorf(kv.Full, "no room to set values aside in %s; free some space on that disk: %v", dir, err)
	case errors.Is(err, storage.ErrDamaged):
		return kv.Errorf(kv.Unavailable, "cannot set values aside in %s; move that directory away: %v", dir, err)
	}
	return kv.Errorf(kv.Unavailable, "cannot set values aside in %s: %v", dir, err)
}

// findSideStore returns the side store in dir, opened if need be, or nil if there
// is none.
func (r *Replica) findSideStore(dir string) (*sideStore, error) {
	names, err := list(r.fs, dir)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(names, layout.Cells) {
		// The operator may have deleted a store that is still open. Writes to its
		// files would succeed, and the values would be gone when it is closed.
		r.sides.closeIf(func(s *sideStore) bool { return s.dir == dir })
		return nil, nil
	}
	if side := r.sides.find(dir); side != nil {
		side.used = true
		return side, nil
	}
	return r.openSideStore(dir)
}

// openSideStore opens the side store in dir, or makes it.
func (r *Replica) openSideStore(dir string) (*sideStore, error) {
	state, err := r.sideState()
	if err != nil {
		return nil, err
	}
	store, err := storage.Open(dir, storage.Options{FS: r.fs, Manual: true, Geometry: r.sides.geometry})
	if err != nil {
		return nil, err
	}
	// The state is logged before any value. Without it, a salvage would take the
	// store for a library's, and the byte with the partition for part of each key.
	if err := store.SetState(state); err != nil {
		return nil, errors.Join(err, store.Close())
	}
	side := &sideStore{Store: store, dir: dir, used: true}
	r.sides.open = append(r.sides.open, side)
	return side, nil
}

// sideState returns the state of a side store: the slave's name, and its catalog
// for the cluster's id and epoch.
func (r *Replica) sideState() ([]byte, error) {
	state, err := r.State()
	if err != nil {
		return nil, err
	}
	blob := stateBlob{owner: tpc.Identity{Name: r.identity.Name, Store: sideStoreID}}
	if state.Catalog != nil {
		blob.catalog = encode(nil, state.Catalog, peer.Catalog)
	}
	return encode(nil, &blob, codeStateBlob), nil
}

func (s *sideStores) find(dir string) *sideStore {
	for _, side := range s.open {
		if side.dir == dir {
			return side
		}
	}
	return nil
}

func (s *sideStores) closeIf(match func(*sideStore) bool) {
	var kept []*sideStore
	for _, side := range s.open {
		if match(side) {
			_ = side.Close() // all that SetAside has called durable was synced then
		} else {
			kept = append(kept, side)
		}
	}
	s.open = kept
}

func (s *sideStores) closeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closeIf(func(*sideStore) bool { return true })
}

// CloseIdleSideStores closes the side stores that SetAside has not used since the
// last call. While one is open, the tools cannot lock it, and deleting it frees no
// space. It may be called at any time.
func (r *Replica) CloseIdleSideStores() {
	r.sides.mu.Lock()
	defer r.sides.mu.Unlock()
	r.sides.closeIf(func(s *sideStore) bool { return !s.used })
	for _, side := range r.sides.open {
		side.used = false
	}
}

// HasSetAside reports whether a whole copy of this version of a file is set aside,
// under any label. It changes nothing, and is meant for tests.
func (r *Replica) HasSetAside(name tpc.Name, version kv.Version) (bool, error) {
	r.sides.mu.Lock()
	defer r.sides.mu.Unlock()
	labels, err := list(r.fs, filepath.Join(r.dir, layout.Aside))
	if err != nil {
		return false, err
	}
	for _, label := range labels {
		found, err := r.sideStoreHas(filepath.Join(r.dir, layout.Aside, label), name, version)
		if err != nil {
			return false, fmt.Errorf("the values set aside as %s: %w", label, err)
		}
		if found {
			return true, nil
		}
	}
	return false, nil
}

func (r *Replica) sideStoreHas(dir string, name tpc.Name, version kv.Version) (bool, error) {
	names, err := list(r.fs, dir)
	if err != nil || !slices.Contains(names, layout.Cells) {
		return false, err // it was deleted, or a crash came before it was made
	}
	if side := r.sides.find(dir); side != nil {
		return side.has(name, version)
	}
	store, err := storage.Open(dir, storage.Options{FS: r.fs, Manual: true, ReadOnly: true, Geometry: r.sides.geometry})
	if err != nil {
		return false, err
	}
	defer store.Close()
	return (&sideStore{Store: store}).has(name, version)
}

func (s *sideStore) has(name tpc.Name, version kv.Version) (bool, error) {
	file, found, err := reader{s}.Stat(name)
	return found && file.Version == version, err
}

// commit logs one action, and does not sync.
func (s *sideStore) commit(write func(*storage.Action) error) error {
	id := s.LastID() + 1
	batch, err := s.BeginBatch(id)
	if err != nil {
		return err
	}
	defer batch.Abort()
	action := batch.Begin(id)
	if err := write(action); err != nil {
		return err
	}
	if err := action.Mark(); err != nil {
		return err
	}
	return batch.Commit()
}
