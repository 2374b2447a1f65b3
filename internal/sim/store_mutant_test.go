package sim

import (
	"os/exec"
	"regexp"
	"testing"
)

// deadCellMutant takes a dead cell without data for the live one with the same
// id. Only several empty values in a row show that.
var deadCellMutant = mutant{"a dead cell without data counts as live", []edit{
	{"../../storage/internal/segment/*.go", "remaining[e.key] > 0", "false"},
}}

// Each test runs with its default seeds, as it does in go test ./...
func TestStoreMutantIsCaughtByEachRandomTest(t *testing.T) {
	if *mutantSeeds == 0 {
		t.Skip("the mutant takes a build: ask for it with -mutants 1")
	}
	overlay := deadCellMutant.overlay(t)
	for _, c := range []struct {
		pkg, test string
		failure   *regexp.Regexp // which a panic or a failed build does not match
	}{
		{"../../storage", "TestModelThroughCrashes", regexp.MustCompile(`--- FAIL: TestModelThroughCrashes/\d+ .*\n.*`)},
		{"../../storage", "TestPowerCutAtEveryIOOfDrawnScripts", regexp.MustCompile(`(?s)--- FAIL: \w+/\d+ .*(damaged|differs)[^\n]*`)},
		{".", "TestSeeds", brokenPromise},
	} {
		t.Run(c.test, func(t *testing.T) {
			out, err := exec.Command("go", "test", "-overlay", overlay, "-vet=off", "-count=1", "-timeout=0",
				"-run", "^"+c.test+"$", c.pkg).CombinedOutput()
			catch := c.failure.Find(out)
			if err == nil || catch == nil {
				t.Fatalf("not caught:\n%s", out)
			}
			t.Logf("caught:\n%.400s", catch)
		})
	}
}
