package catalog

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"syscall"

	"github.com/hashicorp/raft"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tpckv/tpckv/internal/layout"
)

// A raftStore is all that Raft needs of the catalog file.
type raftStore interface {
	raft.LogStore
	raft.StableStore
}

// A guardedStore ends the process with a DamageError if the file is damaged while
// the master runs. It cannot return the error: Raft panics at several errors of
// its store, and after a panic of its own bbolt may hold locks that Close needs.
// To the cluster the exit is the same as a kill.
type guardedStore struct {
	store raftStore
	path  string
}

func (g *Group) guardedStore() guardedStore {
	return guardedStore{g.file.db, filepath.Join(g.cfg.Dir, layout.Catalog)}
}

// exiting is never unlocked, so only the first damage is reported.
var exiting sync.Mutex

func (s guardedStore) exit(cause error) {
	const exitFailed = 3 // as when the damage is found at the start
	exiting.Lock()
	fmt.Fprintln(os.Stderr, "master:", &DamageError{Path: s.path, Err: cause})
	os.Exit(exitFailed)
}

func (s guardedStore) guard(use func() error) error {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			s.exit(panicError(cause))
		}
	}()
	err := use()
	if errors.Is(err, syscall.EIO) {
		s.exit(err)
	}
	return err
}

func (s guardedStore) GetLog(index uint64, entry *raft.Log) error {
	err := s.guard(func() error { return s.store.GetLog(index, entry) })
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		s.exit(fmt.Errorf("log entry %d: %w", index, err))
	}
	return err
}

func (s guardedStore) FirstIndex() (uint64, error) { return guardedRead(s, s.store.FirstIndex) }
func (s guardedStore) LastIndex() (uint64, error)  { return guardedRead(s, s.store.LastIndex) }

func (s guardedStore) Get(key []byte) ([]byte, error) {
	value, err := guardedRead(s, func() ([]byte, error) { return s.store.Get(key) })
	if err == nil && bytes.Equal(key, snapshotKey) {
		if _, _, err := unseal(value); errors.Is(err, errDamaged) {
			s.exit(fmt.Errorf("snapshot: %w", err))
		}
	}
	return value, err
}

func (s guardedStore) GetUint64(key []byte) (uint64, error) {
	return guardedRead(s, func() (uint64, error) { return s.store.GetUint64(key) })
}

func guardedRead[T any](s guardedStore, read func() (T, error)) (value T, err error) {
	err = s.guard(func() (err error) {
		value, err = read()
		return err
	})
	return value, err
}

func (s guardedStore) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s guardedStore) StoreLogs(entries []*raft.Log) error {
	return s.guard(func() error { return s.store.StoreLogs(entries) })
}

func (s guardedStore) DeleteRange(first, last uint64) error {
	return s.guard(func() error { return s.store.DeleteRange(first, last) })
}

func (s guardedStore) Set(key, value []byte) error {
	return s.guard(func() error { return s.store.Set(key, value) })
}

func (s guardedStore) SetUint64(key []byte, value uint64) error {
	return s.guard(func() error { return s.store.SetUint64(key, value) })
}
