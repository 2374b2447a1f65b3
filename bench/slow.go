package main

import (
	"cmp"
	"context"
	"errors"
	"log"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const (
	slowReaders = 8 // beside the row's clients, which write

	// A cluster has recovered once it does recoveredShare of its healthy writes
	// within one throttlePeriod. That is due by recoveryTarget.
	recoveredShare = 0.8
	recoveryTarget = 2 * time.Second

	sampleInterval = 20 * time.Millisecond
	slowWarmUp     = time.Second
)

// A spell is what one cluster showed while one of its replicas was slow.
type spell struct {
	Healthy float64 // writes a second, before it
	Slowed  float64 // writes a second, from recoveryTarget on

	// Recovery is the seconds until it had recovered, or all of the spell if it never did.
	Recovery float64

	WriteP99, ReadP99  float64 // over all of the spell
	Evictions, Rejoins int
}

// A mixedTurn is one timed stretch of writes and reads.
type mixedTurn struct {
	progress           []progress
	writeP99, readP99  float64
	evictions, rejoins int
}

// progress is how many writes had been acknowledged by some time into a turn.
type progress struct {
	at     time.Duration
	writes int64
}

func rateBetween(a, b progress) float64 { return float64(b.writes-a.writes) / (b.at - a.at).Seconds() }

// rateFrom returns the writes a second from start to the turn's end.
func (t mixedTurn) rateFrom(start time.Duration) float64 {
	i := slices.IndexFunc(t.progress, func(p progress) bool { return p.at >= start })
	return rateBetween(t.progress[i], t.progress[len(t.progress)-1])
}

// timeToReach returns the end of the first throttlePeriod with this rate of
// writes, or else the turn's end.
func (t mixedTurn) timeToReach(rate float64) time.Duration {
	for i, start := range t.progress {
		later := t.progress[i:]
		end := slices.IndexFunc(later, func(p progress) bool { return p.at >= start.at+throttlePeriod })
		if end >= 0 && rateBetween(start, later[end]) >= rate {
			return later[end].at
		}
	}
	return t.progress[len(t.progress)-1].at
}

// compareSpells gives each system a new cluster in each round, since tpckv
// remembers a slave that has been slow.
func (l *lab) compareSpells(ctx context.Context, r row) ([]side, error) {
	if r.duration < 2*recoveryTarget {
		return nil, errors.New("this suite needs a -duration of at least " + (2 * recoveryTarget).String())
	}
	round := func(ctx context.Context, s *side) error {
		if s.System == etcd {
			s.Stores = cmp.Or(l.opts.etcdConnections, 1)
		}
		c, err := l.startCluster(ctx, s.System.product(), r)
		if err != nil {
			return err
		}
		defer c.close()
		measured, err := l.measureSpell(ctx, c, r, s)
		if err != nil {
			return errors.Join(err, c.failure())
		}
		log.Printf("  %-8s %9s/s, then %s/s; recovered in %s s", s.System, count(measured.Healthy), count(measured.Slowed), figure(measured.Recovery))
		s.Spells = append(s.Spells, measured)
		return nil
	}
	return alternate(ctx, r.systems, slices.Repeat([]phase{round}, r.rounds))
}

// measureSpell times a healthy cluster, and then the same with one slow replica.
func (l *lab) measureSpell(ctx context.Context, c *cluster, r row, s *side) (spell, error) {
	if _, err := c.bulkLoad(ctx, r, s.System); err != nil {
		return spell{}, err
	}
	healthy, err := c.mixedTurn(ctx, r, s, r.duration/2, noSlowness)
	if err != nil {
		return spell{}, err
	}
	leader, err := c.leader(ctx)
	if err != nil {
		return spell{}, err
	}
	victim := c.holders()[slices.IndexFunc(c.holders(), func(s *server) bool { return s != leader })]
	slowDown, err := r.slowness(ctx, l, c, victim)
	if err != nil {
		return spell{}, err
	}
	slowed, err := c.mixedTurn(ctx, r, s, r.duration, slowDown)
	if err != nil {
		return spell{}, err
	}
	measured := spell{Healthy: healthy.rateFrom(0), Slowed: slowed.rateFrom(recoveryTarget), WriteP99: slowed.writeP99, ReadP99: slowed.readP99}
	measured.Recovery = slowed.timeToReach(recoveredShare * measured.Healthy).Seconds()
	measured.Evictions, measured.Rejoins = slowed.evictions, slowed.rejoins

	// This waits for an evicted slave to return, and so fails if it does not.
	return measured, c.use(ctx, s.System, func(s store) error { return r.workload.verify(ctx, s, c.data, verifiedBlocks) })
}

// mixedTurn loads the cluster with writers and readers, and times them for d
// from the moment at which it calls slowDown.
func (c *cluster) mixedTurn(ctx context.Context, r row, s *side, d time.Duration, slowDown slowDown) (t mixedTurn, err error) {
	if err := c.settle(ctx); err != nil {
		return t, err
	}
	leader, err := c.leader(ctx)
	if err != nil {
		return t, err
	}
	var stores []store
	for range s.Stores {
		st, err := s.System.dial(leader, r.clients)
		if err != nil {
			return t, err
		}
		defer st.close()
		stores = append(stores, st)
	}
	var written atomic.Int64
	writeRow, readRow := splitKeys(r, &written)
	writers, readers := startLoad(ctx, writeRow, stores, c.data), startLoad(ctx, readRow, stores, c.data)
	_ = sleep(ctx, slowWarmUp) // stop reports it

	evictions, rejoins := c.membershipChanges()
	speedUp := slowDown()
	writers.phase.Store(timing)
	readers.phase.Store(timing)
	t.progress = sampleProgress(writers.ctx, &written, d)
	readers.phase.Store(draining) // with the writers, whose stop takes time
	writes, writeErr := writers.stop()
	reads, readErr := readers.stop()
	t.evictions, t.rejoins = c.membershipChanges()
	t.evictions, t.rejoins = t.evictions-evictions, t.rejoins-rejoins
	speedUp()

	t.writeP99, t.readP99 = writes.latencies.percentile(99).Seconds(), reads.latencies.percentile(99).Seconds()
	return t, errors.Join(writeErr, readErr)
}

// splitKeys gives the writers the first half of the keys, and the readers the
// second. A value can be checked only if its key is not written during the read.
func splitKeys(r row, written *atomic.Int64) (writers, readers row) {
	half := r.keys / 2
	writers, readers = r, r
	writers.workload.step = func(w *worker, ctx context.Context) error {
		defer written.Add(1) // a failure ends the run
		return w.set(ctx, rand.IntN(half))
	}
	readers.clients = slowReaders
	readers.workload.step = func(w *worker, ctx context.Context) error { return w.get(ctx, half+rand.IntN(half)) }
	return writers, readers
}

func sampleProgress(ctx context.Context, written *atomic.Int64, d time.Duration) []progress {
	start := time.Now()
	samples := []progress{{0, written.Load()}}
	for samples[len(samples)-1].at < d && sleep(ctx, sampleInterval) == nil {
		samples = append(samples, progress{time.Since(start), written.Load()})
	}
	return samples
}

// membershipChanges counts what the masters have logged. etcd has no such events.
func (c *cluster) membershipChanges() (evictions, rejoins int) {
	for _, s := range c.voters {
		text, _ := os.ReadFile(s.logFile()) // start has made it
		evictions += strings.Count(string(text), `msg="slave evicted"`)
		rejoins += strings.Count(string(text), `msg="slave in sync"`)
	}
	return evictions, rejoins
}

func reportSlow(rows []rowResult) []table {
	t := newTable("Medians, with the least and the most. Evictions and rejoins are the most in one round.",
		"Slow replica", "System", "Healthy writes/s", "Back to 0.8, s", "× healthy", "Write p99, ms", "Read p99, ms", "Evictions", "Rejoins", "Targets")
	for r, s := range eachSide(rows) {
		var evictions, rejoins, targets string
		if s.System != etcd {
			evictions, rejoins, targets = count(s.evictions()), count(s.rejoins()), judgeSpells(r, s)
		}
		t.add(r.Name, s.label(), spread(sampleOf(s.Spells, func(x spell) float64 { return x.Healthy }), count),
			spread(s.recovery(), figure), spread(s.keptShare(), figure), spread(s.writeP99(), millis), spread(s.readP99(), millis),
			evictions, rejoins, targets)
	}
	return []table{t}
}

// judgeSpells names the targets that s has missed.
func judgeSpells(r rowResult, s side) string {
	var missed []string
	if s.recovery().median() > recoveryTarget.Seconds() || s.keptShare().median() < recoveredShare {
		missed = append(missed, "throughput")
	}
	peer, compared := r.side(etcd)
	if compared && s.writeP99().median() >= peer.writeP99().median() {
		missed = append(missed, "write p99")
	}
	if compared && s.readP99().median() >= peer.readP99().median() {
		missed = append(missed, "read p99")
	}
	if s.evictions() > 1 || s.rejoins() > 0 {
		missed = append(missed, "flapping")
	}
	if len(missed) == 0 {
		return verdict(true)
	}
	return verdict(false) + ": " + strings.Join(missed, ", ")
}

func (s side) recovery() sample {
	return sampleOf(s.Spells, func(x spell) float64 { return x.Recovery })
}

func (s side) keptShare() sample {
	return sampleOf(s.Spells, func(x spell) float64 { return x.Slowed / x.Healthy })
}

func (s side) writeP99() sample {
	return sampleOf(s.Spells, func(x spell) float64 { return x.WriteP99 })
}

func (s side) readP99() sample { return sampleOf(s.Spells, func(x spell) float64 { return x.ReadP99 }) }

func (s side) evictions() float64 {
	return sampleOf(s.Spells, func(x spell) float64 { return float64(x.Evictions) }).max()
}

func (s side) rejoins() float64 {
	return sampleOf(s.Spells, func(x spell) float64 { return float64(x.Rejoins) }).max()
}
