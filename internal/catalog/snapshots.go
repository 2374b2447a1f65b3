package catalog

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

var snapshotKey = []byte("tpckv.snapshot")

// A snapshotStore keeps only the latest snapshot, under one key that lies
// beside the log. A catalog is a few kilobytes, and this way a master has one
// file, which is private and changes atomically.
type snapshotStore struct {
	db     raft.StableStore
	saving sync.Mutex
}

// A snapshot is stored as JSON.
type snapshot struct {
	Meta  raft.SnapshotMeta
	State []byte
}

// latest returns nil if there is no snapshot.
func (s *snapshotStore) latest() (*snapshot, error) {
	record, err := s.db.Get(snapshotKey)
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	body, err := unsealAs(kindSnapshot, record)
	if err != nil {
		return nil, fmt.Errorf("snapshot: %w", err)
	}
	var snap snapshot
	return &snap, json.Unmarshal(body, &snap)
}

func (s *snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	snap, err := s.latest()
	if snap == nil || err != nil {
		return nil, err
	}
	return []*raft.SnapshotMeta{&snap.Meta}, nil
}

func (s *snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	snap, err := s.latest()
	if err != nil {
		return nil, nil, err
	}
	if snap == nil || snap.Meta.ID != id {
		return nil, nil, fmt.Errorf("snapshot %s has been replaced", id)
	}
	return &snap.Meta, snap.reader(), nil
}

func (s *snapshot) reader() io.ReadCloser { return io.NopCloser(bytes.NewReader(s.State)) }

func (s *snapshotStore) Create(version raft.SnapshotVersion, index, term uint64,
	members raft.Configuration, membersIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	return &sink{store: s, meta: raft.SnapshotMeta{
		Version: version, ID: fmt.Sprintf("%d-%d", term, index), Index: index, Term: term,
		Configuration: members, ConfigurationIndex: membersIndex,
	}}, nil
}

// save keeps snap unless a later one is there: a follower can be sent a
// snapshot while it is taking its own.
func (s *snapshotStore) save(snap snapshot) error {
	s.saving.Lock()
	defer s.saving.Unlock()
	if old, err := s.latest(); err == nil && old != nil && old.Meta.Index > snap.Meta.Index {
		return fmt.Errorf("snapshot %s is older than %s", snap.Meta.ID, old.Meta.ID)
	}
	body, err := json.Marshal(snap)
	if err != nil {
		return err
	}
	return s.db.Set(snapshotKey, seal(kindSnapshot, body))
}

// A sink gathers a snapshot, and stores it on Close.
type sink struct {
	bytes.Buffer
	store *snapshotStore
	meta  raft.SnapshotMeta
}

func (s *sink) ID() string    { return s.meta.ID }
func (s *sink) Cancel() error { return nil }

// Close refuses a damaged snapshot from the leader. Raft stores a snapshot before it
// restores it, so the damage would replace an intact snapshot, under a new checksum.
func (s *sink) Close() error {
	if _, err := unsealAs(kindState, s.Bytes()); errors.Is(err, errDamaged) {
		return fmt.Errorf("snapshot %s: %w", s.meta.ID, err)
	}
	s.meta.Size = int64(s.Len())
	return s.store.save(snapshot{s.meta, s.Bytes()})
}
