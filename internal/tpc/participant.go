package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// An Identity is who a slave is.
type Identity struct {
	Name  string
	Store string // the random id of its data directory
}

// A Participant is a slave's half of the protocol. It votes, and then does as
// it is told: it never decides alone.
//
// Its driver gives it frames with Receive, syncs the Store whenever SyncWanted
// says so, and sends whatever Drain returns. A vote, an ACK or a report reaches
// Drain only by way of Synced.
type Participant struct {
	identity Identity
	store    Store
	state    State
	records  []*Record // prepared or remembered, in order of id

	storeUpgraded bool // Store.Upgrade has succeeded

	stream
	fenced  bool
	refused kv.Version // the batch that it did not log, until that is known to be void
	pins    map[PinID]Snapshot

	undropped []*Outcome // void, of batches that it could not set aside

	unsynced   []unsynced
	tickets    uint64 // how many things have ever waited for a sync
	syncWanted bool

	// catalogTicket is that of the sync which makes the latest catalog durable, or
	// zero once it is.
	catalogTicket uint64

	scrubbed Place
}

// An unsynced message may leave once a sync with its ticket has ended.
type unsynced struct {
	message Message
	weight  int
	ticket  uint64
}

// NewParticipant returns the participant that a recovered store describes.
func NewParticipant(identity Identity, store Store) (*Participant, error) {
	state, err := store.State()
	if err != nil {
		return nil, err
	}
	records, err := store.Records()
	if err != nil {
		return nil, err
	}
	p := &Participant{identity: identity, store: store, state: state, pins: map[PinID]Snapshot{}}
	for i := range records {
		p.records = append(p.records, &records[i])
		p.witness(&records[i])
	}
	p.estimateCopies()
	// A crash may have come between logging a catalog and upgrading the store.
	if err := p.upgradeStore(); err != nil {
		return nil, err
	}
	return p, nil
}

// Hello begins a session, and drops whatever the last one left.
func (p *Participant) Hello() *Hello {
	for _, snapshot := range p.pins {
		snapshot.Release()
	}
	clear(p.pins)
	p.undropped = nil
	p.stream, p.fenced, p.refused, p.unsynced = stream{}, false, 0, nil

	hello := &Hello{Name: p.identity.Name, Store: p.identity.Store, Catalog: p.state.Catalog, Level: NewestLevel}
	if cat := p.state.Catalog; cat != nil {
		hello.Cluster, hello.Epoch = cat.Cluster, cat.Epoch
	}
	return hello
}

// Receive handles a frame from the master. After an error that matches
// ErrSession, begin a new session. After any other, the store has failed:
// recover it, and make a new Participant.
func (p *Participant) Receive(f Frame) error {
	messages, err := p.accept(f)
	for i := 0; i < len(messages) && err == nil; i++ {
		err = p.handle(messages[i])
	}
	return err
}

// SyncWanted reports whether the store should be synced. If so, the driver
// does that and then calls Synced with the ticket. It may call Receive
// meanwhile.
func (p *Participant) SyncWanted() (ticket uint64, ok bool) {
	ok, p.syncWanted = p.syncWanted, false
	return p.tickets, ok
}

// Synced releases the messages that waited for the sync with this ticket.
func (p *Participant) Synced(ticket uint64) {
	if ticket >= p.catalogTicket {
		p.catalogTicket = 0
	}
	n := 0
	for ; n < len(p.unsynced) && p.unsynced[n].ticket <= ticket; n++ {
		p.push(p.unsynced[n].message, p.unsynced[n].weight)
	}
	p.unsynced = slices.Delete(p.unsynced, 0, n)
}

// Drain returns the next frame to send. Call it until there is none.
func (p *Participant) Drain() (Frame, bool) {
	if len(p.outbox) == 0 {
		return Frame{}, false
	}
	return p.frame(), true
}

// afterNextSync sends m once all that is logged is durable, whenever that is.
func (p *Participant) afterNextSync(m Message, weight int) {
	p.tickets++
	p.unsynced = append(p.unsynced, unsynced{m, weight, p.tickets})
}

// syncThenSend is afterNextSync for a message that someone is waiting for.
func (p *Participant) syncThenSend(m Message, weight int) {
	p.afterNextSync(m, weight)
	p.syncWanted = true
}

func (p *Participant) handle(m Message) error {
	switch m := m.(type) {
	case *Refusal:
		return m
	case *Fence:
		return p.onFence(m)
	}
	if !p.fenced {
		return unexpected(m)
	}
	switch m := m.(type) {
	case *VoteRequest:
		return p.onVoteRequest(m)
	case *Outcome:
		return p.onOutcome(m)
	case *Forget:
		return p.onForget(m)
	case *Flush:
		p.syncWanted = p.syncWanted || len(p.unsynced) > 0
		return nil
	case *Placement:
		return p.adopt(m.Catalog, p.state.Slave)
	case *Assure:
		return p.onAssure()
	}
	return p.onQuery(m)
}

