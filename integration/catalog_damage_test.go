package integration

import (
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
