package catalog

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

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
//
// It never returns damaged bytes. A read compares the file with the image in memory,
// and answers from the image. After the first damage the store leaves the file alone
// and refuses writes, but its reads still succeed, because Raft panics if it cannot
// read a committed entry. So the master can hand over the lead and stop in order.
type store struct {
	path     string
	headroom *headroom.Headroom
	full     atomic.Bool // the last write found no space

	// stopping ends a wait for space. It is set before Raft starts.
	stopping context.Context

	damage   atomic.Pointer[error] // the first that was found
	damaged  chan struct{}         // is closed once damage is set
	panicked atomic.Bool           // bbolt may hold its own locks for good

	mu        sync.RWMutex // is held for writing to change the file, or what follows
	db        *bbolt.DB
	image     image
	writable  bool
	abandoned bool // a term was not stored, so nothing else may be
}

// openStore checks the whole file. It opens the file only for reading, which
// changes nothing in it.
func openStore(path string, h *headroom.Headroom) (*store, error) {
	if err := checkFile(path); err != nil {
		return nil, err
	}
	s := &store{path: path, headroom: h, damaged: make(chan struct{})}
	err := s.guard(func() (err error) {
		if s.db, err = openBolt(path, true); err != nil {
			return err
		}
		s.image, err = s.readFile()
		return err
	})
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func openBolt(path string, readOnly bool) (*bbolt.DB, error) {
	return bbolt.Open(path, 0o600, &bbolt.Options{Timeout: 100 * time.Millisecond, ReadOnly: readOnly})
}

func (s *store) readFile() (found image, err error) {
	err = s.db.View(func(tx *bbolt.Tx) (err error) {
		found, err = readImage(tx)
		return err
	})
	return found, err
}

// guard calls bbolt, which panics at a page that is damaged or cannot be read.
func (s *store) guard(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			s.panicked.Store(true)
			err = panicError(cause)
			s.noteDamage(err)
		}
	}()
	return use()
}

func (s *store) noteDamage(cause error) {
	first := s.damage.CompareAndSwap(nil, &cause)
	if first {
		close(s.damaged)
	}
}

// damageFound returns the first damage that the store has met, or nil.
func (s *store) damageFound() error {
	if cause := s.damage.Load(); cause != nil {
		return *cause
	}
	return nil
}

// inspect runs a check that reads the file, and notes the damage that it finds.
// The caller holds mu.
func (s *store) inspect(check func() error) {
	if s.damageFound() != nil {
		return
	}
	err := s.guard(check)
	if err != nil && isDamage(err) && !errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		s.noteDamage(err)
	}
}

// scrub looks for damage that no read meets. Raft reads little of its file while it
// runs. Damage could gather on a majority of the masters, and show at their next start.
func (s *store) scrub() {
	s.mu.RLock()
	defer s.mu.RUnlock()
	s.inspect(func() error {
		if err := checkFile(s.path); err != nil {
			return err
		}
		found, err := s.readFile()
		if err == nil && !maps.EqualFunc(found, s.image, bytes.Equal) {
			return errors.New("its contents are not what was written")
		}
		return err
	})
}

// read returns the value at a place, or nil. The value must not be changed.
func (s *store) read(at place) []byte {
	s.mu.RLock()
	defer s.mu.RUnlock()
	s.inspect(func() error {
		return s.db.View(func(tx *bbolt.Tx) error { return s.image.compare(tx, at) })
	})
	return s.image[at]
}

// openForWriting takes a write of its own. If the disk has no space for that, each
// later write tries again.
func (s *store) openForWriting() error {
	if err := s.write(nil); !errors.Is(err, errNoSpace) {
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

// makeWritable opens the file for writing, if it is not. The caller holds mu.
func (s *store) makeWritable() error {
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
func (s *store) write(changes image) error {
	for {
		err := s.writeOnce(changes)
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

func (s *store) writeOnce(changes image) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.abandoned {
		return errAbandoned
	}
	if err := s.damageFound(); err != nil {
		return err
	}
	err := s.guard(func() error { return s.commit(changes) })
	if isDiskFault(err) {
		s.noteDamage(err)
	}
	return err
}

// commit changes the file and the image alike. The caller holds mu.
func (s *store) commit(changes image) error {
	if err := s.makeWritable(); err != nil {
		return err
	}
	next, id := s.image.with(changes), -1
	err := s.db.Update(func(tx *bbolt.Tx) error {
		id = tx.ID()
		return putChanges(tx, changes, next)
	})
	// If only the last sync fails, as it can on a full disk, the file has the changes
	// all the same. With the old image, the next read would take them for damage.
	if err == nil || s.isLatestTransaction(id) {
		s.image = next
	}
	return err
}

func (s *store) isLatestTransaction(id int) (latest bool) {
	err := s.db.View(func(tx *bbolt.Tx) error {
		latest = tx.ID() == id
		return nil
	})
	return err == nil && latest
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
		err := s.Set(key, binary.BigEndian.AppendUint64(nil, value))
		if err == nil {
			return nil
		}
		if errors.Is(err, errAbandoned) || s.damageFound() != nil {
			return s.giveUpNumber(key, err)
		}
		if !errors.Is(err, errNoSpace) {
			return err
		}
		if !sleep(s.stopping, spaceInterval) {
			return s.giveUpNumber(key, errAbandoned)
		}
	}
}

// giveUpNumber lets Raft go on to its shutdown with a term that is not stored. It can
// do no harm with that term, because it can store neither a vote nor an entry. A vote
// that is not stored does fail, or else Raft would grant it.
func (s *store) giveUpNumber(key []byte, cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.abandoned = true
	if string(key) == voteTermKey {
		return cause
	}
	return nil
}

func (s *store) Set(key, value []byte) error {
	return s.write(image{{confBucket, string(key)}: append([]byte{}, value...)})
}

func (s *store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *store) StoreLogs(entries []*raft.Log) error {
	changes := image{}
	for _, entry := range entries {
		value, err := encodeEntry(entry)
		if err != nil {
			return err
		}
		changes[entryPlace(entry.Index)] = value
	}
	return s.write(changes)
}

func (s *store) DeleteRange(first, last uint64) error {
	changes := image{}
	for at := range s.currentImage() {
		if at.bucket == logsBucket && first <= at.index() && at.index() <= last {
			changes[at] = nil
		}
	}
	return s.write(changes)
}

// currentImage returns the image, which a write replaces and never changes.
func (s *store) currentImage() image {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.image
}

func (s *store) Get(key []byte) ([]byte, error) {
	value := s.read(place{confBucket, string(key)})
	if value == nil {
		return nil, raftboltdb.ErrKeyNotFound // whose text Raft knows
	}
	return bytes.Clone(value), nil
}

func (s *store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), nil
}

func (s *store) FirstIndex() (uint64, error) {
	first, _ := s.currentImage().logRange()
	return first, nil
}

func (s *store) LastIndex() (uint64, error) {
	_, last := s.currentImage().logRange()
	return last, nil
}

func (s *store) GetLog(index uint64, entry *raft.Log) error {
	value := s.read(entryPlace(index))
	if value == nil {
		return raft.ErrLogNotFound
	}
	return decodeEntry(value, entry)
}

// Close leaves the file open after a panic, because bbolt's Close could wait for ever.
func (s *store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.db == nil || s.panicked.Load() {
		return nil
	}
	return s.db.Close()
}
