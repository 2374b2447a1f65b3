package wal

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/awkward"
)

var seeds = flag.Int("seeds", 2, "workloads to interrupt at every I/O")

// model is what the log's user knows.
type model struct {
	records map[Position][]byte
	head    Position
	durable Position // acknowledged by Sync, or replayed after an Open
	freed   Position // the furthest that Free was asked to go
	cuts    uint64
}

func (m *model) clone() *model {
	c := *m
	c.records = maps.Clone(m.records)
	return &c
}

// work uses every part of the log, until it is done or meets an error.
func (m *model) work(l *Log, fake *disk.Fake, seed uint64, steps int) (err error) {
	rng, source := rand.New(rand.NewPCG(seed, 0)), awkward.New(seed)
	for i := 0; i < steps && err == nil; i++ {
		if i == steps/2 { // from here on, records may hold copies of earlier ones
			if err := source.Learn(fake, dir); err != nil {
				return err
			}
		}
		switch n := rng.IntN(20); {
		case n < 11:
			usual := []int{0, 30, 30, 200, 700, 700, 1500, 5000}[rng.IntN(8)]
			data := source.Value(value(rng.Int(), source.Size(usual, boundaries(l)...)))
			m.records[m.head] = data
			m.head += Overhead + Position(len(data))
			_, _, err = l.Append(data)
		case n < 16:
			if err = l.Sync(m.head); err == nil {
				m.durable = m.head
			}
		case n < 18:
			if _, err = l.Step(); err == nil && i%2 == 0 {
				err = l.Protect()
			}
		case n < 19:
			err = l.Reserve(rng.Int64N(3 * fileSize))
		default:
			m.freed = max(m.freed, m.durable*2/3)
			err = l.Free(m.freed)
		}
	}
	return err
}

const bufferSize = 3000

// boundaries returns the sizes with which the next record is empty, ends with
// its sector, or fills the buffer or a file.
func boundaries(l *Log) []int {
	const sector = 512
	used := int(labelSize + l.Head() - l.active.base + Overhead)
	return []int{0, sector - used%sector, fileSize - used, bufferSize - Overhead, fileSize - labelSize - Overhead}
}

func crashOptions(fake *disk.Fake) Options {
	return Options{FS: fake, FileSize: fileSize, BufferSize: bufferSize}
}

// live is a whole life of a process, which may end early by a fault.
func (m *model) live(fake *disk.Fake, seed uint64, steps int) error {
	l, err := Open(dir, crashOptions(fake))
	if err != nil {
		return err
	}
	m.head, m.durable, m.cuts = l.Head(), l.Head(), l.Cuts()
	if err := m.work(l, fake, seed, steps); err != nil {
		return err
	}
	if err = l.Close(); err == nil {
		m.durable = m.head
	}
	return err
}

// verify opens the log and checks it against the model.
func (m *model) verify(fake *disk.Fake) error {
	l, err := Open(dir, crashOptions(fake))
	if err != nil {
		return err
	}
	if l.Head() < m.durable || l.Head() > m.head || l.Tail() > m.freed || l.Cuts() < m.cuts {
		return fmt.Errorf("log has %d to %d and %d cuts; freed %d, durable %d, head %d, cuts %d",
			l.Tail(), l.Head(), l.Cuts(), m.freed, m.durable, m.head, m.cuts)
	}
	m.head, m.durable, m.cuts = l.Head(), l.Head(), l.Cuts()
	return l.Replay(l.Tail(), func(at, _ Position, data []byte) error {
		if want, ok := m.records[at]; !ok || !bytes.Equal(data, want) {
			return fmt.Errorf("the record at %d was never appended", at)
		}
		return nil
	})
}

// fault is a way to interrupt I/O number n, and what happens before the restart.
type fault struct {
	name    string
	arm     func(fake *disk.Fake, n int)
	restart func(*disk.Fake)
}

var faults = []fault{
	{"power cut", (*disk.Fake).CutPowerAt, (*disk.Fake).PowerCut},
	{"kill", (*disk.Fake).KillAt, (*disk.Fake).Kill},
	{"error", (*disk.Fake).FailAt, (*disk.Fake).Kill},
}

// strike runs a process into the fault at its I/O number n, and reports whether
// it got that far. An error must come of the fault, and no fault may go unreported.
func (f fault) strike(t *testing.T, fake *disk.Fake, n int, process func() error) bool {
	t.Helper()
	n += fake.IOs()
	f.arm(fake, n)
	err := process()
	struck := fake.IOs() > n
	if injected := errors.Is(err, disk.ErrCrashed) || errors.Is(err, disk.ErrInjected); struck != injected || !struck && err != nil {
		t.Fatalf("%s at I/O %d of %d: got error %v", f.name, n, fake.IOs(), err)
	}
	f.restart(fake)
	return struck
}

