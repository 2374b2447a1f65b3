// Package sim runs a whole cluster in one goroutine, from a seed: the real
// coordinator, participant, wire encoding and store, on fake disks, a fake
// network and a fake clock. Only Raft is replaced, by what it promises: one
// catalog, which refuses stale epochs and whose writes may fail either way.
//
// A run breaks things at random under load, and tests the invariants after every
// step. It demands progress while some slaves stay down, and health once all are
// back. Then it checks all that the clients were told against a model of its own.
package sim

import (
	"cmp"
	"container/heap"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/storage"
)

// A Summary says what a run did, so that a test can tell that it did something.
type Summary struct {
	Committed int
	Events    map[string]int             // the coordinators', by kind
	Moved     map[storage.Geometry]int64 // bytes that the cleaners moved
	Digest    uint64                     // of every frame and its time: equal for equal seeds
}

func newSummary() Summary {
	return Summary{Events: map[string]int{}, Moved: map[storage.Geometry]int64{}}
}

// Run simulates the cluster that seed describes, and returns the first broken
// promise. If log is not nil, it gets a line for all that happens.
func Run(seed uint64, log io.Writer) (Summary, error) {
	rng := rand.New(rand.NewPCG(seed, 0))
	w := newWorld(rng, randomShape(rng), log)
	w.drawLoad(awkward.New(seed))
	w.drawOldMembers()
	err := w.play(func() {
		w.awaitHealth()
		w.startClients()
		w.startUpkeep()
		w.upgradeWithin(2 * time.Second)
		w.storm(w.between(time.Second, 4*time.Second))
		w.calm()
		w.heal()
		w.awaitNewestLevel()
		w.audit()
	})
	return w.summary, err
}

// A world is one simulated cluster with its clients.
type world struct {
	rng   *rand.Rand
	shape shape
	log   io.Writer

	// A story has a narrator, and nothing in it happens by chance.
	narrator narrator

	now      time.Duration
	agenda   agenda
	sequence uint64

	catalog *tpc.Catalog
	masters []*master // the newest last; the others may not know that they are deposed
	slaves  []*slave

	mastersLost bool // none can be elected

	network
	workload
	upgrade
	ledger
	storming    bool
	daring      daring
	load        load
	aftershocks float64 // the chance of a blackout at each delicate moment

	history history
	summary Summary
}

// A narrator sees what happens, before it has any effect.
type narrator interface {
	// sent may change f, and reports whether it is to travel.
	sent(p *pipe, f *tpc.Frame) bool
	synced(s *slave)
	recorded(old, next *tpc.Catalog)
	noticed(m *master, e tpc.Event)
}

func newWorld(rng *rand.Rand, s shape, log io.Writer) *world {
	s.geometry = cmp.Or(s.geometry, geometries[0].Value)
	w := &world{rng: rng, shape: s, log: log, history: newHistory(), summary: newSummary()}
	w.load, w.stores = plainLoad(s.keys), map[string]*storeFacts{}
	w.catalog = &tpc.Catalog{Cluster: "sim", Partitions: s.partitions, Replicas: s.replicas, MinCopies: s.minCopies, Slaves: s.slaves}
	return w
}

// A violation is a broken promise. It unwinds the run.
type violation struct{ error }

func (w *world) fail(format string, args ...any) {
	panic(violation{fmt.Errorf("at %v: "+format, append([]any{w.now}, args...)...)})
}

func (w *world) must(err error) {
	if err != nil {
		w.fail("%v", err)
	}
}

// play starts the cluster, and runs script on it.
func (w *world) play(script func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case violation:
			err = r.error
		case tpc.BrokenInvariant:
			err = fmt.Errorf("at %v: %w", w.now, r)
		default:
			panic(r)
		}
	}()
	w.logf("%+v", w.shape)
	w.elect()
	for range w.shape.slaves {
		w.addSlave()
	}
	script()
	return nil
}

func (w *world) logf(format string, args ...any) {
	if w.log != nil {
		fmt.Fprintf(w.log, "%10.4f  %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) chance(p float64) bool { return w.narrator == nil && w.rng.Float64() < p }

func (w *world) between(least, most time.Duration) time.Duration {
	if w.narrator != nil {
		return (least + most) / 2
	}
	return least + time.Duration(w.rng.Int64N(int64(most-least)+1))
}

func pick[T any](w *world, choices []T) T { return choices[w.rng.IntN(len(choices))] }

// after has do happen later. What is due at one moment happens in the order in
// which it was planned.
func (w *world) after(delay time.Duration, do func()) {
	w.sequence++
	heap.Push(&w.agenda, &event{w.now + delay, w.sequence, do})
}

// until runs the world until done, for no longer than limit.
func (w *world) until(limit time.Duration, done func() bool) bool {
	for deadline := w.now + limit; !done(); {
		if len(w.agenda) == 0 || w.agenda[0].at > deadline {
			w.now = deadline
			return false
		}
		e := heap.Pop(&w.agenda).(*event)
		w.now = e.at
		e.do()
	}
	return true
}

func (w *world) pass(d time.Duration) { w.until(d, func() bool { return false }) }

type event struct {
	at       time.Duration
	sequence uint64
	do       func()
}

// An agenda is a heap with the next event on top.
type agenda []*event

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(e any)   { *a = append(*a, e.(*event)) }

func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].sequence < a[j].sequence
}

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

// A process is one life of a master or a slave. It can be frozen, and killed.
type process struct {
	w      *world
	dead   bool
	frozen bool
	missed []func()
}

// after is world.after for something that the process does.
func (p *process) after(delay time.Duration, do func()) { p.w.after(delay, func() { p.run(do) }) }

func (p *process) run(do func()) {
	switch {
	case p.dead:
	case p.frozen:
		p.missed = append(p.missed, do)
	default:
		do()
	}
}

// every calls do again and again, for as long as the process lives.
func (p *process) every(period time.Duration, do func()) {
	p.after(period, func() {
		do()
		p.every(period, do)
	})
}

func (p *process) thaw() {
	missed := p.missed
	p.frozen, p.missed = false, nil
	for _, do := range missed {
		p.run(do)
	}
}
