// Package replica is a slave's data directory: the journal file system in the
// shape of a tpc.Store, and the identity of the slave that owns it.
//
// A store id stands for one store's life: a directory that has lost its store
// gets a new one, so that no master takes it for the slave that it was.
//
// The package has no socket, goroutine or clock of its own. With
// storage.Options.Manual and a Name, it is as deterministic as its disk.
package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// Options configure Open.
type Options struct {
	// Name is the slave's name. If it is empty, the stored one is used, or else
	// one is made up. It may not contradict the stored one.
	Name string

	// StoreID is the id of a directory's first store. The default is random, and
	// so is the id of a store that replaces a lost one.
	StoreID string

	// OnSetAside, if not nil, is told the directory of a side store by each call
	// of SetAside that has added a value to it.
	OnSetAside func(dir string)

	Storage storage.Options // its FS holds the whole directory
}

// A Replica is an open data directory. Its Sync and Usage may be called at any
// time, and its other methods by one goroutine at a time.
type Replica struct {
	view
	store *storage.Store

	fs       disk.FS
	dir      string
	lock     io.Closer
	identity Identity
	sides    sideStores

	buf     []byte       // for encoding; the store copies what it keeps
	catalog *tpc.Catalog // the last that was stored
	encoded []byte       // its encoding
}

// A BrokenError says that a slave's store is too damaged to open.
type BrokenError struct {
	Identity Identity
	Err      error
}

func (e *BrokenError) Error() string { return e.Err.Error() }
func (e *BrokenError) Unwrap() error { return e.Err }

