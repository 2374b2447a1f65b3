// Package salvage writes all that can be read of a damaged store as a backup. It
// changes nothing in the store's directory.
//
// Each key in the backup has the last value that the store committed, or else is
// reported. So is each key that is left out, unless its name is lost too:
// Result.NamesAll says whether that may have happened.
package salvage

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// A Source is a store that is open for salvage.
type Source struct {
	dir              *datadir.Dir
	store            *storage.Salvaged
	view             tpc.View
	undecidedDeletes map[string]bool
}

// Open locks the directory at path, and opens what it can of the store there.
func Open(path string) (*Source, error) {
	dir, err := datadir.Lock(path, false)
	if err != nil {
		return nil, err
	}
	store, err := dir.Salvage()
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	s := &Source{dir: dir, store: store, view: replica.ViewOf(store.Store), undecidedDeletes: map[string]bool{}}
	for _, name := range store.UndecidedDeletes() {
		s.undecidedDeletes[name] = true
	}
	return s, nil
}

// Close releases the directory.
func (s *Source) Close() error { return errors.Join(s.store.Close(), s.dir.Close()) }

// An item is a file of the store, with the key that it gets in the backup.
type item struct {
	space kv.Space
	key   string
	file  tpc.File
}

// Write writes the backup to out. It tells report of each problem with a key, in
// the order of the keys, and stops if that returns an error.
func (s *Source) Write(ctx context.Context, out io.Writer, report func(backup.Problem) error) (Result, error) {
	result := Result{Losses: []string{}}
	for _, loss := range s.store.Losses {
		result.Losses = append(result.Losses, loss.String())
	}
	result.Taken = time.Now().UTC().Truncate(time.Millisecond)
	write := s.writeAlone
	if s.dir.Slave {
		write = s.writeSlave
	}
	err := write(ctx, out, report, &result)
	return result, err
}

// highestVersion returns the highest id that the store has any trace of. The last
// id alone will not do, since it may have been lost.
func (s *Source) highestVersion() kv.Version {
	highest := s.store.LastID()
	for file := range s.files("") {
		highest = max(highest, file.Version)
	}
	return highest
}

// files yields the store's files in order, from a name on.
func (s *Source) files(from string) iter.Seq[tpc.File] {
	return func(yield func(tpc.File) bool) {
		next := s.view.Seek(tpc.Name(from))
		for file, ok := next(); ok; file, ok = next() {
			if !yield(file) {
				return
			}
		}
	}
}

// add writes an item, and reports whether it could.
func (s *Source) add(ctx context.Context, w *backup.Writer, it item) (written bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	entry := kv.Entry{Key: it.key, Size: it.file.Size, Expiry: it.file.Expiry}
	return w.Add(it.space, entry, &value{ctx: ctx, view: s.view, file: it.file})
}

// doubt returns what the store knows against an item being the latest, if anything.
func (s *Source) doubt(it item) (_ backup.Problem, found bool) {
	name := string(it.file.Name)
	switch s.store.Doubt(name) {
	case storage.MayBeStale:
		return it.problem(backup.MayBeStale, "a later write or delete may have been lost"), true
	case storage.Undecided:
		if s.undecidedDeletes[name] {
			return it.problem(backup.Undecided, "it is kept, though a transaction that may have committed deletes it"), true
		}
		return it.problem(backup.Undecided, "it has the value of a transaction that may have been aborted"), true
	}
	return backup.Problem{}, false
}

func (it item) problem(kind backup.ProblemKind, detail string) backup.Problem {
	return backup.Problem{Space: it.space, Key: it.key, Kind: kind, Detail: detail}
}
