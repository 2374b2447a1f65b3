package tpc

import (
	"errors"
	"hash/crc32"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// This file is a slave's side of copying and comparing replicas.

// filesOf returns a function that gives partition p's files in order, from the
// name from on, or else from the first.
func filesOf(view View, p Partition, from Name) func() (File, bool) {
	next := view.Seek(max(from, NameOf(p, kv.Keys, "\x00")))
	return func() (File, bool) {
		file, ok := next()
		return file, ok && file.Name.Partition() == p
	}
}

// serve ends a page by names and sizes alone, so that replicas that agree
// give the same pages, even if one cannot read a value.
func (s *Survey) serve(view View, a *Answer) error {
	next := filesOf(view, s.Partition, s.From.Name)
	budget := s.Budget
	for file, ok := next(); ok; file, ok = next() {
		if budget <= 0 {
			a.Next = Place{Name: file.Name}
			return nil
		}
		item := Item{Name: file.Name, Version: file.Version, Size: file.Size, Expiry: file.Expiry, Damaged: file.Version == 0}
		from, to := int64(0), file.Size
		if s.Sums {
			if file.Name == s.From.Name {
				from = min(s.From.Offset, to)
			}
			to = min(to, from+budget)
			budget -= to - from
			if err := item.sum(view, from, to); err != nil {
				return err
			}
		}
		a.Items = append(a.Items, item)
		budget -= int64(len(file.Name) + overhead)
		if to < file.Size {
			a.Next = Place{file.Name, to}
			return nil
		}
	}
	return nil
}

func (item *Item) sum(files Reader, from, to int64) error {
	data, err := readRange(files, item.Name, from, to-from)
	if errors.Is(err, kv.ErrDamaged) {
		item.Damaged = true
		return nil
	}
	item.Sum = crc32.Checksum(data, castagnoli)
	return err
}

// Scrub reads about budget more bytes of the partitions for which the slave is
// in sync, and tells the master of any damage. It reports whether that ended a
// pass over all of them. Between sessions it does nothing.
func (p *Participant) Scrub(budget int64) (ended bool, err error) {
	if !p.fenced {
		return false, nil
	}
	rest := p.inSync()
	if p.scrubbed.Name != "" {
		rest &^= p.scrubbed.Name.Partition().set() - 1
	}
	if rest == 0 {
		p.scrubbed = Place{}
		return true, nil
	}
	var a Answer
	survey := Survey{Partition: rest.first(), From: p.scrubbed, Budget: budget, Sums: true}
	if _, err := failure(survey.serve(p.store, &a)); err != nil {
		return false, err
	}
	for _, item := range a.Items {
		if item.Damaged {
			p.push(&Damage{item.Name}, len(item.Name))
		}
	}
	p.scrubbed = a.Next
	if rest &^= survey.Partition.set(); a.Next.Name == "" && rest != 0 {
		p.scrubbed.Name = NameOf(rest.first(), kv.Keys, "")
	}
	return p.scrubbed.Name == "", nil
}

// One Compare deletes no more files, and no more bytes of names, than the log of
// a slave on a full disk has room for. That slave could otherwise never catch up.
const (
	maxExtras     = 1024
	maxExtraBytes = 64 << 10
)

func (p *Participant) compare(c *Compare, a *Answer) error {
	if err := p.dropUnsaved(); err != nil {
		return err
	}
	d := differencesOf(p.store, c)
	saved, err := p.saveBeforeCompare(c, slices.Concat(d.extra, d.stale))
	if err != nil || !saved {
		a.More = true
		return err
	}
	if len(d.extra) > 0 {
		if err := p.deleteExtras(c, d.extra); err != nil {
			return err
		}
	}
	if d.more {
		a.More = true
		return nil
	}
	a.Names = d.lacking
	if c.Prune {
		a.Names = d.shrunk
	}
	return p.noteSaved(c)
}

func (p *Participant) deleteExtras(c *Compare, names []Name) error {
	if c.Erase {
		if err := p.noteCopying(c.Partition, forgetCopy); err != nil {
			return err
		}
	}
	pieces := make([]Piece, len(names))
	for i, name := range names {
		pieces[i] = Piece{Span: Span{Name: name}, Missing: true}
	}
	_, err := p.install(&Install{ID: c.ID, Pieces: pieces})
	return err
}

// differences are how a slave's files differ from one page of a source's.
type differences struct {
	extra   []Name // that only the slave has
	stale   []Name // that both have, and not alike
	shrunk  []Name // stale, and larger at the slave
	lacking []Name // stale, or missing at the slave
	more    bool   // there are too many extra names, so the lists are incomplete
}

func differencesOf(view View, c *Compare) (d differences) {
	wanted := make(map[Name]*Item, len(c.Items))
	for i := range c.Items {
		wanted[c.Items[i].Name] = &c.Items[i]
	}
	size := 0
	next := filesOf(view, c.Partition, c.From)
	for file, ok := next(); ok && (c.To == "" || file.Name < c.To) && !d.more; file, ok = next() {
		switch item := wanted[file.Name]; {
		case item == nil:
			d.extra = append(d.extra, file.Name)
			size += len(file.Name)
			d.more = len(d.extra) == maxExtras || size > maxExtraBytes
		case file.Version != 0 && file == File{item.Name, item.Version, item.Size, item.Expiry}:
			delete(wanted, file.Name)
		default:
			d.stale = append(d.stale, file.Name)
			if item.Size < file.Size {
				d.shrunk = append(d.shrunk, file.Name)
			}
		}
	}
	for _, item := range c.Items {
		if wanted[item.Name] != nil {
			d.lacking = append(d.lacking, item.Name)
		}
	}
	return d
}

func (f *Fetch) serve(view View, a *Answer) error {
	budget := f.Budget
	for i := 0; i < len(f.Spans) && budget > 0; i++ {
		piece := Piece{Span: f.Spans[i]}
		err := piece.read(view, budget)
		if errors.Is(err, kv.ErrDamaged) {
			piece, err = Piece{Span: piece.Span, Expiry: piece.Expiry, Current: piece.Current, Damaged: true}, nil
		}
		if err != nil {
			return err
		}
		// A value that is split destroys the old one before the rest is known to be readable.
		if _, more := piece.rest(); more && i > 0 && !piece.CutShort {
			break
		}
		a.Pieces = append(a.Pieces, piece)
		budget -= int64(len(piece.Name) + len(piece.Data) + overhead)
	}
	return nil
}

// read fills in p from its Span. It skips holes only in a Span that runs to the
// end, because only there does the receiver first drop what it had.
func (p *Piece) read(view View, budget int64) error {
	file, found, err := view.Stat(p.Name)
	p.Version, p.Current, p.Size, p.Expiry = file.Version, file.Version, file.Size, file.Expiry
	if p.Missing = !found; err != nil || !found {
		return err
	}
	if file.Version == 0 {
		p.Current, _ = readMarker(view, file)
		return errNotWhole
	}
	p.Offset = min(p.From, p.Size)
	if p.To == toEnd && p.Offset < p.Size {
		if p.Offset, err = view.NextData(p.Name, p.Offset); err != nil {
			return err
		}
	}
	// It gives what comes before any damage. Replicas that are damaged in different
	// blocks of one value can then still put all of it together.
	for n := min(min(p.To, p.Size)-p.Offset, budget); ; n /= 2 {
		p.Data, err = readRange(view, p.Name, p.Offset, n)
		if n <= 1 || !errors.Is(err, kv.ErrDamaged) {
			return err
		}
		p.CutShort = true
	}
}

func (p *Participant) onInstall(m *Install) error {
	names, err := p.install(m)
	a := &Answer{Query: m.Query, Names: names, Faults: faultsOf(err)}
	a.Code, err = failure(err)
	switch {
	case err != nil:
	case m.Sync:
		p.syncThenSend(a, 0)
	default:
		p.push(a, 0)
	}
	return err
}

// install stores pieces in one action. Even with none, it raises the
// high-water mark. It returns the names that it needs whole instead.
func (p *Participant) install(m *Install) (needsWhole []Name, err error) {
	// A later id in the log would make the refused batch look forgotten.
	if p.refused != 0 {
		return nil, errRefusedBatch
	}
	pieces, err := p.piecesToStore(m)
	if err != nil {
		return nil, err
	}
	batch, err := p.begin(m.ID)
	if err != nil {
		return nil, err
	}
	action := batch.Begin(m.ID)
	for i := 0; i < len(pieces) && err == nil; i++ {
		if !m.Staged && pieces[i].landsOnMarker(action) {
			needsWhole = append(needsWhole, pieces[i].Name)
		} else {
			err = pieces[i].write(action, m.Staged)
		}
	}
	// A master of the first release would not send those names whole. After a failure it
	// compares again.
	if err == nil && len(needsWhole) > 0 && p.Level() == FirstLevel {
		err = errNotWhole
	}
	if err != nil {
		action.Abort()
	} else {
		err = action.Mark()
	}
	if err != nil {
		batch.Abort()
		return nil, err
	}
	return needsWhole, batch.Commit()
}

var errRefusedBatch = kv.Errorf(kv.Unavailable, "the slave is waiting for the outcome of a batch that it could not log")

func (p *Participant) piecesToStore(m *Install) ([]Piece, error) {
	if m.Staged {
		return m.Pieces, nil
	}
	if err := p.dropUnsaved(); err != nil {
		return nil, err
	}
	pieces, err := p.protectIntact(m.Pieces)
	if err != nil || len(pieces) == 0 {
		return nil, err
	}
	return pieces, p.noteCopying(pieces[0].Name.Partition(), mixCopy)
}

func (p *Piece) write(action Action, staged bool) error {
	if p.Missing {
		if _, found, err := action.Stat(p.Name); !found && !errors.Is(err, kv.ErrDamaged) {
			return err
		}
		return action.Delete(p.Name)
	}
	name := p.Name
	_, more := p.rest()
	if staged && (more || p.From > 0) {
		name = repairName
	}
	err := p.writeData(action, name, more)
	if err == nil && !more && name != p.Name {
		err, name = action.Rename(name, p.Name), p.Name
	}
	if err == nil && name == p.Name {
		err = action.SetExpiry(name, p.Expiry)
	}
	if err != nil {
		return err
	}
	return action.SetVersion(name, p.Version)
}

func (p *Piece) writeData(action Action, name Name, more bool) (err error) {
	whole := p.From == 0 && p.To == toEnd
	switch {
	case p.Damaged:
		return action.Put(name, encodeMarker(p.Current))
	case whole && int64(len(p.Data)) == p.Size:
		return action.Put(name, p.Data)
	case whole:
		err = action.Put(name, nil)
	case p.To == toEnd:
		err = action.Truncate(name, min(p.From, p.Size))
	}
	if err == nil && len(p.Data) > 0 {
		err = action.WriteAt(name, p.Data, p.Offset)
	}
	if err == nil && !more {
		err = action.Truncate(name, p.Size)
	}
	return err
}