// survives checks the log, and then that what it showed survives a power cut,
// and that what is written next survives another.
func (m *model) survives(fake *disk.Fake, seed uint64) error {
	if err := m.verify(fake); err != nil {
		return fmt.Errorf("after the restart: %w", err)
	}
	fake.PowerCut()
	fake.CutPowerAt(fake.IOs() + 25 + int(seed%30))
	if err := m.live(fake, seed, 8); err != nil && !errors.Is(err, disk.ErrCrashed) {
		return fmt.Errorf("after the next power cut: %w", err)
	}
	fake.PowerCut()
	if err := m.verify(fake); err != nil {
		return fmt.Errorf("after the last power cut: %w", err)
	}
	_, err := Scan(fake, dir, ignoreRecord)
	return err
}

// everyIO calls then with the disk and model that f leaves at each I/O of a workload.
func everyIO(t *testing.T, f fault, seed uint64, steps int, then func(n int, fake *disk.Fake, m *model)) {
	for n := 0; ; n++ {
		fake, m := disk.NewFake(seed<<32+uint64(n)), &model{records: map[Position][]byte{}}
		if !f.strike(t, fake, n, func() error { return m.live(fake, seed, steps) }) {
			return
		}
		then(n, fake, m)
	}
}

func TestFaultAtEveryIO(t *testing.T) {
	for _, f := range faults {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(*seeds * awkward.Period / 2) {
				steps := 10
				if seed%awkward.Period == 0 { // the time grows with the square of this
					steps = 70
				}
				everyIO(t, f, seed, steps, func(n int, fake *disk.Fake, m *model) {
					if err := m.survives(fake, uint64(n)); err != nil {
						t.Fatalf("seed %d, I/O %d: %v", seed, n, err)
					}
				})
			}
		})
	}
}

func TestFaultAtEveryIOOfRecovery(t *testing.T) {
	skipIfShort(t)
	for _, first := range faults {
		t.Run(first.name, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(*seeds / 2) {
				everyIO(t, first, seed+100, 10, func(n int, fake *disk.Fake, m *model) {
					for _, second := range faults {
						interruptRecovery(t, first, second, fake, m, fmt.Sprintf("seed %d, I/O %d", seed, n))
					}
				})
			}
		})
	}
}

func interruptRecovery(t *testing.T, first, f fault, crashed *disk.Fake, before *model, where string) {
	// However it is interrupted, recovery counts what it would have counted,
	// unless the power takes a torn tail that had never reached the disk.
	stays := first.name == "power cut" || f.name != "power cut"
	calm := before.clone()
	if err := calm.verify(crashed.Clone()); err != nil {
		t.Fatalf("%s: %v", where, err)
	}
	for n := 0; ; n++ {
		fake, m := crashed.Clone(), before.clone()
		if !f.strike(t, fake, n, func() error { _, err := Open(dir, crashOptions(fake)); return err }) {
			return
		}
		err := m.verify(fake)
		if err == nil && stays && m.cuts < calm.cuts {
			err = errors.New("a cut went uncounted")
		}
		if err == nil {
			fake.PowerCut()
			err = m.verify(fake)
		}
		if err != nil {
			t.Fatalf("%s, then %s at I/O %d of recovery: %v", where, f.name, n, err)
		}
	}
}

func TestKillNeverCountsAsCut(t *testing.T) {
	everyIO(t, faults[1], 7, 70, func(n int, fake *disk.Fake, m *model) {
		if err := m.verify(fake); err != nil || m.cuts != 0 {
			t.Fatalf("kill at I/O %d: %d cuts, error %v", n, m.cuts, err)
		}
	})
}

// A log that lives long meets every fault after every other.
func TestLongLifeOfFaults(t *testing.T) {
	for seed := range uint64(*seeds * 5) {
		rng := rand.New(rand.NewPCG(seed, 2))
		fake, m := disk.NewFake(seed), &model{records: map[Position][]byte{}}
		for life := range 60 {
			faults[rng.IntN(len(faults))].strike(t, fake, rng.IntN(100), func() error { return m.live(fake, rng.Uint64(), 20) })
			if err := m.clone().verify(fake.Clone()); err != nil {
				t.Fatalf("seed %d, life %d: %v", seed, life, err)
			}
		}
	}
}

// The checks above would be worth nothing if they passed without syncs.
func TestLyingSyncsAreCaught(t *testing.T) {
	fake, m := disk.NewFake(1), &model{records: map[Position][]byte{}}
	fake.SetLyingSyncs(true)
	check(t, m.live(fake, 1, 70))
	fake.PowerCut()
	if m.verify(fake) == nil {
		t.Fatal("the log lost nothing although nothing was synced")
	}
}
