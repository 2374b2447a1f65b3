package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
)

// A master drives one coordinator.
type master struct {
	process
	*tpc.Coordinator
	name     string
	recorded *tpc.Catalog
	conns    []*conn
	calls    []*call                 // submitted, in case it dies
	reports  map[string]*heardReport // by store
	lastTick time.Duration
	skew     time.Duration

	flushPlanned bool
	cutOff       bool // from the catalog
}

var dawn = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// elect raises the epoch for a new master. The old ones are not told.
func (w *world) elect() {
	if w.mastersLost {
		return
	}
	w.catalog = w.catalog.Raised(0)
	config := w.shape.config()
	config.Random = w.rng.Uint64()
	m := &master{
		process: process{w: w}, Coordinator: tpc.NewCoordinator(w.catalog, config),
		name: fmt.Sprintf("m%d", w.catalog.Epoch), recorded: w.catalog, lastTick: w.now, reports: map[string]*heardReport{},
	}
	w.masters = append(slices.DeleteFunc(w.masters, func(m *master) bool { return m.dead }), m)
	w.logf("%s leads", m.name)
	m.every(tick, func() {
		m.SetMasters(w.masterLevels())
		m.Tick(w.now - m.lastTick)
		m.lastTick = w.now
		m.flush()
	})
}

func (w *world) leader() *master { return w.masters[len(w.masters)-1] }

// crash ends the process with no word to anyone, but for its sockets closing.
func (m *master) crash() {
	if m.dead {
		return
	}
	m.w.logf("%s is gone", m.name)
	m.dead = true
	for _, c := range m.conns {
		m.w.carry(&c.down, c.life, func() { c.slave.onClosed(c) })
	}
	for _, c := range m.calls {
		c.lose()
	}
	m.w.after(m.w.between(0, silence), func() {
		if m.w.leader() == m {
			m.w.elect()
		}
	})
}

func (m *master) stepDown(why string) {
	m.Stop(why)
	m.flush()
	m.askStopped()
	m.crash()
}

// input gives the coordinator something, and flushes now or a little later, as
// a server does when more is already waiting.
func (m *master) input(do func()) {
	do()
	if !m.w.chance(0.3) {
		m.flush()
	} else if !m.flushPlanned {
		m.flushPlanned = true
		m.after(m.w.between(0, time.Millisecond), m.flush)
	}
}

func (m *master) flush() {
	w := m.w
	m.flushPlanned = false
	out := m.Flush(dawn.Add(w.now + m.skew))
	w.must(m.Check())
	w.commits += len(out.Commits)
	for _, e := range out.Events {
		m.notice(e)
	}
	for _, o := range out.Frames {
		m.send(o)
	}
	if next := out.Catalog; next != nil {
		w.noteLoss(m, next)
		m.askCatalog(func() bool { return w.record(m, next) }, func() {
			if copies(next) > copies(m.recorded) {
				w.tempt()
			}
			m.recorded = next
			m.Recorded()
		})
	}
	if out.Confirm {
		m.askCatalog(func() bool { return w.catalog.Epoch == m.recorded.Epoch }, m.Confirmed)
	}
}

func copies(cat *tpc.Catalog) (n int) {
	for _, set := range cat.InSync {
		n += len(set)
	}
	return n
}

func (m *master) notice(e tpc.Event) {
	w := m.w
	w.summary.Events[e.What]++
	if strings.HasSuffix(e.Detail, "it is full") {
		w.summary.Events["slave full"]++
	}
	if e.What == "slave up" {
		m.noteOpened(e.Slave)
	}
	w.logf("%s: %s %s: %s", m.name, e.What, e.Slave, e.Detail)
	switch {
	case w.narrator != nil:
		w.narrator.noticed(m, e)
	case e.What == "slave lost data" && strings.HasSuffix(e.Detail, "which stands"):
		w.noteLeftBehind(e.Slave)
	case strings.Contains(e.Detail, "lost an outcome"), e.What == "slave lost data":
		w.checkAccusation(e)
	case e.What == "replicas disagree" && w.excused == "" && !w.diverged, strings.Contains(e.Detail, "makes no sense") && !w.nonsense:
		// The master copes with these, but only a quirk should cause them.
		w.fail("%s: %s %s: %s", m.name, e.What, e.Slave, e.Detail)
	}
}

func (m *master) send(o tpc.Outgoing) {
	i := slices.IndexFunc(m.conns, func(c *conn) bool { return c.session == o.Session })
	if i < 0 {
		return
	}
	c := m.conns[i]
	m.w.observe(m, c, o.Frame)
	m.w.transmit(&c.down, c.life, o.Frame, func(f tpc.Frame) { c.slave.onFrame(c, f) })
	if o.Close {
		m.conns = slices.Delete(m.conns, i, i+1)
		m.w.carry(&c.down, c.life, func() { c.slave.onClosed(c) })
	}
}

// askCatalog has ask happen at the catalog, even if the master dies first. The
// master hears of a success or, now and then wrongly, of a failure.
func (m *master) askCatalog(ask func() bool, succeeded func()) {
	w := m.w
	delay := func() time.Duration {
		if w.chance(5 * w.noise) {
			return w.between(0, silence)
		}
		return w.between(0, 2*time.Millisecond)
	}
	if m.cutOff {
		m.after(w.between(silence, 4*silence), func() { m.stepDown("the master lost its quorum") })
		return
	}
	w.after(delay(), func() {
		ok := !w.chance(w.noise/4) && ask() && !w.chance(w.noise/4)
		m.after(delay(), func() {
			if ok {
				m.input(succeeded)
			} else {
				m.stepDown("the master lost its leadership")
			}
		})
	})
}

func (w *world) record(m *master, next *tpc.Catalog) bool {
	if !w.catalog.Accepts(next) {
		return false
	}
	if w.narrator != nil {
		w.narrator.recorded(w.catalog, next)
	}
	w.checkRaise(next)
	w.auditCatalog(m, w.catalog, next)
	w.history.noteCatalog(next)
	w.catalog = next
	w.logf("catalog: in sync %v, verdicts %v", next.InSync, next.Verdicts)
	for _, v := range next.Verdicts {
		w.decided(v.Outcome)
	}
	return true
}

func (m *master) onHello(c *conn, hello *tpc.Hello) {
	m.conns = append(m.conns, c)
	m.input(func() { m.Connect(c.session, hello) })
}

func (m *master) onFrame(c *conn, f tpc.Frame) {
	m.hear(c, f)
	m.input(func() {
		if len(f.Messages) > 2 {
			m.Heard(c.session)
		}
		m.Receive(c.session, f)
	})
}

func (m *master) onClosed(c *conn) {
	m.conns = slices.DeleteFunc(m.conns, func(other *conn) bool { return other == c })
	m.input(func() { m.Disconnect(c.session, "it hung up") })
}
