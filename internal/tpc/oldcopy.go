package tpc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// This file is what a slave knows of the partitions that it is no longer in sync
// for. That matters when all in-sync replicas are lost. It is kept in the slave's
// own log, so that a disk that is restored from a snapshot claims no more than
// it has.

// A Copy describes a slave's data in some partitions.
type Copy struct {
	Partitions PartitionSet

	// Through is the id up to which the slave has every write, or zero if it has
	// never had a complete copy.
	Through kv.Version

	// Mixed says that catch-up has changed some keys since, so that the copy is
	// not of one moment.
	Mixed bool

	// Estimated says that Through is only the slave's high-water mark. The first release
	// keeps no other figure, and its copy may be the best.
	Estimated bool
}

// changeCopies applies change to what the slave knows of these partitions, and
// reports whether that made a difference.
func (s *State) changeCopies(partitions PartitionSet, change func(*Copy)) (changed bool) {
	var copies []Copy
	add := func(x Copy) {
		i := slices.IndexFunc(copies, func(y Copy) bool { return y.Through == x.Through && y.Mixed == x.Mixed && y.Estimated == x.Estimated })
		switch {
		case x.Partitions == 0 || x.Through == 0:
		case i < 0:
			copies = append(copies, x)
		default:
			copies[i].Partitions |= x.Partitions
		}
	}
	for _, old := range s.OldCopies {
		inside, outside := old, old
		inside.Partitions &= partitions
		outside.Partitions &^= partitions
		change(&inside)
		changed = changed || inside.Partitions != 0 && (inside.Through != old.Through || inside.Mixed != old.Mixed)
		add(inside)
		add(outside)
	}
	s.OldCopies = copies
	return changed
}

func forgetCopy(x *Copy) { x.Through = 0 }
func mixCopy(x *Copy)    { x.Mixed = true }

// estimateCopies describes the old copies of a store that the first release has written.
func (p *Participant) estimateCopies() {
	if !p.state.KnowsCopies && p.state.Catalog != nil && p.holds()&^p.inSync() != 0 {
		p.state.OldCopies = []Copy{{Partitions: p.holds() &^ p.inSync(), Through: p.store.LastID(), Estimated: true}}
	}
	p.state.KnowsCopies = true
}

// noteInSync is called before a catalog that has the slave in sync for the
// partitions is, in place of one that had it in sync for the partitions was.
func (p *Participant) noteInSync(was, is PartitionSet) {
	p.state.changeCopies(is, forgetCopy)
	if left := was &^ is; left != 0 && p.store.LastID() != 0 {
		p.state.OldCopies = append(p.state.OldCopies, Copy{Partitions: left, Through: p.store.LastID()})
	}
	p.state.Unsaved = slices.DeleteFunc(p.state.Unsaved, func(n Name) bool { return is.Has(n.Partition()) })
}

// noteDropped is called when the slave is told that a batch which it holds is
// void. An evicted slave is told that of a batch that stood, too.
func (p *Participant) noteDropped(r *Record) error {
	lower := func(x *Copy) { x.Through = min(x.Through, r.Batch-1) }
	if len(p.state.OldCopies) == 0 || !p.state.changeCopies(r.Partitions, lower) {
		return nil
	}
	return p.store.SetState(&p.state)
}

// noteCopying is called before catch-up changes the slave's data in a partition.
func (p *Participant) noteCopying(part Partition, change func(*Copy)) error {
	if !p.state.changeCopies(part.set(), change) {
		return nil
	}
	return p.store.SetState(&p.state)
}

func (p *Participant) describeCopies(a *Answer) error {
	inSync := Copy{Partitions: p.inSync(), Through: p.store.LastID()}
	a.Copies, a.Holds = append(slices.Clone(p.state.OldCopies), inSync), p.holds()
	return nil
}

// inSync returns the partitions for which the slave's catalog has it in sync.
func (p *Participant) inSync() PartitionSet {
	if p.state.Catalog == nil {
		return 0
	}
	return p.state.Catalog.inSyncFor(p.state.Slave)
}

// holds returns the partitions in which the slave has any data.
func (p *Participant) holds() (partitions PartitionSet) {
	for part := range p.state.Catalog.everyPartition().All() {
		if _, ok := filesOf(p.store, part, "")(); ok {
			partitions |= part.set()
		}
	}
	return partitions
}

// noteLosses is called when a catalog tells the slave of a loss in these
// partitions. It may have writes there that the surviving copy lacks.
func (p *Participant) noteLosses(partitions PartitionSet) {
	p.state.Unsaved = slices.DeleteFunc(p.state.Unsaved, func(n Name) bool { return partitions.Has(n.Partition()) })
	holds := p.holds()
	for _, r := range p.records { // it may yet be told to commit one
		holds |= r.Partitions
	}
	for part := range (partitions & holds &^ p.inSync()).All() {
		p.state.Unsaved = append(p.state.Unsaved, NameOf(part, kv.Keys, ""))
	}
}

