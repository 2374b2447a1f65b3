package catalog

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
)

// smallFile returns a catalog file with a snapshot, entries before and after it,
// and values that span pages. It leaves out the unused space at the file's end.
func smallFile(t *testing.T) []byte {
	cfg := config(t.TempDir())
	g, cat := lead(t, cfg)
	for i := range 24 {
		cat = successor(cat)
		cat.Members[0].Name = strings.Repeat("n", i%4*1500)
		must(t, g.Replace(t.Context(), cat))
		if i == 19 {
			must(t, g.raft.Snapshot().Error())
		}
	}
	must(t, g.Close())
	data, err := os.ReadFile(filepath.Join(cfg.Dir, layout.Catalog))
	must(t, err)
	page := os.Getpagesize()
	return data[:(len(bytes.TrimRight(data, "\x00"))/page+2)*page]
}

// contents is all that a master relies on in its file.
type contents struct {
	identity identity
	catalog  *tpc.Catalog
	raft     map[string]string
	entries  []raft.Log
}

// openCopy opens a file with these bytes, reads all of it, and writes to it.
func openCopy(t *testing.T, dir string, data []byte) (c contents, err error) {
	path := filepath.Join(dir, layout.Catalog)
	must(t, os.RemoveAll(path))
	must(t, os.WriteFile(path, data, 0o600))
	f, err := openFile(dir, nil)
	if err != nil {
		if after, _ := os.ReadFile(path); !bytes.Equal(after, data) {
			t.Errorf("the file was changed, and refused with: %v", err)
		}
		return c, err
	}
	defer f.close()
	c = contents{identity: f.identity, catalog: f.stored, raft: map[string]string{}}
	for _, key := range []string{"CurrentTerm", "LastVoteTerm", "LastVoteCand"} {
		value, err := f.db.Get([]byte(key))
		must(t, err)
		c.raft[key] = string(value)
	}
	first, err := f.db.FirstIndex()
	must(t, err)
	last, err := f.db.LastIndex()
	must(t, err)
	for i := first; i <= last; i++ {
		var entry raft.Log
		must(t, f.db.GetLog(i, &entry))
		c.entries = append(c.entries, entry)
	}
	must(t, f.db.DeleteRange(first, last))
	return c, nil
}

func wantAdvice(t *testing.T, what string, err error, dir string) {
	t.Helper()
	if err == nil {
		t.Errorf("%s: no error", what)
		return
	}
	for _, words := range []string{filepath.Join(dir, layout.Catalog) + " is damaged", "move " + dir + " aside", "--peers", "'master rebuild'"} {
		if !strings.Contains(err.Error(), words) {
			t.Errorf("%s: %q does not say %q", what, err, words)
		}
	}
	if strings.Contains(err.Error(), "\n") {
		t.Errorf("%s: %q has several lines", what, err)
	}
}

func TestALostPageOrEndIsNamedOrHarmless(t *testing.T) {
	t.Parallel()
	intact, dir, page := smallFile(t), t.TempDir(), os.Getpagesize()
	want, err := openCopy(t, dir, intact)
	must(t, err)
	for name, damage := range map[string]func(offset int) []byte{
		"a zeroed page": func(offset int) []byte {
			data := bytes.Clone(intact)
			clear(data[offset : offset+page])
			return data
		},
		"a cut":               func(offset int) []byte { return intact[:offset] },
		"a cut inside a page": func(offset int) []byte { return intact[:offset+50] },
	} {
		refused := 0
		for offset := 0; offset < len(intact); offset += page {
			what := fmt.Sprintf("%s at byte %d", name, offset)
			got, err := openCopy(t, dir, damage(offset))
			if err != nil {
				refused++
				wantAdvice(t, what, err, dir)
			} else if !reflect.DeepEqual(got, want) {
				t.Errorf("%s: the file opens with other contents", what)
			}
		}
		if t.Logf("%s: %d of %d are refused", name, refused, len(intact)/page); refused < 10 {
			t.Errorf("%s: the file is too small to show much", name)
		}
	}
}

// A badSector is a file of which one byte cannot be read.
type badSector struct {
	io.ReaderAt
	at int64
}

func (b badSector) ReadAt(p []byte, offset int64) (int, error) {
	if offset <= b.at && b.at < offset+int64(len(p)) {
		return 0, &fs.PathError{Op: "read", Path: layout.Catalog, Err: syscall.EIO}
	}
	return b.ReaderAt.ReadAt(p, offset)
}

func TestAnUnreadablePageIsNamed(t *testing.T) {
	t.Parallel()
	intact := bytes.NewReader(smallFile(t))
	first, err := readMeta(intact, 0)
	must(t, err)
	for page := range first.pagesInUse {
		err := checkPages(badSector{intact, int64(page*first.pageSize) + pageHeaderSize}, intact.Size())
		if !errors.Is(err, syscall.EIO) {
			t.Fatalf("page %d: %v", page, err)
		}
		wantAdvice(t, fmt.Sprint("page ", page), explain(filepath.Join("m1", layout.Catalog), err), "m1")
	}
}

func TestOtherFailuresAreNotCalledDamage(t *testing.T) {
	for _, err := range []error{syscall.ENOSPC, syscall.EACCES, syscall.EROFS, errNewerFormat, tpc.ErrUnknownLevel} {
		if text := explain(layout.Catalog, fmt.Errorf("open: %w", err)).Error(); strings.Contains(text, "aside") || !strings.Contains(text, layout.Catalog) {
			t.Errorf("%v is explained as %q", err, text)
		}
	}
}
