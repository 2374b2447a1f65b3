package sim

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	seeds   = flag.Uint64("seeds", 100, "how many seeds to run")
	first   = flag.Uint64("first", 1, "the first seed to run")
	goOn    = flag.Bool("all", false, "go on after a seed has failed")
	replays = flag.Uint64("seed", 0, "run this seed alone, and print all that happens")
)

func TestSeeds(t *testing.T) {
	if *replays != 0 {
		if _, err := Run(*replays, os.Stdout); err != nil {
			t.Fatal(err)
		}
		return
	}
	if testing.Short() {
		*seeds = min(*seeds, 6) // one goroutine has nothing to show the race detector
	}
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // a run has a small heap, and much garbage
	var (
		next    atomic.Uint64
		failed  atomic.Bool
		mu      sync.Mutex
		workers sync.WaitGroup
		total   = newSummary()
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for n := next.Add(1); n <= *seeds && !failed.Load(); n = next.Add(1) {
				summary, ok := runSeed(t, *first+n-1)
				if !ok {
					failed.Store(!*goOn)
				}
				mu.Lock()
				total.Committed += summary.Committed
				for what, count := range summary.Events {
					total.Events[what] += count
				}
				for geometry, moved := range summary.Moved {
					total.Moved[geometry] += moved
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	t.Logf("%d seeds committed %d transactions; events: %v", *seeds, total.Committed, total.Events)
	for _, what := range []string{
		"slave evicted", "slave in sync", "slave lost data", "slave replaced", "slave restored", "slave released", "slave full", "slave slow",
		"batch recovered", "level raised under load", "loss accepted", "choice checked", "value set aside", "rebuilt", "progress demanded",
	} {
		if total.Events[what] == 0 && *seeds >= 100 && !t.Failed() {
			t.Errorf("no run got as far as %q", what)
		}
	}
	if excused := uint64(total.Events["no promise"]); *seeds >= 100 && excused > *seeds/8 {
		t.Errorf("%d runs met a limit of the guarantees, so too few histories are checked", excused)
	}
	for i, g := range geometries {
		t.Logf("geometry %d: the cleaners moved %d bytes", i, total.Moved[g.Value])
		if total.Moved[g.Value] == 0 && *seeds >= 100 && !t.Failed() {
			t.Errorf("no cleaner moved anything in %+v", g.Value)
		}
	}
}

func runSeed(t *testing.T, seed uint64) (summary Summary, ok bool) {
	replay := fmt.Sprintf("replay it with: go test ./internal/sim -run TestSeeds -seed %d", seed)
	defer func() {
		if r := recover(); r != nil {
			t.Errorf("seed %d panics: %v\n%s", seed, r, replay)
		}
	}()
	summary, err := Run(seed, nil)
	if err != nil {
		t.Errorf("seed %d: %v\n%s", seed, err, replay)
	}
	return summary, err == nil
}

func TestASeedReplaysExactly(t *testing.T) {
	for seed := range uint64(4) {
		a, _ := runSeed(t, seed+1)
		if b, _ := runSeed(t, seed+1); a.Digest != b.Digest {
			t.Errorf("seed %d ran in two ways", seed+1)
		}
	}
}
