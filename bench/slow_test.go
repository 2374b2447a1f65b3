package main

import (
	"strings"
	"testing"
	"time"
)

func TestRecoveryEndsWithTheFirstPeriodAtTheRate(t *testing.T) {
	// No write for half a second, and then a thousand a second.
	var turn mixedTurn
	for at := time.Duration(0); at <= 3*time.Second; at += 100 * time.Millisecond {
		turn.progress = append(turn.progress, progress{at, max(0, at.Milliseconds()-500)})
	}
	if got := turn.timeToReach(800); got != 700*time.Millisecond {
		t.Errorf("it recovers after %v, want 700ms", got)
	}
	if got := turn.timeToReach(2000); got != 3*time.Second {
		t.Errorf("a rate that is never reached takes %v, want all of the turn", got)
	}
	if got := turn.rateFrom(recoveryTarget); got != 1000 {
		t.Errorf("the rate after recovery is %v, want 1000", got)
	}
}

func TestTheReportNamesTheTargetsThatASpellMisses(t *testing.T) {
	peer := side{System: etcd, Spells: []spell{{Healthy: 10, Slowed: 10, WriteP99: 0.02, ReadP99: 0.01}}}
	for want, measured := range map[string]spell{
		"| met ": {Healthy: 10, Slowed: 9, Recovery: 1, WriteP99: 0.01, ReadP99: 0.005, Evictions: 1},
		"**missed**: throughput, read p99, flapping": {Healthy: 10, Slowed: 7, Recovery: 1, WriteP99: 0.01, ReadP99: 0.2, Evictions: 2},
	} {
		row := rowResult{Suite: slowSuite, Sides: []side{peer, {System: viaGo, Spells: []spell{measured}}}}
		if got := report(results{Rows: []rowResult{row}}); !strings.Contains(got, want) {
			t.Errorf("the report lacks %q:\n%s", want, got)
		}
	}
}
