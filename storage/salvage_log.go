package storage

import (
	"errors"
	"io/fs"
	"maps"
	"slices"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/wal"
)

// A logPart is a record of a damaged log, or a stretch of it that is lost.
type logPart struct {
	at, end wal.Position
	record  *record
	damage  *DamageError
}

// readLog returns what is left of the log, with nothing left out between its
// parts. They reach from position 0 to at least what the checkpoint needs.
func (v *Salvaged) readLog() (parts []logPart, err error) {
	dir, next := logDir(v.dir), wal.Position(0)
	add := func(p logPart) error {
		if p.at > next {
			parts = append(parts, logPart{at: next, end: p.at, damage: &DamageError{File: dir, Reason: "the older records are gone"}})
		}
		parts, next = append(parts, p), p.end
		return nil
	}
	found, err := wal.Salvage(v.opts.FS, dir, v.recovered.start, func(r wal.Record) error {
		p := logPart{at: r.At, end: r.End, record: decodeRecord(r.Data)}
		if p.record == nil {
			p.damage = &DamageError{File: r.File, Offset: r.Offset, Reason: "a record cannot be decoded"}
		}
		return add(p)
	}, func(gap wal.Gap) error {
		return add(logPart{at: gap.From, end: gap.To, damage: fromLog(gap.Damage)})
	})
	rest := logPart{at: max(next, found.Head), end: wal.EndOfLog}
	switch {
	case errors.Is(err, fs.ErrNotExist) && !v.cells.Missing():
		rest.damage = &DamageError{File: dir, Reason: "the log is missing"}
	case err != nil:
		return nil, err
	case found.ControlLost != nil:
		rest.damage = fromLog(found.ControlLost)
	case rest.at < v.recovered.head:
		rest.damage = &DamageError{File: dir, Reason: "the log ends before the checkpoint does"}
	default:
		rest.end, rest.record = rest.at, &record{kind: RecordForget} // which does nothing
	}
	if next == wal.EndOfLog {
		return parts, nil
	}
	err = add(rest)
	return parts, err
}

func isWhole(parts []logPart) bool {
	return !slices.ContainsFunc(parts, func(p logPart) bool { return p.damage != nil })
}

// replay rolls the log forward as far as it can be read.
func (v *Salvaged) replay(parts []logPart) {
	resolved := map[kv.Version]bool{}
	for _, p := range parts {
		if p.record != nil && p.record.kind == RecordResolve {
			resolved[p.record.batch] = true
		}
	}
	prepared := map[kv.Version][]*Action{}
	// settle takes the batches that have no outcome in the log for committed.
	settle := func(at wal.Position, doubt Doubt) {
		for _, id := range slices.Sorted(maps.Keys(prepared)) {
			if !resolved[id] {
				v.commit(prepared[id], nil, max(at, v.recovered.applied.at+1), doubt)
				delete(prepared, id)
			}
		}
	}
	for _, p := range parts {
		r := p.record
		switch {
		case p.end <= v.recovered.start:
			continue
		case p.damage != nil:
			// Their outcomes may have been here, and so come before what follows.
			settle(p.at, Undecided)
			v.loseAll(p.damage)
			continue
		case r.kind == RecordPrepare:
			prepared[r.batch] = r.actions
		case r.kind == RecordCommit:
			v.commit(r.actions, nil, p.at, Certain)
		case r.kind == RecordResolve && len(r.outcomes) == len(prepared[r.batch]):
			v.commit(prepared[r.batch], r.outcomes, p.at, Certain)
			delete(prepared, r.batch)
		case r.kind == RecordState && p.at >= v.recovered.head:
			v.state = r.note
		}
		v.lastID = max(v.lastID, r.highestID())
	}
	settle(0, Undecided)
	v.queue = nil // nothing is written back
}

// commit installs the writes that cell storage lacks. It is [Store.commit], for
// files that may not be as those writes found them.
func (v *Salvaged) commit(actions []*Action, outcomes []outcome, at wal.Position, doubt Doubt) {
	p := point{at: at}
	for i, a := range actions {
		if outcomes != nil && !outcomes[i].commit {
			continue
		}
		for j := range a.writes {
			if !p.before(v.recovered.applied) {
				v.apply(a, &a.writes[j], doubt)
			}
			p.ordinal++
		}
	}
}

func (v *Salvaged) apply(a *Action, w *write, doubt Doubt) {
	old, undecided := v.files.get(w.name), doubt == Undecided
	if v.unanchored {
		doubt = MayBeStale
	}
	if doubt != Certain && old != nil && old.delta() == nil && old.version() >= a.id {
		return // cell storage has this write already, or a later one
	}
	if w.kind == WriteDelete && undecided {
		v.doubts[w.name] = max(doubt, v.Doubt(w.name))
		v.undecidedDeletes[w.name] = true
		return
	}
	if !w.kind.blind() {
		v.doubts[w.target()] = max(doubt, v.Doubt(w.name))
	}
	if w.kind.blind() || w.target() != w.name {
		v.doubts[w.name] = doubt
	}
	delete(v.undecidedDeletes, w.target())
	v.install(a, w, change{})
}