// setAsideBudget is about how many bytes a slave sets aside for one message.
const setAsideBudget = 8 << 20

// saveBeforeCompare sets aside the files of one page that catch-up is about to
// delete or replace, if they date from before a loss. It reports whether that is
// done. Only then may the files be changed.
func (p *Participant) saveBeforeCompare(c *Compare, names []Name) (done bool, err error) {
	i := p.unsavedIn(c.Partition)
	if i < 0 {
		return true, nil
	}
	// A comparison can start again. By then the earlier names have been copied from
	// the new replica, and must not take the place of what was set aside.
	names = slices.DeleteFunc(names, func(n Name) bool { return n < p.state.Unsaved[i] })
	label := fmt.Sprintf("loss-%d", p.state.Catalog.lostAt(c.Partition))
	return p.setAside(label, names)
}

// savePrepared sets aside what a batch from before a loss has written in the lost
// partitions. It may have been acknowledged just before its replicas failed.
func (p *Participant) savePrepared(r *Record) (err error) {
	cat := p.state.Catalog
	for part := range (r.Partitions & cat.lostAfter(r.Batch) &^ p.inSync()).All() {
		label, names := fmt.Sprintf("loss-%d-undecided", cat.lostAt(part)), r.namesIn(part, cat.Partitions)
		for done := false; !done && err == nil; {
			done, err = p.store.SetAsidePrepared(label, r.Batch, names, setAsideBudget)
		}
	}
	if err != nil {
		return setAsideError{err}
	}
	return nil
}

// dropOrKeep applies a void outcome to the prepared record with index i. If the record
// cannot be set aside first, an evicted slave keeps it, and goes on serving its other
// partitions. It tries again before each step of a catch-up.
func (p *Participant) dropOrKeep(i int, o *Outcome) error {
	r := p.records[i]
	err := p.savePrepared(r)
	switch {
	case err == nil:
		return p.resolve(i, o)
	case kv.CodeOf(err) == kv.Unknown: // the store itself has failed
		return err
	case r.Partitions&p.inSync() != 0: // its ACK would count
		return fmt.Errorf("%w: %w", ErrSession, err)
	}
	p.undropped = append(p.undropped, o)
	return nil
}

// dropUnsaved finishes what dropOrKeep has put off.
func (p *Participant) dropUnsaved() error {
	for len(p.undropped) > 0 {
		o := p.undropped[0]
		if i := p.record(o.Batch); i >= 0 && p.records[i].Outcome == nil {
			if err := p.savePrepared(p.records[i]); err != nil {
				return err
			}
			if err := p.resolve(i, o); err != nil {
				return err
			}
			if err := p.onForget(&Forget{Batch: o.Batch}); err != nil {
				return err
			}
		}
		p.undropped = p.undropped[1:]
	}
	return nil
}

// namesIn returns the clients' keys that r writes in one of so many partitions.
func (r *Record) namesIn(part Partition, partitions int) (names []Name) {
	for _, t := range r.Txns {
		for _, w := range t.Writes {
			if !t.No && w.Space <= kv.Files && PartitionOf(w.Key, partitions) == part {
				names = append(names, NameOf(part, w.Space, w.Key))
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// A setAsideError has advice that the master should show.
type setAsideError struct{ error }

func (e setAsideError) Unwrap() error { return e.error }

func (p *Participant) setAside(label string, names []Name) (done bool, err error) {
	if done, err = p.store.SetAside(label, names, setAsideBudget); err != nil {
		err = setAsideError{err}
	}
	return done, err
}

// faultsOf returns what an Answer should say of err, beside its code.
func faultsOf(err error) []string {
	if e, ok := errors.AsType[setAsideError](err); ok {
		return []string{e.Error()}
	}
	return nil
}

// noteSaved is called when all of a page has been compared.
func (p *Participant) noteSaved(c *Compare) error {
	switch i := p.unsavedIn(c.Partition); {
	case i < 0:
		return nil
	case c.To == "":
		p.state.Unsaved = slices.Delete(p.state.Unsaved, i, i+1)
	default:
		p.state.Unsaved[i] = max(p.state.Unsaved[i], c.To)
	}
	return p.store.SetState(&p.state)
}

func (p *Participant) unsavedIn(part Partition) int {
	return slices.IndexFunc(p.state.Unsaved, func(n Name) bool { return n.Partition() == part })
}
