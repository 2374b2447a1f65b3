package wal

import (
	"bytes"
	"fmt"

	"github.com/tpckv/tpckv/internal/sector"
)

// ending says how the newest file ends. synced <= head <= dirty.
type ending struct {
	synced Position // what is proved to be on the disk
	head   Position // the end of the last whole record
	dirty  Position // the end of the last byte that is not zero, or head

	// flaws are damage to the file that cost no record that is needed.
	flaws []*DamageError
}

func (e ending) torn() bool { return e.dirty > e.head }

// findEnd calls fn for each record of the newest file from from on. Those before
// needed may be damaged. At the first later place without a whole record:
//
//	the control file, the parity or a record proves the place was synced   damage
//	the log was closed there                                               the end
//	the file has been cut short, or the sector there has been lost         damage
//	only zeros follow                                                      the end
//	anything else                                                          a torn tail
func (r *reader) findEnd(c state, from, needed Position, fn func(Record) error) (ending, error) {
	// The parity is read first: beside a live writer it only ever covers more.
	protected, err := r.dir.protectedUpTo(r.base)
	e := ending{synced: max(c.synced, protected), head: from}
	for run := uint32(0); err == nil; {
		if err = r.follow(&e, &run, fn); err != nil {
			break
		}
		if e.head < needed {
			err = r.skipTo(needed, &e, c)
			continue
		}
		if e.head < e.synced {
			return e, r.damage(e.head)
		}
		if e.dirty, err = r.dirtyEnd(e.head); err != nil {
			break
		}
		var proved Position
		if proved, err = r.proof(e.head, e.dirty); err == nil && proved <= e.head {
			return e, r.checkEnd(&e, c)
		}
		// Look once more: a live writer may have filled the place meanwhile.
		e.synced = proved
		r.forget()
	}
	return e, err
}

// follow moves e past the whole records that come next.
func (r *reader) follow(e *ending, run *uint32, fn func(Record) error) error {
	for {
		h, data, ok, err := r.record(e.head)
		if !ok || h.run < *run {
			return err
		}
		if err := fn(r.located(e.head, data)); err != nil {
			return err
		}
		*run, e.synced = h.run, max(e.synced, h.proves(e.head))
		e.head += h.size()
	}
}

// skipTo moves e past damage to the records before needed. If no record follows
// there, the bytes just before must show that none did: a sector that was wiped,
// or an old copy of the file, also has zeros where later records were.
func (r *reader) skipTo(needed Position, e *ending, c state) error {
	damage := r.damage(e.head)
	_, _, follows, err := r.record(needed)
	if err != nil {
		return err
	}
	if !follows && !c.closedAt(needed) {
		end := offsetIn(r.base, needed)
		before := make([]byte, (end-1)%sector.Size+1)
		if err := r.read(before, end-int64(len(before))); err != nil {
			return err
		}
		if sector.Blank(before) {
			return damage
		}
	}
	e.head, e.synced, e.flaws = needed, max(e.synced, needed), append(e.flaws, damage)
	return nil
}

func (s state) closedAt(head Position) bool { return s.closed && s.synced == head }

// checkEnd looks for signs that records once followed e.head. Nothing proves
// that they were synced, but a crash does not shorten a file or spoil a sector,
// so the log must not pass for whole. Damage that leaves no such doubt is a flaw.
func (r *reader) checkEnd(e *ending, c state) error {
	head := offsetIn(r.base, e.head)
	reach, err := r.reach(e)
	if err != nil {
		return err
	}
	var doubt *DamageError
	note := func(d *DamageError, mayHideRecord bool) {
		e.flaws = append(e.flaws, d)
		if mayHideRecord && doubt == nil {
			doubt = d
		}
	}

	h, err := r.header()
	if damage, ok := asDamage(err); ok {
		note(damage, head < sector.PageSize || r.size < reach)
	} else if err != nil {
		return err
	}
	if r.size < h.size {
		note(r.cutShort(h), r.size < reach)
	}
	if p := r.repairer; p != nil {
		for _, lost := range p.lost {
			note(&DamageError{r.path, lost.From, reasonUnreadable}, lost.To > head && lost.From < reach)
		}
		// Parity lags behind the log, so it may have restored only some of the
		// records in the last sector.
		last := head / sector.Size * sector.Size
		if repair, ok := p.repairs[last]; ok && (repair.WasBlank || e.torn()) {
			note(&DamageError{r.path, last, "the last sector that was written is damaged"}, true)
		}
		e.flaws = append(e.flaws, p.flaws()...)
	}
	if doubt == nil || c.closedAt(e.head) {
		return nil
	}
	return doubt
}

// reach returns the offset before which damage could have hidden a record at the
// head, or made it look torn.
func (r *reader) reach(e *ending) (int64, error) {
	b, err := r.peek(e.head, Overhead)
	end := e.dirty
	if h, ok := decodeRecordHeader(b, r.dir.salt, e.head); ok {
		end = max(end, e.head+h.size())
	}
	return offsetIn(r.base, end) + Overhead, err
}

func (r *reader) cutShort(h fileHeader) *DamageError {
	return &DamageError{r.path, r.size, fmt.Sprintf("the file has been cut short: it was made with %d bytes", h.size)}
}

// dirtyEnd returns the end of the last byte after from that is not zero, or from.
func (r *reader) dirtyEnd(from Position) (Position, error) {
	dirty := from
	for at := from; at < r.end; at += windowSize {
		b, err := r.peek(at, windowSize)
		if err != nil {
			return 0, err
		}
		if !bytes.Equal(b, zeros[:len(b)]) {
			dirty = at + Position(len(bytes.TrimRight(b, "\x00")))
		}
	}
	return dirty, nil
}

// proof looks between bad and dirty for a record that was written after bad was
// synced. It returns the position that this record proves, or 0.
func (r *reader) proof(bad, dirty Position) (Position, error) {
	for from := bad + 1; from < dirty; {
		at, h, err := r.nextRecord(from, dirty)
		if err != nil || at == dirty {
			return 0, err
		}
		if h.proves(at) > bad {
			return h.proves(at), nil
		}
		from = at + h.size()
	}
	return 0, nil
}
