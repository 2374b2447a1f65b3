// Package datadir opens a data directory for the tools that work on a stopped
// store. It holds the lock, tells a slave's store from one that stands alone,
// and translates between a user's keys and a slave's names for them.
package datadir

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// A Dir is a data directory. It stays locked while its store is closed and
// opened again.
type Dir struct {
	Path string
	// Slave says that the store is a slave's. If the identity file is lost, that
	// is known only once the store has been opened.
	Slave bool
	// Identity is zero unless the identity file could be read, or Salvage has found it elsewhere.
	Identity replica.Identity
	// IdentityDamage is what is wrong with the identity file, if anything.
	IdentityDamage error

	lock io.Closer
}

// Lock takes the directory at path, or fails at once if it is in use. Unless
// create is set it changes nothing, and the directory must hold a store.
func Lock(path string, create bool) (*Dir, error) {
	if create {
		if err := disk.OS.MkdirAll(path); err != nil {
			return nil, err
		}
	}
	lock, err := disk.OS.Lock(path)
	switch {
	case errors.Is(err, disk.ErrLocked):
		return nil, fmt.Errorf("%s: %w; stop the slave, the shell or the mount that has it open", path, disk.ErrLocked)
	case errors.Is(err, fs.ErrNotExist):
		return nil, kv.Errorf(kv.Invalid, "%s holds no store: there is no such directory", path)
	case err != nil:
		return nil, err
	}
	d := &Dir{Path: path, lock: lock}
	if err := d.survey(create); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return d, nil
}

func (d *Dir) survey(create bool) error {
	hasStore, err := replica.HasStore(disk.OS, d.Path)
	if err != nil {
		return err
	}
	if !create && !hasStore {
		return d.noStore()
	}
	d.Identity, err = replica.ReadIdentity(disk.OS, d.Path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, storage.ErrDamaged):
		d.IdentityDamage = err
	case err != nil:
		return err
	}
	d.Slave = true
	return nil
}

func (d *Dir) noStore() error {
	return kv.Errorf(kv.Invalid, "%s holds no store: name the directory that has %s and %s/", d.Path, layout.Cells, layout.Log)
}

// Close releases the directory.
func (d *Dir) Close() error { return d.lock.Close() }

// CellsPath returns the path of cell storage.
func (d *Dir) CellsPath() string { return filepath.Join(d.Path, layout.Cells) }

// Open opens the store.
func (d *Dir) Open(opts storage.Options) (*storage.Store, error) {
	opts.FS = replica.Locked(disk.OS, d.Path)
	store, err := storage.Open(d.Path, opts)
	if opts.ReadOnly && errors.Is(err, fs.ErrNotExist) {
		return nil, d.noStore()
	} else if err != nil {
		return nil, err
	}
	owner := replica.OwnerInState(store.State())
	d.Slave = d.Slave || owner.Store != ""
	if owner.IsSideStore() { // it has no identity file
		d.Identity = owner
	}
	return store, nil
}

// Salvage runs [storage.Salvage], and settles Slave as far as anything is left to tell.
// If the identity file is lost, it takes Identity from the store.
func (d *Dir) Salvage() (*storage.Salvaged, error) {
	store, err := storage.Salvage(d.Path, storage.Options{FS: replica.Locked(disk.OS, d.Path)})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, d.noStore()
	} else if err != nil {
		return nil, err
	}
	if d.Identity.Store == "" {
		d.Identity = replica.OwnerInState(store.State())
	}
	if d.Identity.Store == "" && len(store.Losses) > 0 {
		d.Identity = replica.OwnerInLog(disk.OS, d.Path)
	}
	d.Slave = d.Slave || d.Identity.Store != ""
	return store, nil
}

// Probe settles Slave if the store can be opened, and changes nothing.
func (d *Dir) Probe() error {
	if d.Slave {
		return nil
	}
	store, err := d.Open(storage.Options{ReadOnly: true})
	if errors.Is(err, storage.ErrDamaged) || errors.Is(err, kv.ErrInvalid) {
		return nil
	} else if err != nil {
		return err
	}
	return store.Close()
}

// Check runs [storage.Check].
func (d *Dir) Check() (storage.Report, error) {
	report, err := storage.Check(d.Path, storage.Options{FS: replica.Locked(disk.OS, d.Path)})
	if errors.Is(err, fs.ErrNotExist) {
		err = d.noStore()
	}
	return report, err
}

// Owner says whose store it is.
func (d *Dir) Owner() string {
	switch id := d.Identity; {
	case !d.Slave:
		return "no cluster"
	case id.Name == "":
		return "a slave of a cluster"
	case id.IsSideStore():
		return fmt.Sprintf("slave %s, as a place for values that it set aside", kv.Printable(id.Name))
	case id.Cluster == "":
		return fmt.Sprintf("slave %s, which has yet to join a cluster", kv.Printable(id.Name))
	default:
		return fmt.Sprintf("slave %s of cluster %s", kv.Printable(id.Name), kv.Printable(id.Cluster))
	}
}

// Find returns the committed file that holds key.
func (d *Dir) Find(store *storage.Store, key string) (storage.Info, error) {
	names := []string{key}
	if d.Slave { // the number of partitions varies, but a key is in only one
		names = nil
		for p := range tpc.Partition(tpc.MaxPartitions) {
			names = append(names, string(tpc.NameOf(p, kv.Keys, key)))
		}
	}
	for _, name := range names {
		if info, err := store.Stat(name); !errors.Is(err, storage.ErrNotFound) {
			return info, err
		}
	}
	err := fmt.Errorf("%s is %w", kv.Quote(key), storage.ErrNotFound)
	if store.Stats().Prepared > 0 {
		err = fmt.Errorf("%w, unless it is in a prepared batch; 'slave log' shows those", err)
	}
	return storage.Info{}, err
}

// Describe returns the name of a file as its user knows it.
func (d *Dir) Describe(name string) string {
	if !d.Slave || name == "" {
		return "file " + kv.Quote(name)
	}
	n := tpc.Name(name)
	text := fmt.Sprintf("key %s in partition %d", kv.Quote(n.Key()), n.Partition())
	if n.Space() != kv.Keys {
		text += fmt.Sprintf(", space %d", n.Space())
	}
	return text
}
