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

// withoutInvariant lets a mutant get far enough to do its harm.
func withoutInvariant(file, check string) edit { return edit{file, "mustHold(" + check + ")", ""} }

var mutants = []mutant{
	{"no fence", []edit{
		{"participant.go", "case cat.Epoch < old.Epoch:", "case false:"},
		// A master also turns away a slave that has seen a later epoch.
		{"admit.go", "case c.olderThan(h.Catalog), h.Epoch > cat.Epoch || h.Epoch == cat.Epoch && m != nil && !m.fenced:", "case false:"},
	}},
	{"no record of a timeout", []edit{
		{"void.go", "a.decide(b.voidVerdict())", "if b.voted() { a.decide(b.voidVerdict()) }"},
		withoutInvariant("settle.go", "c.checkVerdict(s)"),
	}},
	{"no record of a split vote", []edit{
		{"void.go", "a.decide(b.voidVerdict())", "if !b.voted() { a.decide(b.voidVerdict()) }"},
		withoutInvariant("settle.go", "c.checkVerdict(s)"),
	}},
	{"no eviction of the silent", []edit{
		{"amend.go", "c.queue.needsEviction || len(c.doubts.batches) > 0", "c.queue.needsEviction"},
		{"verdict.go", "silent != 0 && !c.blocksNeededCopy(a, d)", "silent&^c.evictable != 0 && !c.blocksNeededCopy(a, d)"},
		// A slave is also checked against the verdicts when it returns, and owns up to
		// lacking a batch that it is told to commit.
		{"evidence.go", "	if s.Void {\n		return 0", "	if true {\n		return 0"},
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

	// Recovery.
	{"voiding what one slave has silently lost", []edit{
		{"verdict.go", "return holders >= 2 || !", "return holders >= 9 || !"},
	}},
	{"voiding what an unsure slave lacks", []edit{
		{"verdict.go", " && !m.first.gaps.at(d.id).Unsure }", " }"},
	}},
	{"no note of a void batch", []edit{
		{"participant.go", "err = p.noteVoid(o.Batch)", ""},
	}},
	{"a gap that later writes close", []edit{
		{"gap.go", "gaps(p.state.Gaps).with(Gap{", "gaps(nil).with(Gap{"},
	}},
	{"trusting one unsure slave", []edit{
		{"member.go", "(sure > 0 || reported > 1)", "sure+reported > 0"},
	}},
	{"evicting the only holder", []edit{
		{"amend.go", " || c.hangsOnAbsent(a.Catalog, p)", ""},
	}},
	{"ignoring the vote of a slave that was then evicted", []edit{
		{"doubt.go", "if sum, held := digestOf(r.Digests, p); held {", "if sum, held := digestOf(r.Digests, p); held && r.by.up {"},
	}},
	{"logging behind a refused batch", []edit{
		{"vote.go", "	if p.refused != 0 {", "	if false {"},
	}},
	{"telling an evicted slave to commit its own results", []edit{
		{"recover.go", "case s != nil && s.batch == nil && !counts:", "case false:"},
	}},
	{"a doubt that waits for a copy", []edit{
		{"verdict.go", "silent != 0 && !c.blocksNeededCopy(a, d)", "silent != 0"},
	}},
	{"no check of a slave that was silent at the verdict", []edit{
		{"evidence.go", "			c.checkDecided(m, t)\n", ""},
	}},
	{"an unpinned listing that ignores doubts", []edit{
		{"list.go", "r.pin == 0 && len(c.doubts.batches) > 0", "false"},
	}},
	{"a refusal before any slave has the verdict", []edit{
		{"refusal.go", "if s == nil || s.acked ||", "if true || s.acked ||"},
	}},

	// Catch-up, losses and membership.
	{"keeping a backlog that began after a discarded batch", []edit{
		{"recover.go", "b != nil && r.Batch < b.since", "b != nil && false"},
	}},
	{"a marker in place of an intact value", []edit{
		{"copy.go", "p.protectIntact(m.Pieces)", "m.Pieces, error(nil)"},
	}},
	{"a range laid on a marker", []edit{
		{"copy.go", "!m.Staged && pieces[i].landsOnMarker(action)", "false"},
	}},
	{"choosing a copy by its high-water mark", []edit{
		{"loss.go", "cmp.Compare(b.Through, a.Through),", ""},
		{"loss.go", "trueFirst(!a.Mixed, !b.Mixed),", ""},
	}},
	{"erasing the copies that were not chosen", []edit{
		{"participant.go", "p.noteLosses(lost)", ""},
	}},
	{"a loss that undoes a write in a sound partition", []edit{
		{"verdict.go", "	if cat.lostAfter(d.id).Has(p) {", "	if false {"},
	}},
	{"disowning a slave that was replaced", []edit{
		{"admit.go", ` && !cat.wasReplaced(h.Store)`, ""},
	}},
	{"keeping the name from a slave that is back", []edit{
		{"amend.go", "	c.restoreReplaced(a)\n", ""},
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
