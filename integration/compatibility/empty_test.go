//go:build linux

package compatibility

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tpckv/tpckv/integration/internal/programs"
	"github.com/tpckv/tpckv/kv"
)

// emptyValues has clusters that the first release wrote and could not read back:
// in each store, a dead cell without data has the same place as a live one.
const emptyValues generation = "testdata/empty-values"

func TestStoresWithDeadCellsWithoutDataOpen(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts six clusters, as the tests of the generations do")
	}
	t.Parallel()
	const thirdWrite kv.Version = 1_000_000_000_003 // of the first epoch
	for _, f := range []struct {
		fixture, key string
		value        []byte
	}{
		{"empty-replaced", "a", nil},
		{"empty-deleted", "b", nil},
		{"empty-restarted", "b", nil},
		{"zeros-replaced", "a", make([]byte, 9)},
		{"zeros-deleted", "b", make([]byte, 9)},
		{"zeros-restarted", "b", make([]byte, 9)},
	} {
		t.Run(f.fixture, func(t *testing.T) {
			c, files := newCluster(t, 2), emptyValues.unpack(t, f.fixture, t.TempDir())
			for _, s := range append([]*programs.Server{c.master}, c.slaves...) {
				must(t, os.Rename(filepath.Join(files, s.Name), s.Dir))
			}
			for _, s := range c.slaves {
				isClean(t, s.Dir, "is clean: 1 file, 1 cell")
			}
			want := contents{nameOf(kv.Keys, f.key): entryOf(kv.Entry{Version: thirdWrite, Value: f.value})}
			c.start().goesOn(want)

			// If the dead cell counted, this write would free the live one of b.
			version := c.commit(kv.Set("a", []byte("new")))
			want[nameOf(kv.Keys, "a")] = entryOf(kv.Entry{Version: version, Value: []byte("new")})
			c.stop()
			same(t, c.start().contents(), want)
		})
	}
}
