package catalog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/headroom"
)

const (
	headroomPiece = 256 << 10

	// spaceInterval is how often a master looks for space on a full disk.
	spaceInterval = 250 * time.Millisecond
)

var (
	errNoSpace   = errors.New("the disk is full; free some space on it, and the master goes on by itself")
	errAbandoned = errors.New("the master is stopping")
)

// A store is the bbolt file, as Raft's log and stable store. On a full disk it can
// still be opened and read, and its writes draw on the headroom.
type store struct {
	path     string
	headroom *headroom.Headroom
	full     atomic.Bool // the last write found no space

	// stopping ends a wait for space. It is set before Raft starts.
	stopping context.Context

	mu        sync.RWMutex // is held for writing to replace db
	db        *raftboltdb.BoltStore
	writable  bool
	abandoned bool // a term was not stored, so nothing else may be
}

// openStore opens the file only for reading, which changes nothing in it.
func openStore(path string, h *headroom.Headroom) (*store, error) {
	db, err := openBolt(path, true)
	if err != nil {
		return nil, err
	}
	return &store{path: path, headroom: h, db: db}, nil
}

func openBolt(path string, readOnly bool) (*raftboltdb.BoltStore, error) {
	return raftboltdb.New(raftboltdb.Options{
		Path:                    path,
		BoltOptions:             &bbolt.Options{Timeout: 100 * time.Millisecond, ReadOnly: readOnly},
		MsgpackUseNewTimeFormat: true,
	})
}

// openForWriting takes a write of its own. If the disk has no space for that, each
// later write tries again.
func (s *store) openForWriting() error {
	if err := s.write(func() error { return nil }); !errors.Is(err, errNoSpace) {
		return err
	}
	// That write would have synced a term or a vote that a killed process left in
	// the page cache. Raft is about to act on them.
	file, err := disk.OS.Open(s.path, disk.ReadOnly)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func (s *store) makeWritable() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writable {
		return nil
	}
	if err := s.db.Close(); err != nil {
		return err
	}
	db, err := openBolt(s.path, false)
	if err == nil {
		s.db, s.writable = db, true
		return nil
	}
	db, reopenErr := openBolt(s.path, true)
	if reopenErr != nil {
		return reopenErr
	}
	s.db = db
	return err
}

// write runs one transaction, and again for as long as giving up headroom may help.
func (s *store) write(commit func() error) error {
	for {
		err := s.writeOnce(commit)
		if !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
			s.full.Store(false)
			return err
		}
		released := s.headroom.Release()
		if !released || !failedBeforeSync(err) {
			s.full.Store(true)
			return fmt.Errorf("%s: %w", s.path, errNoSpace)
		}
	}
}

func (s *store) writeOnce(commit func() error) error {
	if err := s.makeWritable(); err != nil {
		return err
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.abandoned {
		return errAbandoned
	}
	return commit()
}

// failedBeforeSync reports whether bbolt could not write a page, and so has rolled
// the transaction back. After a failed sync its outcome is unknown.
func failedBeforeSync(err error) bool {
	failed, ok := errors.AsType[*fs.PathError](err)
	return ok && failed.Op == "write"
}

// SetUint64 stores Raft's term, or that of its vote. Raft panics if it cannot store
// a term, so on a full disk this waits for space. Meanwhile the master is silent,
// as with a hung disk, and so it neither votes nor leads in a term that it could forget.
func (s *store) SetUint64(key []byte, value uint64) error {
	// Raft stores its term again as it starts, and a master must start on a full disk.
	if stored, _ := s.GetUint64(key); stored == value {
		return nil
	}
	for {
		err := s.write(func() error { return s.db.SetUint64(key, value) })
		if errors.Is(err, errAbandoned) {
			return nil
		}
		if !errors.Is(err, errNoSpace) {
			return err
		}
		if !sleep(s.stopping, spaceInterval) {
			s.abandon()
			return nil
		}
	}
}

// abandon lets Raft go on to its shutdown with a term that is not stored. It can do
// no harm with that term, because it can store neither a vote nor an entry.
func (s *store) abandon() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.abandoned = true
}

func (s *store) Set(key, value []byte) error {
	return s.write(func() error { return s.db.Set(key, value) })
}

func (s *store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *store) StoreLogs(entries []*raft.Log) error {
	return s.write(func() error { return s.db.StoreLogs(entries) })
}

func (s *store) DeleteRange(first, last uint64) error {
	return s.write(func() error { return s.db.DeleteRange(first, last) })
}

func (s *store) Get(key []byte) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.db.Get(key)
}

func (s *store) GetUint64(key []byte) (uint64, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.db.GetUint64(key)
}

func (s *store) FirstIndex() (uint64, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.db.FirstIndex()
}

func (s *store) LastIndex() (uint64, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.db.LastIndex()
}

func (s *store) GetLog(index uint64, entry *raft.Log) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.db.GetLog(index, entry)
}

func (s *store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.db.Close()
}
