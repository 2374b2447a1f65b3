package tpc

import (
	"testing"

	"github.com/tpckv/tpckv/kv"
)

// A slave votes once in each epoch, and is never assured.
func TestMergedGapsCoverAllThatWasSkippedAndAccuseNobody(t *testing.T) {
	const epochs = 3 * maxGaps
	var all gaps
	for epoch := uint64(1); epoch <= epochs; epoch++ {
		all = all.with(Gap{After: kv.MakeVersion(epoch, 1), Before: kv.MakeVersion(epoch+1, 0), Partitions: 1, Unsure: epoch == 2})
	}
	if len(all) != maxGaps {
		t.Fatalf("there are %d gaps, want %d", len(all), maxGaps)
	}
	told := testimony{inSync: 1, unbroken: 1, gaps: all}
	for epoch := uint64(1); epoch <= epochs; epoch++ {
		if voted := kv.MakeVersion(epoch, 1); told.missed(voted) != 0 {
			t.Errorf("the slave is said to lack %d, on which it voted", voted)
		}
		if skipped := kv.MakeVersion(epoch, 2); told.passed(skipped, 0) {
			t.Errorf("the slave is said to have forgotten %d, which it never had", skipped)
		}
	}
	if !all.at(kv.MakeVersion(2, 2)).Unsure {
		t.Error("the slave is no longer unsure of where it cut its log")
	}
}
