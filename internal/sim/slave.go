package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

const dataDir = "/data"

// A slave is one machine: a disk, and the processes that run on it in turn.
type slave struct {
	w    *world
	name string
	disk *disk.Fake

	store   string           // the id of the store on its disk, once it has started
	copying tpc.PartitionSet // where catch-up may have changed its copy since it last voted

	capacity int64 // of its store from the next start on; 0 for no bound

	life        *process
	replica     *replica.Replica
	participant *tpc.Participant
	broken      *replica.BrokenError
	scrubbed    storage.ScrubPosition

	conn     *conn
	heard    time.Duration
	syncs    uint64
	syncing  bool
	slowness slowness

	fullVotes int // votes of no for lack of room

	deaf, mute bool // all that is sent to it, or by it, is lost
	hung       bool // its syncs do not return
	off        bool // it is not to be restarted
	gone       bool // with its disk, for good
	removed    bool
	namesake   bool // it runs for a while under another slave's name
	abused     bool // its disk has been given a reason to fail
	rotten     bool // a bit of it has been flipped

	failsAfterReport bool
	notBefore        time.Duration // when it may dial again
	unassured        bool          // it is told no Assure that a master of the first release would leave out

	// These are its quirks.
	refusing, babbling, diverging bool
	intake                        tpc.Intake

	beforeFrame func(tpc.Frame) // if not nil, is called before it handles each
}

func (w *world) addSlave() *slave { return w.addSlaveNamed(fmt.Sprintf("s%d", len(w.slaves)+1)) }

func (w *world) addSlaveNamed(name string) *slave {
	s := &slave{w: w, name: name, disk: disk.NewFake(w.rng.Uint64()), unassured: w.chance(0.15)}
	w.slaves = append(w.slaves, s)
	s.start()
	return s
}

func (s *slave) storage() storage.Options {
	return storage.Options{FS: s.disk, Manual: true, Capacity: s.capacity, Geometry: s.w.shape.geometry}
}

func (s *slave) start() {
	if s.off || s.life != nil && !s.life.dead {
		return
	}
	s.life = &process{w: s.w}
	s.conn, s.syncing, s.participant, s.broken, s.scrubbed = nil, false, nil, nil, 0
	var err error
	s.replica, err = replica.Open(dataDir, replica.Options{Name: s.name, StoreID: fmt.Sprint("store", s.w.unique()), Storage: s.storage()})
	if err == nil {
		s.participant, err = tpc.NewParticipant(s.replica.Identity().Identity, quirkyStore{s.replica, s})
	}
	if broken := s.rotten && errors.As(err, &s.broken); !broken && !s.survives(err) {
		return
	}
	s.store = s.hello().Store
	if s.broken != nil {
		s.w.destroy(s)
	}
	s.w.logf("%s starts", s.name)
	s.life.every(tpc.PulseInterval, s.pulse)
	s.dial()
}

// survives reports whether the process goes on after err. A store may fail only
// if its disk did.
func (s *slave) survives(err error) bool {
	switch {
	case err == nil:
		return true
	case !s.abused && !s.rotten:
		s.w.fail("%s failed for no reason: %v", s.name, err)
	}
	s.w.logf("%s fails: %v", s.name, err)
	s.stop(s.disk.Kill, s.w.between(0, silence))
	return false
}

// stop ends the process by what happens to the disk, and starts another later.
func (s *slave) stop(how func(), downtime time.Duration) {
	s.hangUp()
	how()
	s.life.dead = true
	s.w.after(downtime, s.start)
}

func (s *slave) dial() {
	w := s.w
	if w.now < s.notBefore {
		s.life.after(s.notBefore-w.now, s.dial)
		return
	}
	m := w.leader()
	if w.lure != nil {
		m = w.lure
	} else if w.chance(0.3) {
		m = pick(w, w.masters)
	}
	w.sessions++
	c := &conn{session: w.sessions, master: m, slave: s, life: s.life, dialledAt: w.moment()}
	c.up = pipe{name: s.name + "→" + m.name, cut: &s.mute}
	c.down = pipe{name: m.name + "→" + s.name, cut: &s.deaf}
	s.conn, s.heard = c, w.now
	hello := s.hello()
	hello.Level = s.newestLevel()
	c.store = hello.Store
	if m.dead {
		s.onClosed(c)
		return
	}
	w.carry(&c.up, &m.process, func() { m.onHello(c, hello) })
}

func (s *slave) hello() *tpc.Hello {
	if b := s.broken; b != nil {
		return &tpc.Hello{Name: b.Identity.Name, Store: b.Identity.Store, Cluster: b.Identity.Cluster, Broken: b.Error()}
	}
	return s.participant.Hello()
}

