package catalog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/headroom"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// reserve is allocated when the file is made. It is more than the file needs
// between snapshots, so a master works on a disk that has filled up. Where an
// overwrite needs space too, the headroom provides it.
const reserve = 4 << 20

// A file is a master's data directory, locked and open.
type file struct {
	lock      io.Closer
	db        *store
	snapshots *snapshotStore

	identity identity // as it was when the file was opened

	// stored is what the whole log adds up to, or nil in a new cluster.
	stored *tpc.Catalog
	moves  moves // likewise
}

// openFile opens dir. If it is new, fill gives the file its first contents.
func openFile(dir string, fill func(*raftboltdb.BoltStore) error) (*file, error) {
	if err := disk.OS.MkdirAll(dir); err != nil {
		return nil, err
	}
	lock, err := disk.OS.Lock(dir)
	if err != nil {
		return nil, err
	}
	f := &file{lock: lock}
	if err := f.open(dir, fill); err != nil {
		return nil, errors.Join(err, f.close())
	}
	return f, nil
}

func (f *file) open(dir string, fill func(*raftboltdb.BoltStore) error) error {
	names, err := disk.OS.List(dir)
	if err != nil {
		return err
	}
	if slices.Contains(names, layout.Cells) {
		return kv.Errorf(kv.Invalid, "%s is a slave's data directory; give the master one of its own", dir)
	}
	path := filepath.Join(dir, layout.Catalog)
	if !slices.Contains(names, layout.Catalog) {
		if err := provide(path, fill); err != nil {
			return fmt.Errorf("cannot create %s: %w", path, err)
		}
	}
	if err := disk.OS.SyncDir(dir); err != nil {
		return err
	}
	if err := f.load(path); err != nil {
		return explain(path, err)
	}
	return nil
}

// create builds the file under another name, because the first start takes
// several writes, and Raft never recovers from a crash between them.
func create(path string, fill func(*raftboltdb.BoltStore) error) error {
	draft := path + ".new"
	if err := disk.OS.Remove(draft); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	db, err := raftboltdb.New(raftboltdb.Options{Path: draft, NoSync: true, MsgpackUseNewTimeFormat: true})
	if err != nil {
		return err
	}
	if err := errors.Join(fill(db), db.Close()); err != nil {
		return err
	}
	f, err := disk.OS.Open(draft, disk.ReadWrite)
	if err != nil {
		return err
	}
	if err := errors.Join(f.Allocate(0, reserve), f.Sync(), f.Close()); err != nil {
		return err
	}
	return disk.OS.Rename(draft, path)
}

// load opens the file and reads all of it, so that damage is an error here.
// Raft would panic when it met it.
func (f *file) load(path string) (err error) {
	f.db, err = openStore(path, headroom.New(disk.OS, filepath.Dir(path), headroomPiece))
	if err != nil {
		return err
	}
	f.snapshots = &snapshotStore{db: f.db}
	if f.identity, err = loadIdentity(f.db); err != nil {
		return err
	}
	if err := f.replay(); err != nil {
		return err
	}
	// Opening for writing changes the file, so one that is refused is only read.
	return f.db.openForWriting()
}

func (f *file) replay() error {
	var m machine
	snap, err := f.snapshots.latest()
	if err != nil {
		return err
	}
	first := uint64(1)
	if snap != nil {
		if err := m.Restore(snap.reader()); err != nil {
			return fmt.Errorf("snapshot: %w", err)
		}
		first = snap.Meta.Index + 1
	}
	last, err := f.db.LastIndex()
	for i := first; i <= last && err == nil; i++ {
		err = f.replayEntry(&m, i)
	}
	f.stored, f.moves = m.catalog, m.moved()
	return err
}

func (f *file) replayEntry(m *machine, index uint64) error {
	var entry raft.Log
	if err := f.db.GetLog(index, &entry); err != nil {
		return fmt.Errorf("log entry %d: %w", index, err)
	}
	if entry.Type == raft.LogCommand {
		m.Apply(&entry)
	}
	return m.broken
}

func (f *file) close() error {
	var err error
	if f.db != nil {
		err = f.db.Close()
	}
	return errors.Join(err, f.lock.Close())
}

// exists reports whether dir may hold a catalog already.
func exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, layout.Catalog))
	return !errors.Is(err, fs.ErrNotExist)
}

// InUse returns an error that names dir if another process has it open.
func InUse(dir string) error {
	lock, err := disk.OS.Lock(dir)
	if err == nil {
		return lock.Close()
	}
	if errors.Is(err, disk.ErrLocked) {
		return err
	}
	return nil
}
