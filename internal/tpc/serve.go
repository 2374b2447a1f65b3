package tpc

import "github.com/tpckv/tpckv/kv"

// The bounds on one page of a listing, and on one sweep.
const (
	maxPageEntries = 2048
	maxPageBytes   = 2 << 20
	maxSweep       = 1024
)

// onQuery handles all that is not two-phase commit itself.
func (p *Participant) onQuery(m Message) error {
	switch m := m.(type) {
	case *Hold:
		p.pins[m.Pin] = p.store.Hold()
		return nil
	case *Release:
		if snapshot, ok := p.pins[m.Pin]; ok {
			snapshot.Release()
			delete(p.pins, m.Pin)
		}
		return nil
	case *Read:
		return p.answer(m.Query, m.Pin, func(v View, a *Answer) error { return m.serve(v, p.state.Catalog.Partitions, a) })
	case *List:
		return p.answer(m.Query, m.Pin, m.serve)
	case *Survey:
		return p.answer(m.Query, m.Pin, m.serve)
	case *Fetch:
		return p.answer(m.Query, 0, m.serve)
	case *Sweep:
		return p.answer(m.Query, 0, func(_ View, a *Answer) error { return p.sweep(m, a) })
	case *Compare:
		return p.answer(m.Query, 0, func(_ View, a *Answer) error { return p.compare(m, a) })
	case *Inspect:
		return p.answer(m.Query, 0, func(_ View, a *Answer) (err error) {
			a.Next.Offset, a.Faults, err = p.store.Inspect(m.From)
			return err
		})
	case *DescribeCopies:
		return p.answer(m.Query, 0, func(_ View, a *Answer) error { return p.describeCopies(a) })
	case *Install:
		return p.onInstall(m)
	}
	return unexpected(m)
}

var (
	errBusy    = kv.Errorf(kv.Unavailable, "too many answers are waiting to be sent")
	errPinGone = kv.Errorf(kv.Gone, "the read point is no longer kept")
)

// answer has serve fill in the Answer to a question, from the state at pin.
func (p *Participant) answer(query QueryID, pin PinID, serve func(View, *Answer) error) error {
	a := &Answer{Query: query}
	var err error
	switch snapshot, pinned := p.pins[pin]; {
	case p.weight+p.heldWeight() > kv.MaxTxnSize:
		err = errBusy
	case pinned:
		err = serve(snapshot, a)
	case pin == 0:
		err = serve(p.store, a)
	default:
		err = errPinGone
	}
	faults := faultsOf(err)
	code, err := failure(err)
	if code != kv.OK {
		a = &Answer{Query: query, Code: code, Names: a.Names, Faults: faults}
	}
	switch {
	case err != nil:
	case p.catalogTicket != 0:
		// The answer may depend on a verdict or a cutoff. If the slave then lost that
		// catalog, and the masters theirs, a rebuilt one could decide otherwise.
		p.syncThenSend(a, a.weigh())
	default:
		p.push(a, a.weigh())
	}
	return err
}

// heldWeight returns the weight of what waits for the latest catalog to be synced.
func (p *Participant) heldWeight() (weight int) {
	if p.catalogTicket != 0 {
		for _, u := range p.unsynced {
			weight += u.weight
		}
	}
	return weight
}

func (a *Answer) weigh() int {
	n := overhead * (len(a.Results) + len(a.Entries) + len(a.Names) + len(a.Items) + len(a.Pieces))
	for i := range a.Results {
		n += len(a.Results[i].Value)
	}
	for i := range a.Entries {
		n += len(a.Entries[i].Key) + len(a.Entries[i].Value)
	}
	for _, name := range a.Names {
		n += len(name)
	}
	for i := range a.Items {
		n += len(a.Items[i].Name)
	}
	for i := range a.Pieces {
		n += len(a.Pieces[i].Name) + len(a.Pieces[i].Data)
	}
	return n
}

func (r *Read) serve(files Reader, partitions int, a *Answer) (err error) {
	e := evaluator{files: files, now: r.Now}
	a.Results = make([]kv.Result, len(r.Ops))
	for i := range r.Ops {
		op := &r.Ops[i]
		if op.Kind.Writes() {
			return unexpected(r)
		}
		p := PartitionOf(op.Key, partitions)
		if a.Results[i], err = e.evaluate(p, op); err != nil {
			a.Names = []Name{subject(p, op)}
			return err
		}
	}
	return nil
}

func (l *List) serve(view View, a *Answer) error {
	size := 0
	for file := range InKeyOrder(view, l.Partitions, l.Range) {
		if len(a.Entries) == pageLimit(l.Range) || size >= maxPageBytes {
			a.More = true
			break
		}
		entry, err := entryOf(view, file, l.Range.Values)
		if err != nil {
			a.Names = []Name{file.Name}
			return err
		}
		a.Entries = append(a.Entries, entry)
		size += len(entry.Key) + len(entry.Value)
	}
	return nil
}

func pageLimit(r kv.Range) int {
	if r.Limit > 0 {
		return min(r.Limit, maxPageEntries)
	}
	return maxPageEntries
}

func entryOf(files Reader, file File, withValue bool) (entry kv.Entry, err error) {
	entry = kv.Entry{Key: file.Name.Key(), Version: file.Version, Size: file.Size, Expiry: file.Expiry}
	if file.Version == 0 {
		entry.Size = 0 // that of the value is not known
	}
	switch {
	case !withValue:
		// A copy that is not whole is listed too, so that the user can find and delete it.
	case file.Version == 0:
		err = errNotWhole
	case file.Size <= kv.MaxPageValue:
		entry.Value, err = readRange(files, file.Name, 0, file.Size)
	}
	return entry, err
}

// sweep looks past expired names of other partitions, which the master cannot
// remove just now, but only so far.
func (p *Participant) sweep(s *Sweep, a *Answer) error {
	for limit := maxSweep; limit <= 64*maxSweep && len(a.Names) == 0; limit *= 8 {
		names := p.store.Expired(s.Now, limit)
		size := 0
		for _, name := range names {
			if name != repairName && s.Partitions.Has(name.Partition()) && len(a.Names) < maxSweep && size < maxPageBytes {
				a.Names = append(a.Names, name)
				size += len(name)
			}
		}
		if len(names) < limit {
			break
		}
	}
	return nil
}