// Open locks dir and recovers the slave in it, or makes one. If dir is not for
// this slave to use, the error matches kv.ErrInvalid and nothing is changed.
func Open(dir string, opts Options) (*Replica, error) {
	if opts.Name != "" {
		if err := checkName(opts.Name); err != nil {
			return nil, err
		}
	}
	fsys := cmp.Or(opts.Storage.FS, disk.OS)
	if err := fsys.MkdirAll(dir); err != nil {
		return nil, err
	}
	lock, err := fsys.Lock(dir)
	if err != nil {
		return nil, err
	}
	// The format is the cluster's to raise, once no member would go back to a
	// program that cannot read it.
	opts.Storage.FS, opts.Storage.KeepFormat = Locked(fsys, dir), true
	r := &Replica{fs: fsys, dir: dir, lock: lock}
	// The limits of the slave's own store do not apply to its side stores.
	r.sides.geometry = storage.Geometry{BlockSize: opts.Storage.Geometry.BlockSize, SegmentBlocks: opts.Storage.Geometry.SegmentBlocks}
	r.sides.notify = opts.OnSetAside
	if r.identity, err = identify(dir, opts); err == nil {
		err = r.openStore(opts.Storage)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return r, nil
}

// identify finds out who the slave in dir is, and makes that durable. A new
// identity thus comes before its store, and no crash leaves an empty store
// under an old id.
func identify(dir string, opts Options) (Identity, error) {
	fsys := opts.Storage.FS
	if _, err := finishReset(fsys, dir); err != nil {
		return Identity{}, err
	}
	hasStore, err := HasStore(fsys, dir)
	if err != nil {
		return Identity{}, err
	}
	id, err := ReadIdentity(fsys, dir)
	stored, garbled := err == nil, errors.Is(err, storage.ErrDamaged)
	if garbled || errors.Is(err, fs.ErrNotExist) {
		if err = nil; hasStore {
			id, err = peek(dir, opts.Storage)
		}
	}
	if garbled && errors.Is(err, storage.ErrDamaged) {
		// It was a slave, and nothing is left to say which.
		return id, &BrokenError{newIdentity(id, opts), err}
	}
	switch {
	case err != nil:
		return id, err
	case id.Name != "" && opts.Name != "" && id.Name != opts.Name:
		return id, kv.Errorf(kv.Invalid, "--name is %s, but %s belongs to the slave %s; leave the flag out, or give another --data",
			opts.Name, dir, id.Name)
	case !hasStore || id.Store == "":
		id = newIdentity(id, opts)
	case stored:
		return id, fsys.SyncDir(dir) // its writer may have been killed before doing so
	}
	return id, writeIdentity(fsys, dir, id)
}

// peek returns the owner of a store that has no identity beside it. It changes
// nothing, since the store may be someone's own.
func peek(dir string, opts storage.Options) (Identity, error) {
	opts.ReadOnly = true
	store, err := storage.Open(dir, opts)
	if errors.Is(err, fs.ErrNotExist) {
		return Identity{}, nil // it was never finished
	}
	if errors.Is(err, storage.ErrDamaged) {
		if owner := OwnerInLog(opts.FS, dir); owner.Store != "" && !owner.IsSideStore() {
			return owner, nil
		}
	}
	if err != nil {
		return Identity{}, err
	}
	defer store.Close()
	return ownerOf(store, dir)
}

// ownerOf returns the zero Identity for an empty store that has never joined.
func ownerOf(store *storage.Store, dir string) (Identity, error) {
	owner, _, err := decodeState(store.State())
	if owner.IsSideStore() {
		return Identity{}, kv.Errorf(kv.Invalid, "%s holds only values that the slave %s set aside, and no slave can run on it; %s", dir, owner.Name, SalvageAdvice(dir))
	}
	if stats := store.Stats(); err == nil && owner.Store == "" && stats.Files+stats.Prepared > 0 {
		err = kv.Errorf(kv.Invalid, "%s holds a store with files of its own, which a cluster would erase; give the slave an empty directory", dir)
	}
	return owner, err
}

func (r *Replica) openStore(opts storage.Options) (err error) {
	if r.store, err = storage.Open(r.dir, opts); err == nil {
		r.view = viewOf(r.store)
		if err = cmp.Or(r.checkOwner(), r.checkLevel(), r.checkNotes()); err != nil {
			err = errors.Join(err, r.store.Close())
		}
	}
	if errors.Is(err, storage.ErrDamaged) {
		return &BrokenError{r.identity, err}
	}
	return err
}

func (r *Replica) checkOwner() error {
	owner, err := ownerOf(r.store, r.dir)
	if err == nil && owner.Store != "" && owner.Identity != r.identity.Identity {
		return kv.Errorf(kv.Invalid, "the store in %s is that of slave %s (%s), but the file %q beside it names %s (%s); remove that file to run as the former",
			r.dir, owner.Name, owner.Store, layout.Identity, r.identity.Name, r.identity.Store)
	}
	return err
}

// checkLevel refuses a store that was written by rules that this program lacks.
func (r *Replica) checkLevel() error {
	state, err := r.State()
	if err != nil || state.Catalog == nil {
		return err
	}
	if err := state.Catalog.Level.CheckKnown(); err != nil {
		return fmt.Errorf("cannot use the store in %s: %w", r.dir, err)
	}
	return nil
}

// checkNotes refuses a newer format. Damage is left to whoever reads the notes.
func (r *Replica) checkNotes() error {
	if _, err := r.Records(); !errors.Is(err, storage.ErrDamaged) {
		return err
	}
	return nil
}

// join makes the cluster a durable part of the identity.
func (r *Replica) join(cluster string) error {
	if cluster == r.identity.Cluster {
		return nil
	}
	joined := Identity{r.identity.Identity, cluster}
	if err := writeIdentity(r.fs, r.dir, joined); err != nil {
		return fmt.Errorf("cannot record the cluster's id: %w", err)
	}
	r.identity = joined
	return nil
}

// Identity returns who the slave is.
func (r *Replica) Identity() Identity { return r.identity }

// Storage returns the store itself, for its background steps and its figures.
func (r *Replica) Storage() *storage.Store { return r.store }

// Sync makes all that was logged before the call durable.
func (r *Replica) Sync() error { return r.store.Sync() }

// Close takes a checkpoint, unless the store has failed, and releases the
// directory.
func (r *Replica) Close() error {
	r.sides.closeAll()
	return errors.Join(r.store.Close(), r.lock.Close())
}