func (s *slave) hangUp() {
	if c := s.conn; c != nil {
		s.conn = nil
		s.w.carry(&c.up, &c.master.process, func() { c.master.onClosed(c) })
	}
}

func (s *slave) onClosed(c *conn) {
	if s.conn == c {
		s.hangUp()
		s.life.after(s.w.between(0, tpc.PulseInterval), s.dial)
	}
}

func (s *slave) onFrame(c *conn, f tpc.Frame) {
	if s.conn != c {
		return
	}
	s.heard = s.w.now
	if s.broken != nil {
		s.awaitReset(f)
		return
	}
	if s.beforeFrame != nil {
		s.beforeFrame(f)
	}
	if s.unassured && !s.w.leader().reports[s.store].isUnsure() {
		f.Messages = slices.DeleteFunc(f.Messages, is[*tpc.Assure])
	}
	checkCatchUp := s.watchCatchUp(f)
	err := s.participant.Receive(f)
	if _, isBug := errors.AsType[tpc.BrokenInvariant](err); isBug && s.w.lost == 0 && s.w.excused == "" {
		s.w.fail("%s: %v", s.name, err)
	}
	if errors.Is(err, tpc.ErrSession) {
		s.w.logf("%s: %v", s.name, err)
		s.onClosed(c)
	} else if s.survives(err) {
		checkCatchUp()
		s.w.must(s.participant.Check())
		s.work()
	}
}

func is[M tpc.Message](m tpc.Message) bool {
	_, ok := m.(M)
	return ok
}

func (s *slave) awaitReset(f tpc.Frame) {
	for _, m := range f.Messages {
		if refusal, ok := m.(*tpc.Refusal); ok && refusal.Reset {
			s.wipe()
		}
	}
}

// work sends what may be sent, and starts a sync if one is wanted.
func (s *slave) work() {
	for f, ok := s.participant.Drain(); ok; f, ok = s.participant.Drain() {
		s.send(f)
	}
	if s.syncing {
		return
	}
	if ticket, ok := s.participant.SyncWanted(); ok {
		s.syncing = true
		s.life.after(s.slowness.syncDelay+s.w.between(100*time.Microsecond, 5*time.Millisecond), func() { s.endSync(ticket) })
	}
}

func (s *slave) endSync(ticket uint64) {
	if s.hung {
		s.life.after(tick, func() { s.endSync(ticket) })
	} else if s.survives(s.replica.Sync()) {
		s.syncing = false
		s.syncs++
		if s.w.narrator != nil {
			s.w.narrator.synced(s)
		}
		s.participant.Synced(ticket)
		s.work()
	}
}

func (s *slave) send(f tpc.Frame) {
	c := s.conn
	if c == nil {
		return
	}
	for _, m := range f.Messages {
		switch m := m.(type) {
		case *tpc.Report:
			s.onReportSent()
		case *tpc.Vote:
			s.onVoteSent(m)
		}
	}
	s.w.transmit(&c.up, &c.master.process, s.garble(f), func(f tpc.Frame) { c.master.onFrame(c, f) })
}

func (s *slave) onReportSent() {
	if s.failsAfterReport {
		s.failsAfterReport = false
		s.life.after(tick/4, func() { s.stop(s.disk.Kill, takeover) })
	}
}

func (s *slave) onVoteSent(vote *tpc.Vote) {
	if slices.ContainsFunc(vote.Noes, func(no tpc.No) bool { return no.Code == kv.Full }) {
		s.fullVotes++
	}
	if vote.Refused != kv.OK {
		s.w.temptMaster()
	}
	for _, d := range vote.Digests {
		s.copying &^= only(d.Partition)
	}
}

// pulse is all that a slave does by the clock.
func (s *slave) pulse() {
	if s.conn != nil && s.w.now-s.heard > silence {
		s.onClosed(s.conn)
	}
	if s.broken != nil {
		return
	}
	usage := s.replica.Usage()
	usage.Intake = s.intake
	s.send(tpc.Frame{Messages: []tpc.Message{&tpc.Pulse{Progress: s.syncs, Usage: usage}}})
	if s.hung {
		return
	}
	for range s.w.rng.IntN(6) {
		if _, err := s.replica.Storage().Step(); !s.survives(err) {
			return
		}
	}
	step, err := s.replica.Storage().Scrub(s.scrubbed)
	s.scrubbed = step.Next
	if !s.survives(err) {
		return
	}
	if _, err := s.participant.Scrub(2 << 10); s.survives(err) {
		s.work()
	}
}
