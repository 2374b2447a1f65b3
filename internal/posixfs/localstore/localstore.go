// Package localstore keeps a file system in a store of its own, with no cluster.
//
// Each commit is one action, and so one record of the log and one sync. The file
// system's keys are the store's files under Prefix, and it never sees the others.
package localstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/posixfs"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// Prefix begins the name of each file that belongs to the file system.
const Prefix = "mount/"

// A Store is a posixfs.Store in a data directory.
type Store struct {
	files  *storage.Store
	dir    io.Closer
	failed error // why it commits nothing more
}

var _ posixfs.Store = (*Store)(nil)

// Open locks the directory at path and recovers its store, or makes one. A
// capacity of zero is the whole disk. A slave's store is kv.ErrInvalid, and is
// left as it was.
func Open(path string, capacity int64) (*Store, error) {
	dir, err := datadir.Lock(path, true)
	if err != nil {
		return nil, err
	}
	files, err := openAlone(dir, capacity)
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return &Store{files: files, dir: dir}, nil
}

func openAlone(dir *datadir.Dir, capacity int64) (*storage.Store, error) {
	if err := dir.Probe(); err != nil {
		return nil, err
	}
	if dir.Slave {
		return nil, kv.Errorf(kv.Invalid, "the store in %s belongs to %s; give the mount a directory of its own, or use 'kvctl mount' for a file system in a cluster",
			dir.Path, dir.Owner())
	}
	return dir.Open(storage.Options{Capacity: capacity})
}

// Close takes a checkpoint, unless the store has failed, and releases the
// directory.
func (s *Store) Close() error { return errors.Join(s.files.Close(), s.dir.Close()) }

// ReadAt implements posixfs.Store.
func (s *Store) ReadAt(key string, p []byte, off int64) (int, error) {
	n, err := s.files.ReadAt(Prefix+key, p, off)
	if err == io.EOF { //nolint:errorlint // A wrapped one is from the disk, and is no end of the value.
		return n, nil
	}
	return n, translate(err)
}

// List implements posixfs.Store.
func (s *Store) List(prefix, after string, limit int) ([]kv.Entry, error) {
	var entries []kv.Entry
	cursor := s.files.Seek(Prefix + max(prefix, after+"\x00"))
	for prefix = Prefix + prefix; len(entries) < limit; {
		info, ok := cursor.Next()
		if !ok || !strings.HasPrefix(info.Name, prefix) {
			break
		}
		value, err := s.files.Get(info.Name)
		if errors.Is(err, storage.ErrNotFound) {
			continue // a commit has just deleted it
		} else if err != nil {
			return nil, translate(err)
		}
		entries = append(entries, kv.Entry{Key: info.Name[len(Prefix):], Size: int64(len(value)), Value: value})
	}
	return entries, nil
}

// Commit implements posixfs.Store.
func (s *Store) Commit(ops []kv.Op) error {
	if s.failed != nil || len(ops) == 0 {
		return s.failed
	}
	err := s.files.Update(context.Background(), func(a *storage.Action) error {
		for i := range ops {
			if err := apply(a, &ops[i]); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, storage.ErrFailed) {
		err = kv.Errorf(kv.Unknown, "%v", err)
	} else {
		err = translate(err)
	}
	if !errors.Is(err, kv.ErrFull) {
		s.failed = err
	}
	return err
}

func apply(a *storage.Action, op *kv.Op) error {
	switch name := Prefix + op.Key; op.Kind {
	case kv.OpSet:
		return a.Put(name, op.Value)
	case kv.OpWriteAt:
		return a.WriteAt(name, op.Value, op.Offset)
	case kv.OpTruncate:
		return a.Truncate(name, op.Length)
	case kv.OpDelete:
		return a.Delete(name)
	default:
		return kv.Errorf(kv.Invalid, "a file system cannot commit %v", op)
	}
}

// Space implements posixfs.Store. What a commit deletes or replaces is free only
// once that commit is written back, so when room is short Space sees to that first.
func (s *Store) Space() (posixfs.Space, error) {
	const ample = 4 * posixfs.MaxCommitBytes
	stats := s.files.Stats()
	for steps := stats.Backlog; steps > 0 && stats.Backlog > 0 && stats.Free < ample; steps-- {
		if _, err := s.files.Step(); err != nil {
			return posixfs.Space{}, translate(err)
		}
		stats = s.files.Stats()
	}
	return posixfs.Space{Used: stats.LiveBytes, Free: stats.Free}, nil
}

// codes is in order: a store that has failed may name a full disk as the cause.
var codes = [...]struct {
	err  error
	code kv.Code
}{
	{storage.ErrFailed, kv.Unavailable},
	{storage.ErrNotFound, kv.NotFound},
	{storage.ErrFull, kv.Full},
	{storage.ErrDamaged, kv.Damaged},
	{storage.ErrInvalid, kv.Invalid},
	{kv.ErrInvalid, kv.Invalid},
}

func translate(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, storage.ErrDamaged) {
		err = fmt.Errorf("%w; replace or delete that file, or unmount and save all that can be read with 'slave salvage'", err)
	}
	for _, c := range codes {
		if errors.Is(err, c.err) {
			return &kv.Error{Code: c.code, Op: -1, Message: err.Error()}
		}
	}
	return kv.Errorf(kv.Unavailable, "%v", err)
}
