package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/storage/internal/tree"
	"github.com/tpckv/tpckv/wal"
)

func logDir(dir string) string      { return filepath.Join(dir, "log") }
func controlPath(dir string) string { return filepath.Join(logDir(dir), "control") }
func cellsPath(dir string) string   { return filepath.Join(dir, "cells.img") }

// Open opens the store in dir, or makes one, and recovers from any crash. It
// locks dir, or fails at once with [disk.ErrLocked].
//
// If cell storage is missing it is rebuilt from the log, provided that the log
// still reaches back to its beginning. Otherwise the error is [ErrDamaged].
func Open(dir string, opts Options) (*Store, error) {
	s, err := lockStore(dir, opts)
	if err != nil {
		return nil, err
	}
	if err = s.loadCheckpoint(); err == nil {
		err = s.replay()
	}
	if err == nil && !opts.ReadOnly {
		if err = s.renewPromises(); err == nil {
			err = s.cells.SortFree()
		}
	}
	if err == nil && !opts.ReadOnly {
		err = s.repairAtOpen()
	}
	if err == nil {
		err = s.measureDisk()
	}
	if err != nil {
		s.failure.Store(&err) // so that nothing more is written
		_ = s.release()       // err says more
		return nil, fmt.Errorf("open the store in %s: %w", dir, asDamage(err))
	}
	if !opts.Manual && !opts.ReadOnly {
		s.worker.Go(s.runWorker)
	}
	return s, nil
}

func lockStore(dir string, opts Options) (*Store, error) {
	if err := opts.fillDefaults(); err != nil {
		return nil, err
	}
	if !opts.ReadOnly {
		if err := opts.FS.MkdirAll(dir); err != nil {
			return nil, err
		}
	}
	lock, err := opts.FS.Lock(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		dir: dir, opts: opts, lock: lock,
		halted: make(chan struct{}), wake: make(chan struct{}, 1), readers: new(sync.WaitGroup),
		expiries: newExpiryIndex(),
		claims:   map[string]claim{}, prepared: map[kv.Version]*Batch{}, notes: map[kv.Version][]byte{},
	}
	s.halt = sync.OnceFunc(func() { close(s.halted) })
	return s, nil
}

// loadCheckpoint opens the store as it was at its last checkpoint.
func (s *Store) loadCheckpoint() error {
	if err := s.openFiles(); err != nil {
		return err
	}
	// Only now is it known that neither part has a newer format.
	if !s.opts.ReadOnly {
		if err := s.cells.Secure(s.opts.FS); err != nil {
			return err
		}
	}
	return s.loadCells()
}

func (s *Store) loadCells() error {
	s.useCells()
	p, ok := decodePayload(s.cells.Payload())
	if !ok {
		return &DamageError{File: cellsPath(s.dir), Reason: "the payload of the checkpoint cannot be decoded"}
	}
	if p.unlogged && !s.opts.ReadOnly { // a crash may have come before its twin
		if err := s.cells.Checkpoint(uint64(p.start), s.cells.Payload()); err != nil {
			return err
		}
	}
	s.usePayload(p)
	return s.loadIndex()
}

func (s *Store) useCells() {
	s.cells.HoldBallast(s.opts.ballast())
	s.cells.SetLabeler(s.labelsFromMemory)
	s.trees, s.epoch = tree.New(s.cells), s.cells.NextEpoch()
	s.maxMeta = min(MaxMeta, s.opts.Geometry.BlockSize/8)
	s.maxName = min(MaxName, s.trees.MaxLabel()-labelFields-s.maxMeta)
}

func (s *Store) usePayload(p payload) {
	s.recovered, s.saved, s.head, s.lastID, s.state = p.progress, p.progress, p.start, p.lastID, p.state
	s.logStart = wal.Position(s.cells.OlderMark())
	for id, note := range p.notes {
		s.setNote(id, note)
	}
}

