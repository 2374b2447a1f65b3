package storage_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/storage"
)

var (
	scripts  = flag.Int("scripts", 2*awkward.Period, "how many drawn scripts have the power cut at every I/O")
	thorough = flag.Bool("thorough", false, "also cut the recovery of the drawn scripts, and fail each of their I/Os")
)

// These have no bound, because a script expects every write to succeed.
var scriptGeometries = []storage.Geometry{
	{BlockSize: 256, SegmentBlocks: 8, LogFileSize: 4096, DirectBytes: 1200},
	{BlockSize: 512, SegmentBlocks: 32, LogFileSize: 4096, DirectBytes: 5000},
	{BlockSize: 256, SegmentBlocks: 16, LogFileSize: 2048, CheckpointBytes: 1500},
}

// drawScript returns the script of a seed: drawn writes, with write-back,
// checkpoints, cleaning and reopening between them in any order.
func drawScript(t *testing.T, seed uint64) *script {
	p := newScript(scriptGeometries[seed%uint64(len(scriptGeometries))])
	source := newEditSource(seed, limitsOf(t, p.geometry))
	t.Log(source)

	var upkeep awkward.Mix[func()]
	upkeep.Add(4, func() {})
	upkeep.Add(20, p.settle)
	upkeep.Add(4, func() {
		p.add(func(s *storage.Store) error {
			_, err := s.Step()
			return err
		}, p.last())
	})
	upkeep.Add(2, func() { p.add((*storage.Store).Checkpoint, p.last()) })
	upkeep.Add(1, p.reopen)
	upkeep = upkeep.Skewed(source.rand)
	upkeep.Add(60, p.settle) // without write-back, a script would test only the log

	steps := 10
	if source.small { // which is quick to write and to check
		steps = 30
	}
	for i := range steps {
		if i%5 == 1 { // later values copy what the script has written so far
			source.learn(t, p.rehearse(t))
		}
		upkeep.Pick(source.rand)()
		switch n := source.rand.IntN(8); {
		case p.last().prepared != 0 && n < 4:
			p.resolve()
		case p.last().prepared == 0 && n == 0:
			p.prepare(p.drawWrites(source)...)
		default:
			if writes := p.drawWrites(source); len(writes) > 0 {
				p.commit(writes...)
			}
		}
	}
	return p
}

// drawWrites returns up to two writes that can succeed after the script's last step.
func (p *script) drawWrites(source *editSource) (writes []storage.LogWrite) {
	g := p.last().committing(nil)
	for range 1 + source.rand.IntN(2) {
		e := source.edit()
		pending := slices.ContainsFunc(g.promised, func(promised edit) bool {
			held := []string{promised.Name, promised.target()}
			return slices.Contains(held, e.Name) || slices.Contains(held, e.target())
		})
		if pending {
			continue
		}
		if found := g.files.apply(e); found {
			writes = append(writes, e.LogWrite)
		}
	}
	return writes
}

// rehearse runs the script without faults, and returns its disk.
func (p *script) rehearse(t *testing.T) *disk.Fake {
	fsys := disk.NewFake(0)
	_, err := p.run(fsys, func(*storage.Store) {})
	must(t, err)
	return fsys
}

func TestPowerCutAtEveryIOOfDrawnScripts(t *testing.T) {
	sweeps := []sweep{powerCuts}
	if *thorough {
		sweeps = []sweep{powerCutsInRecovery, failures}
	}
	count := uint64(*scripts)
	if testing.Short() {
		count = min(count, 4) // one goroutine has nothing to show the race detector
	}
	for seed := range count {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			p := drawScript(t, seed)
			total := p.rehearse(t).IOs()
			for _, w := range sweeps {
				w.atEveryIO(t, p, total)
			}
		})
	}
}
