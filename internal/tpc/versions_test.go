package tpc

import (
	"math"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

func TestWhereAnEpochStarts(t *testing.T) {
	rebuilt, _ := Rebuild([]*Hello{{Catalog: newSuccessor(1, 1).catalog, Epoch: 1}})
	for name, test := range map[string]struct {
		catalog  *Catalog
		random   uint64
		sequence uint64
	}{
		"new":                {&Catalog{Epoch: 1}, 7, 0},
		"below any restore":  {&Catalog{Epoch: RestoreMargin}, 7, 0},
		"the lowest restore": {&Catalog{Epoch: RestoreMargin + 1}, 7, 7},
		"rebuilt":            {rebuilt.Raised(0).next().Raised(0), 7, 7},
		"the latest start":   {&Catalog{Epoch: 2000}, randomStarts - 1, kv.EpochSpan/10 - 1},
		"the largest number": {&Catalog{Epoch: 2000}, math.MaxUint64, 73_709_551_615},
	} {
		c := NewCoordinator(test.catalog, Config{Random: test.random})
		if got, want := c.nextID(), kv.MakeVersion(test.catalog.Epoch, test.sequence+1); got != want || c.spent() {
			t.Errorf("%s: the first id is %d; want %d", name, got, want)
		}
	}
}

func TestAnIDBeforeTheStartOfTheEpochWasNotGivenInIt(t *testing.T) {
	c := NewCoordinator(&Catalog{Epoch: 2000}, Config{Random: 7})
	given := c.nextID()
	for id, want := range map[kv.Version]bool{kv.MakeVersion(1999, 3): true, kv.MakeVersion(2000, 3): false, given - 1: false, given: true, given + 1: false} {
		if got := c.plausibleReport(&Report{LastID: id}); got != want {
			t.Errorf("a report with the last id %d is plausible: %v", id, got)
		}
	}
}

func TestTheWarningOfLargeVersionsComesARestoreAhead(t *testing.T) {
	if warning := LargeVersionsWarning(firstWarnedEpoch - 1); warning != "" {
		t.Error(warning)
	}
	afterRestore := uint64(firstWarnedEpoch-1) + RestoreMargin + 1
	if kv.MakeVersion(afterRestore+1, 0) > 1<<53 || !strings.Contains(LargeVersionsWarning(afterRestore), "will exceed") {
		t.Errorf("a cluster that was not warned is restored to epoch %d", afterRestore)
	}
	if warning := LargeVersionsWarning(kv.Version(1 << 53).Epoch()); !strings.Contains(warning, "versions exceed") {
		t.Errorf("at 2^53 the warning is %q", warning)
	}
}