// openFiles opens the log and cell storage. A new store gets its log first, so
// cell storage without a log has lost it.
func (s *Store) openFiles() (err error) {
	o := &s.opts
	s.cells, err = segment.Open(o.FS, cellsPath(s.dir), o.policy())
	if errors.Is(err, fs.ErrNotExist) {
		return s.createCells()
	} else if err != nil {
		return err
	}
	names, err := o.FS.List(logDir(s.dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if len(names) == 0 {
		return &DamageError{File: logDir(s.dir), Reason: "the log is missing"}
	}
	return s.openLog(s.cells.Layout(), wal.Position(s.cells.Mark()))
}

func (s *Store) openLog(l segment.Layout, neededFrom wal.Position) (err error) {
	o := &s.opts
	o.fitTo(l)
	s.log, err = wal.Open(logDir(s.dir), wal.Options{
		FS: o.FS, ReadOnly: o.ReadOnly, FileSize: o.Geometry.LogFileSize, NeededFrom: neededFrom, Parity: true,
		KeepReserve: !o.KeepLog,
		// On a nearly full disk, a new file must have room for all that is buffered.
		BufferSize: int(o.Geometry.LogFileSize / 4),
	})
	return err
}

func (s *Store) createCells() (err error) {
	o, path := &s.opts, cellsPath(s.dir)
	if err := s.openLog(o.layout(), 0); err != nil {
		return err
	}
	switch {
	case s.log.Tail() > 0:
		return &DamageError{File: path, Reason: "cell storage is lost, and the log no longer reaches back far enough to rebuild it"}
	case o.ReadOnly && s.log.Head() > 0:
		return &DamageError{File: path, Reason: "cell storage is lost; opening the store for writing will rebuild it from the log"}
	case o.ReadOnly:
		return fmt.Errorf("%s: %w", path, fs.ErrNotExist)
	}
	if err := segment.Create(o.FS, path, o.layout(), o.newFormat(), o.policy()); err != nil {
		return err
	}
	s.cells, err = segment.Open(o.FS, path, o.policy())
	return err
}

// loadIndex builds the index from the labels of the inodes.
func (s *Store) loadIndex() error {
	files := make(unsorted, 0, s.cells.Count())
	err := s.trees.Inodes(func(inode segment.ID, label []byte) error {
		f := decodeLabel(inode, label)
		if f == nil {
			return s.cells.Blame(inode, "the label of an inode cannot be decoded")
		}
		files.add(f)
		s.expiries.add(f)
		return nil
	})
	if err != nil {
		return err
	}
	var twin *file
	if s.files, twin = files.index(); twin != nil {
		return s.cells.Blame(twin.inode, "two inodes have the same name")
	}
	return nil
}

// replay rolls the log forward from the checkpoint.
func (s *Store) replay() error {
	if from := s.recovered; s.log.Tail() > from.start || s.log.Head() < from.head {
		return &DamageError{File: logDir(s.dir), Reason: fmt.Sprintf(
			"the log covers positions %d to %d, and the checkpoint needs %d to %d", s.log.Tail(), s.log.Head(), from.start, from.head)}
	}
	if err := s.log.Replay(s.recovered.start, s.replayRecord); err != nil {
		return err
	}
	for _, state := range s.Batches() {
		if b := s.prepared[state.ID]; b != nil {
			b.restage()
			for _, a := range b.actions {
				a.reserved = a.growth
				s.cells.Release(-a.reserved)
			}
			s.outcomes += s.outcomeRoom(b.actions, b.note)
		}
	}
	return nil
}

func (s *Store) replayRecord(at, end wal.Position, data []byte) error {
	r := decodeRecord(data)
	// The outcome of a batch whose prepare record is not needed has no effect.
	if r == nil || (at >= s.recovered.head || r.kind == RecordResolve && s.prepared[r.batch] != nil) && s.admit(r) != nil {
		return &DamageError{File: logDir(s.dir), Offset: int64(at), Reason: "the record at this position makes no sense"}
	}
	b := &Batch{s: s, id: r.batch, actions: r.actions}
	for _, a := range r.actions {
		a.s, a.batch, a.phase = s, b, logging
		for i := range a.writes {
			if err := s.validate(&a.writes[i]); err != nil {
				return fmt.Errorf("the log does not fit this geometry: %w", err)
			}
		}
	}
	s.takeEffect(r, b, at, end)

	// Only the rebuilding of cell storage replays more than memory should hold.
	if s.opts.ReadOnly || len(s.queue) == 0 || len(s.queue) < 4*maxQueue && s.fitsLog(s.queue[0].source, 0) {
		return nil
	}
	if err := s.drain(); !isFull(err) {
		return err
	}
	return nil
}
