package storage

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/wal"
)

// A Batch is a series of actions that are logged together, for two-phase
// commit. None of them ever waits for another action. One goroutine at a time
// may use it.
type Batch struct {
	s       *Store
	id      kv.Version
	next    kv.Version // the lowest id that an action may have
	phase   phase
	actions []*Action
	undo    []claimed // how its claims came about
	undoLen int       // the length of undo when the last action began
	ended   chan struct{}

	// Once it is prepared:
	at   wal.Position
	note []byte
}

// A claim is a batch's pending version of a file, which is nil for a delete.
type claim struct {
	batch *Batch
	file  *file
}

type claimed struct {
	name     string
	previous claim
}

// maxSpareClaims is how many claims memory is kept for, however small the batches.
const maxSpareClaims = 1024

// BeginBatch starts a batch, whose id must be above [Store.LastID].
func (s *Store) BeginBatch(id kv.Version) (*Batch, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.writableLocked(); err != nil {
		return nil, err
	}
	if id <= s.lastID {
		return nil, invalid("batch %d is not above the last id, %d", id, s.lastID)
	}
	s.issued = max(s.issued, id)
	b := &Batch{s: s, id: id, next: id, undo: s.spareUndo}
	s.spareUndo = nil
	return b, nil
}

// Begin starts the batch's next action, and aborts the one before if it is not
// marked. Ids must rise, and the first may be the batch's own; otherwise every
// call on the action fails.
//
// The action reads the pending versions of those before it in the batch, so it
// should be aborted if they are. It gets [ErrPending] for a file that is
// pending anywhere else.
func (b *Batch) Begin(id kv.Version) *Action {
	// Most actions have one write, and this saves it an allocation.
	both := &struct {
		Action
		first [1]write
	}{Action: Action{s: b.s, id: id, batch: b}}
	a := &both.Action
	a.writes = both.first[:0]

	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	switch {
	case b.phase != writing:
		a.phase = ended
	case id < b.next:
		a.phase, a.cause = ended, invalid("action %d is not above the ids before it in batch %d", id, b.id)
	default:
		b.dropUnmarked()
		b.actions, b.next, b.undoLen = append(b.actions, a), id+1, len(b.undo)
		b.s.issued = max(b.s.issued, id)
	}
	return a
}

func (b *Batch) claim(name string, f *file, previous claim) {
	b.undo = append(b.undo, claimed{name, previous})
	b.s.claims[name] = claim{b, f}
}

// unclaim undoes all but the first n claims.
func (b *Batch) unclaim(n int) {
	if n == 0 && len(b.s.claims) > maxSpareClaims && b.holdsAllClaims() {
		clear(b.s.claims) // at once, which is far quicker
		clear(b.undo)
		b.undo = b.undo[:0]
	}
	for _, c := range slices.Backward(b.undo[n:]) {
		if c.previous.batch == nil {
			delete(b.s.claims, c.name)
		} else if n > 0 {
			b.s.claims[c.name] = c.previous
		}
	}
	clear(b.undo[n:])
	b.undo = b.undo[:n]
}

func (b *Batch) holdsAllClaims() bool {
	names := 0
	for i := range b.undo {
		if b.undo[i].previous.batch == nil {
			names++
		}
	}
	return names == len(b.s.claims)
}

func (b *Batch) dropUnmarked() {
	if n := len(b.actions); n > 0 && b.actions[n-1].phase == writing {
		b.actions[n-1].abortLocked(nil)
	}
}

// drop takes an aborted action out of the batch.
func (b *Batch) drop(a *Action) {
	if last := len(b.actions) - 1; b.actions[last] == a && b.undoLen >= 0 {
		b.unclaim(b.undoLen)
		b.actions, b.undoLen = b.actions[:last], -1
		return
	}
	b.actions = slices.DeleteFunc(b.actions, func(other *Action) bool { return other == a })
	b.restage()
}

// restage makes the batch's pending versions anew from its writes.
func (b *Batch) restage() {
	b.unclaim(0)
	b.undoLen = -1
	for _, a := range b.actions {
		a.growth = 0
		for i := range a.writes {
			w := &a.writes[i]
			if a.stage(w) != nil {
				// It needed an aborted action, and will have no effect. Still, no
				// other batch may give it one.
				for _, name := range [...]string{w.name, w.target()} {
					if f, err := a.lookup(name); err == nil {
						b.claim(name, f, b.s.claims[name])
					}
				}
			}
		}
	}
}

