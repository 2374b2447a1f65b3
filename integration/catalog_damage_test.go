package integration

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/internal/layout"
)

func TestAMasterWhoseCatalogIsDamagedSaysWhatToDo(t *testing.T) {
	t.Parallel()
	metaPages := int64(2 * os.Getpagesize())
	for name, damage := range map[string]func(*os.File) error{
		// The master has the file mapped, so it meets the same fault as on a bad sector.
		"unreadable": func(file *os.File) error { return file.Truncate(metaPages) },
		"zeroed": func(file *os.File) error {
			_, err := file.WriteAt(make([]byte, 1<<20), metaPages)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, nil, 1)
			f.form(f.masters, 3)
			f.write(10)
			m := f.masters[0]
			path := filepath.Join(m.Dir, layout.Catalog)
			m.MayEnd()
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			must(t, err)
			must(t, damage(file))
			must(t, file.Close())

			f.addSlave().Start() // which takes a write to the catalog
			state, log := m.Wait(), m.Logged()
			if state.ExitCode() != 3 || !strings.Contains(log, path+" is damaged") || strings.Contains(log, "goroutine ") {
				t.Fatalf("the running master ended with %v", state)
			}
			if run(t, "master", m.Args...).Exits(3, path+" is damaged", "'master rebuild'").Mentions("goroutine ") {
				t.Error("the next start prints a stack trace")
			}

			must(t, os.Rename(m.Dir, m.Dir+".damaged"))
			m.RunInstead("rebuild", "--data", m.Dir, "--listen", m.address)
			m.Start()
			f.heals()
		})
	}
}

// flipBitsIn changes a bit in each copy of text in a master's catalog file, in place.
func flipBitsIn(m *server, text string) {
	m.t.Helper()
	path := filepath.Join(m.Dir, layout.Catalog)
	data, err := os.ReadFile(path)
	must(m.t, err)
	if !bytes.Contains(data, []byte(text)) {
		m.t.Fatalf("%s does not hold %q", path, text)
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(m.t, err)
	defer file.Close()
	for at := range data {
		if bytes.HasPrefix(data[at:], []byte(text)) {
			_, err := file.WriteAt([]byte{text[0] ^ 1}, int64(at))
			must(m.t, err)
		}
	}
}

func TestDamageInTheLeadersLogDoesNotSpread(t *testing.T) {
	t.Parallel()
	f := newFleet(t, nil, 3)
	f.form(f.masters, 1, "--replicas", "1")
	f.awaitMasters(f.masters...)
	f.write(10)
	leader := f.leader()
	behind, sound := except(f.masters, leader)[0], except(f.masters, leader)[1]
	behind.Kill()

	// The name of this slave is only in entries that the stopped master lacks.
	late := newServer(t, "latecomer", "slave", "--name", "latecomer", "--masters", f.address)
	late.Start()
	f.awaitSlave(late, "to be in sync", isInSync)
	flipBitsIn(leader, late.Name)
	behind.Start()
	leader.AwaitLog(`msg="set the damaged catalog aside"`)
	leader.AwaitLog(`msg=joined`)
	f.awaitMasters(f.masters...)

	// All three are started, because a follower may not yet have the entry that gave
	// the new member its vote, and without that entry it would not elect that member.
	t.Log("every master starts again")
	each(f.masters, (*server).Kill)
	each(f.masters, (*server).Start)
	f.awaitMasters(f.masters...)
	f.write(10)
	f.heals()
	for _, m := range []*server{behind, sound} {
		if _, err := os.Stat(filepath.Join(m.Dir, layout.Damaged)); err == nil {
			t.Errorf("%s has set its catalog aside too", m.Name)
		}
	}
}

func TestADamagedMasterKeepsItsFileUntilAMajorityIsSound(t *testing.T) {
	t.Parallel()
	f := newFleet(t, nil, 3)
	f.form(f.masters, 1, "--replicas", "1")
	f.awaitMasters(f.masters...)
	f.write(10)
	cluster := f.status().Cluster
	each(f.masters, (*server).Kill)
	m := f.masters[0]
	flipBitsIn(m, cluster)
	damaged, err := os.ReadFile(filepath.Join(m.Dir, layout.Catalog))
	must(t, err)
	wantDamagedFileAt := func(path ...string) {
		t.Helper()
		if found, err := os.ReadFile(filepath.Join(path...)); err != nil || !bytes.Equal(found, damaged) {
			t.Fatalf("%s is not the damaged file: %v", filepath.Join(path...), err)
		}
	}

	f.masters[1].Start()
	f.masters[1].AwaitLog("msg=listening")
	m.Start()
	m.AwaitLog(`only 1 of the 3 masters .*'master rebuild'`)
	f.through(m).kvctl("status", "--timeout", "500ms").Exits(3, layout.Catalog+" is damaged", "'master rebuild'")
	wantDamagedFileAt(m.Dir, layout.Catalog)

	f.masters[2].Start()
	m.AwaitLog("msg=joined cluster=" + cluster)
	f.awaitMasters(f.masters...)
	wantDamagedFileAt(m.Dir, layout.Damaged, layout.Catalog+".1")
	f.heals()
}
