package sim

import (
	"cmp"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var mutantSeeds = flag.Uint64("mutants", 0, "build each mutant, and give the simulator this many seeds to catch it")

// A mutant is a package without one of its safeguards. Where another would
// hide the omission, that one goes too.
type mutant struct {
	name  string
	edits []edit
}

// An edit replaces text that occurs once in the files that match a pattern. The
// pattern is relative to package tpc.
type edit struct{ file, old, new string }

var mutants = []mutant{
	{"no fence", []edit{
		{"participant.go", "case cat.Epoch < old.Epoch:", "case false:"},
		// A master also turns away a slave that has seen a later epoch.
		{"admit.go", "case c.olderThan(h.Catalog), h.Epoch > cat.Epoch || h.Epoch == cat.Epoch && m != nil && !m.fenced:", "case false:"},
	}},
	{"no record of a timeout", []edit{
		{"void.go", "a.decide(b.voidVerdict())", "if b.voted() { a.decide(b.voidVerdict()) }"},
	}},
	{"no record of a split vote", []edit{
		{"void.go", "a.decide(b.voidVerdict())", "if !b.voted() { a.decide(b.voidVerdict()) }"},
	}},
	{"no eviction of the silent", []edit{
		{"amend.go", "c.queue.needsEviction || len(c.doubts.batches) > 0", "c.queue.needsEviction"},
		{"doubt.go", "if !allReported(c.replicas(a.Catalog, p)) {", "if !allReported(c.replicas(a.Catalog, p)) && !c.evictable.Has(p) {"},
		{"doubt.go", "!holds(m) && !d.mayBeLostBy(m, p)", "!holds(m) && m.first != nil && !d.mayBeLostBy(m, p)"},
		{"doubt.go", "	passed := ", "	replicas = slices.DeleteFunc(replicas, func(m *member) bool { return m.first == nil })\n	passed := "},
		// A slave also owns up to lacking a batch that it is told to commit.
		{"settle.go", "case ack.Missing:", "case false:"},
	}},
	{"forgetting before all ACKs", []edit{
		{"settle.go", "	for _, t := range s.traced {\n		if s.batch", "	m.link.send(&Forget{Batch: s.Batch}, 0)\n	for _, t := range s.traced {\n		if s.batch"},
	}},
	{"joining without verdicts", []edit{
		{"transfer.go", "a.decide(s.Verdict)", ""},
	}},
	{"a vote before its sync", []edit{
		{"vote.go", "p.syncThenSend(v.vote,", "p.syncWanted = true; p.push(v.vote,"},
	}},
	{"a read without confirmed leadership", []edit{
		{"read.go", "q.arrived = append(q.arrived, r)", "q.ready = append(q.ready, r)"},
	}},
	{"a raise that ignores old slaves", []edit{
		{"upgrade.go", "slices.Concat(c.masters, c.slaveLevels(a.Catalog))", "c.masters"},
	}},
	{"a raise that ignores members that are down", []edit{
		{"level.go", "if !s.Up {\n\t\treturn FirstLevel", "if !s.Up {\n\t\treturn NewestLevel"},
	}},
	{"no cutoff", []edit{
		{"catalog.go", "return batch.Epoch() < x.Epoch && !slices.Contains(x.Spared, batch)", "return false"},
	}},
}

// sources returns the files that m changes, by their absolute paths.
func (m mutant) sources(t *testing.T) map[string]string {
	files := map[string]string{}
	for _, e := range m.edits {
		pattern, err := filepath.Abs(filepath.Join("..", "tpc", e.file))
		check(t, err)
		paths, err := filepath.Glob(pattern)
		check(t, err)
		found := 0
		for _, path := range paths {
			original, err := os.ReadFile(path)
			check(t, err)
			source := cmp.Or(files[path], string(original))
			if n := strings.Count(source, e.old); n > 0 {
				found += n
				files[path] = strings.Replace(source, e.old, e.new, 1)
			}
		}
		if found != 1 {
			t.Fatalf("%s: %s has %q %d times, and should have it once", m.name, e.file, e.old, found)
		}
	}
	return files
}

// overlay writes what go build needs to use m's files in place of the real ones.
func (m mutant) overlay(t *testing.T) string {
	dir, replace := t.TempDir(), map[string]string{}
	for path, source := range m.sources(t) {
		replace[path] = filepath.Join(dir, filepath.Base(path))
		check(t, os.WriteFile(replace[path], []byte(source), 0o600))
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	check(t, err)
	path := filepath.Join(dir, "overlay.json")
	check(t, os.WriteFile(path, text, 0o600))
	return path
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEveryMutantFitsTheSource(t *testing.T) {
	for _, m := range mutants {
		m.sources(t)
	}
	deadCellMutant.sources(t)
}

// A panic is not a catch: it shows a clumsy mutant, and not a check at work.
var brokenPromise = regexp.MustCompile(`seed (\d+): (.{1,160})`)

func TestMutantsAreCaught(t *testing.T) {
	if *mutantSeeds == 0 {
		t.Skip("each mutant takes a build: ask for them with -mutants 1000")
	}
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			out, _ := exec.Command("go", "test", "-overlay", m.overlay(t), "-vet=off", "-count=1", "-timeout=0",
				"-run", "^TestSeeds$", ".", "-seeds", strconv.FormatUint(*mutantSeeds, 10)).CombinedOutput()
			catches := brokenPromise.FindAllStringSubmatch(string(out), -1)
			if catches == nil {
				t.Fatalf("not caught:\n%s", out)
			}
			earliest := slices.MinFunc(catches, func(a, b []string) int {
				return cmp.Or(cmp.Compare(len(a[1]), len(b[1])), cmp.Compare(a[1], b[1]))
			})
			t.Logf("caught by seed %s: %s", earliest[1], earliest[2])
		})
	}
}