// adopt makes cat the slave's catalog, and so its epoch the slave's fence. id is
// the slave's in cat.
func (p *Participant) adopt(cat *Catalog, id SlaveID) error {
	old := p.state.Catalog
	switch {
	case old == nil:
	case cat.Cluster != old.Cluster:
		return fmt.Errorf("%w: the master is of cluster %s, and this slave of %s", ErrSession, cat.Cluster, old.Cluster)
	case cat.Epoch < old.Epoch:
		return fmt.Errorf("%w: the master's epoch %d is older than %d", ErrSession, cat.Epoch, old.Epoch)
	}
	if err := p.checkLevel(cat); err != nil {
		return err
	}
	inSync, lost := cat.inSyncFor(id), cat.lostSince(old)
	if old == nil || cat.Epoch > old.Epoch {
		p.noteGap(cat.Epoch, inSync)
	}
	// A slave on an old copy of its disk hears of a loss before it is evicted.
	lost |= p.inSync() &^ inSync & cat.lostAfter(p.store.LastID())
	p.noteInSync(p.inSync(), inSync)
	p.state.Catalog, p.state.Slave = cat, id
	p.state.Gaps = gaps(p.state.Gaps).within(inSync)
	if lost != 0 {
		p.noteLosses(lost)
	}
	p.tickets++
	p.catalogTicket = p.tickets
	p.state.Marks = slices.DeleteFunc(p.state.Marks, func(m Mark) bool { return cat.member(m.Slave) == nil })
	if err := p.store.SetState(&p.state); err != nil {
		return err
	}
	return p.upgradeStore()
}

func (p *Participant) onFence(f *Fence) error {
	if p.fenced {
		return unexpected(f)
	}
	if err := p.adopt(f.Catalog, f.Slave); err != nil {
		return err
	}
	p.fenced = true
	report := &Report{
		LastID: p.store.LastID(),
		Marks:  slices.Clone(p.state.Marks),
		Unsure: p.unsure(),
		Holds:  p.holds(),
		Usage:  p.store.Usage(),
		Gaps:   slices.Clone(p.state.Gaps),
		Voided: slices.Clone(p.state.Voided),
	}
	for _, r := range p.records {
		report.Batches = append(report.Batches, r.summary())
	}
	p.syncThenSend(report, 0)
	return nil
}

// summary returns r as it goes in a Report.
func (r *Record) summary() Record {
	s := *r
	s.Txns = nil
	for _, txn := range r.Txns {
		s.IDs = append(s.IDs, txn.ID)
		if txn.No {
			s.Refused = append(s.Refused, txn.ID)
		}
		for _, w := range txn.Writes {
			s.Keys = append(s.Keys, hashKey(w.Key))
		}
	}
	return s
}

func (p *Participant) record(batch kv.Version) int {
	return slices.IndexFunc(p.records, func(r *Record) bool { return r.Batch == batch })
}

// onOutcome logs an outcome. It causes no sync of its own: the ACK shares that
// of the next vote.
func (p *Participant) onOutcome(o *Outcome) error {
	if o.Batch == p.refused {
		p.refused = 0
	}
	ack := &Ack{Batch: o.Batch}
	var err error
	switch i := p.record(o.Batch); {
	case i < 0 && o.Void:
		err = p.noteVoid(o.Batch)
	case i < 0:
		// Below the high-water mark this is a repeat, of a batch since forgotten.
		ack.Missing = o.Batch > p.store.LastID()
	case p.records[i].Outcome != nil:
	case o.Void:
		err = p.dropOrKeep(i, o)
	default:
		err = p.resolve(i, o)
	}
	if err == nil {
		p.afterNextSync(ack, 0)
	}
	return err
}

// resolve applies an outcome to the prepared record with index i.
func (p *Participant) resolve(i int, o *Outcome) error {
	old := p.records[i]
	if err := old.checkOutcome(o); err != nil {
		return err
	}
	if o.Void {
		if err := p.noteDropped(old); err != nil {
			return err
		}
	}
	p.records[i] = &Record{Batch: old.Batch, Partitions: old.Partitions, Slaves: old.Slaves, Outcome: o}
	p.witness(p.records[i])
	return p.store.Resolve(p.records[i])
}

// witness notes that all the participants of a batch that stood had synced it.
// Should one come back from an old copy of its disk, its peers can tell even a
// new master so.
func (p *Participant) witness(r *Record) {
	if r.Outcome == nil || r.Outcome.Void || r.Outcome.Recovered {
		return
	}
	for _, slave := range r.Slaves {
		i := slices.IndexFunc(p.state.Marks, func(m Mark) bool { return m.Slave == slave })
		if i < 0 {
			p.state.Marks = append(p.state.Marks, Mark{slave, r.Batch})
		} else {
			p.state.Marks[i].ID = max(p.state.Marks[i].ID, r.Batch)
		}
	}
}

func (p *Participant) onForget(f *Forget) error {
	i := p.record(f.Batch)
	if i < 0 || p.records[i].Outcome == nil {
		return nil
	}
	p.records = slices.Delete(p.records, i, i+1)
	// The marks first: they must outlive the record that they came from.
	if err := p.store.SetState(&p.state); err != nil {
		return err
	}
	return p.store.Forget(f.Batch)
}

// begin starts a batch, unless its id is late: the high-water mark refuses
// that for ever.
func (p *Participant) begin(id kv.Version) (Batch, error) {
	if last := p.store.LastID(); id <= last || id.Epoch() != p.state.Catalog.Epoch {
		return nil, fmt.Errorf("%w: id %d is late: the high-water mark is %d, and the epoch %d",
			ErrSession, id, last, p.state.Catalog.Epoch)
	}
	return p.store.Begin(id)
}

// failure sorts an error of the store: into the code of one that costs only a
// request, or else back as an error.
func failure(err error) (kv.Code, error) {
	if code := kv.CodeOf(err); code != kv.Unknown {
		return code, nil
	}
	return kv.OK, err
}