// Prepare logs the marked actions, if any, and the caller's note in one record.
// It does not sync. Once the record is durable, the batch stays prepared through
// any crash until [Store.Resolve], which will not lack space.
//
// Prepare waits if the log is full. It fails with [ErrLogHeld] if only resolving
// another batch could make room, and with [ErrFull] if nothing could. On a full
// disk the error may match both. On an error the batch is aborted.
func (b *Batch) Prepare(note []byte) error { return b.log(RecordPrepare, slices.Clone(note)) }

// Commit logs the marked actions and commits them at once. It does not sync,
// and the batch is not remembered. Its errors are those of Prepare.
func (b *Batch) Commit() error { return b.log(RecordCommit, nil) }

func (b *Batch) log(kind RecordKind, note []byte) error {
	b.s.mu.Lock()
	open := b.phase == writing
	if open {
		b.dropUnmarked()
	}
	b.s.mu.Unlock()
	if !open {
		return ErrEnded
	}
	r := &record{kind: kind, batch: b.id, note: note, actions: b.actions}
	err := r.verify()
	if err == nil {
		err = b.s.logActions(r, b)
	}
	if err != nil {
		b.Abort()
	}
	return err
}

// Abort drops the batch. It does nothing once the batch is prepared or
// committed, and so can be deferred.
func (b *Batch) Abort() {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	if b.phase == writing {
		b.s.cells.Release(b.end())
	}
}

// end ends the batch, and returns the space that it no longer needs.
func (b *Batch) end() (reserved int64) {
	oversized := cap(b.undo) > max(maxSpareClaims, 8*len(b.undo))
	b.unclaim(0)
	for _, a := range b.actions {
		reserved += a.end()
	}
	b.s.spareUndo = b.undo
	if len(b.s.claims) == 0 && oversized { // a map never shrinks, and a large one is slow
		b.s.claims, b.s.spareUndo = map[string]claim{}, nil
	}
	b.phase, b.actions, b.undo = ended, nil, nil
	if b.ended != nil {
		close(b.ended)
	}
	return reserved
}

// Resolve ends a prepared batch: it commits the actions for which commit returns
// true, and aborts the rest. It logs one record and does not sync. The note
// replaces the batch's and stays until [Store.Forget]. A full disk cannot refuse
// one that is no longer than the batch's, or than Geometry.ResolveNote.
func (s *Store) Resolve(id kv.Version, commit func(action kv.Version) bool, note []byte) error {
	s.mu.RLock()
	var actions []*Action
	if b := s.prepared[id]; b != nil {
		actions = b.actions
	}
	s.mu.RUnlock()
	r := &record{kind: RecordResolve, batch: id, note: slices.Clone(note), outcomes: make([]outcome, len(actions))}
	for i, a := range actions {
		r.outcomes[i] = outcome{a.id, commit(a.id)}
	}
	return s.logSmall(r)
}

// Forget drops the note of a resolved batch. It does not sync, and does nothing
// if the store does not know the batch.
func (s *Store) Forget(id kv.Version) error {
	s.mu.RLock()
	_, resolved := s.notes[id]
	prepared := s.prepared[id] != nil
	s.mu.RUnlock()
	switch {
	case prepared:
		return invalid("batch %d is not resolved", id)
	case !resolved:
		return s.writable()
	}
	return s.logSmall(&record{kind: RecordForget, batch: id})
}

// BatchState describes a batch that the store remembers.
type BatchState struct {
	ID       kv.Version
	Note     []byte
	Resolved bool
}

// Batches returns the batches that are prepared, or resolved and not forgotten,
// in the order of their ids.
func (s *Store) Batches() []BatchState {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var all []BatchState
	for id, b := range s.prepared {
		all = append(all, BatchState{ID: id, Note: slices.Clone(b.note)})
	}
	for id, note := range s.notes {
		all = append(all, BatchState{ID: id, Note: slices.Clone(note), Resolved: true})
	}
	slices.SortFunc(all, func(a, b BatchState) int { return cmp.Compare(a.ID, b.ID) })
	return all
}

// admit refuses a record that does not fit the batches as they are now.
func (s *Store) admit(r *record) error {
	b := s.prepared[r.batch]
	_, resolved := s.notes[r.batch]
	switch {
	case r.kind == RecordPrepare && (b != nil || resolved):
		return invalid("there is a batch %d already", r.batch)
	case r.kind == RecordResolve && (b == nil || len(b.actions) != len(r.outcomes)):
		return fmt.Errorf("prepared batch %d: %w", r.batch, ErrNotFound)
	}
	return nil
}
