package catalog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
)

func wantRefusal(t *testing.T, cfg Config, words ...string) {
	t.Helper()
	g, err := Open(cfg)
	if err == nil {
		g.Close()
		t.Fatalf("opened, want a refusal with %q", words)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not say %q", err, word)
		}
	}
}

func TestADirectoryIsPrivateAndHasOneMaster(t *testing.T) {
	cfg := config(filepath.Join(t.TempDir(), "new"))
	g, _ := lead(t, cfg)
	defer g.Close()
	must(t, g.raft.Snapshot().Error())
	must(t, filepath.Walk(cfg.Dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
	wantRefusal(t, cfg, cfg.Dir, "in use")
}

func TestARefusalMakesNothing(t *testing.T) {
	cfg := config(t.TempDir())
	must(t, os.WriteFile(filepath.Join(cfg.Dir, layout.Cells), nil, 0o600))
	wantRefusal(t, cfg, cfg.Dir, "slave's")
	if exists(cfg.Dir) {
		t.Error("there is a catalog in the slave's directory")
	}

	cfg.Dir, cfg.Settings.MinCopies = filepath.Join(cfg.Dir, "new"), 9
	wantRefusal(t, cfg, "--min-copies")
	if _, err := os.Stat(cfg.Dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the directory was made: %v", err)
	}
}

func TestAFirstStartThatWasCutShortIsRepeated(t *testing.T) {
	cfg := config(t.TempDir())
	must(t, os.WriteFile(filepath.Join(cfg.Dir, layout.Catalog+".new"), []byte("half a page"), 0o600))
	g, _ := lead(t, cfg)
	must(t, g.Close())
}

func TestANewerFormatIsRefusedByName(t *testing.T) {
	cfg := config(t.TempDir())
	f, err := openFile(cfg.Dir, cfg.fill)
	must(t, err)
	record := binary.BigEndian.AppendUint16([]byte(magic), newestFormat+1)
	record = append(record, "anything"...)
	record = binary.BigEndian.AppendUint32(record, crc32.Checksum(record, castagnoli))
	must(t, f.db.Set(identityKey, record))
	must(t, f.close())
	wantRefusal(t, cfg, layout.Catalog, "format 3", "format 2")
}

func TestDamageIsNamed(t *testing.T) {
	cfg := config(t.TempDir())
	g, cat := lead(t, cfg)
	must(t, g.Close())
	intact, err := os.ReadFile(filepath.Join(cfg.Dir, layout.Catalog))
	must(t, err)
	metaPages := 2 * os.Getpagesize()

	for name, damaged := range map[string][]byte{
		"a changed entry":  bytes.ReplaceAll(intact, []byte(cat.Cluster), []byte(randomID())),
		"a changed member": bytes.ReplaceAll(intact, []byte("@"+cfg.Address+"\xa2"), []byte("@127.0.0.1:2\xa2")),
		"lost pages":       append(bytes.Clone(intact[:metaPages]), make([]byte, len(intact)-metaPages)...),
		"a cut file":       intact[:metaPages],
		"an empty file":    nil,
		"another file":     bytes.Repeat([]byte("text\n"), 9000),
	} {
		t.Run(name, func(t *testing.T) {
			cfg := config(t.TempDir())
			path := filepath.Join(cfg.Dir, layout.Catalog)
			must(t, os.WriteFile(path, damaged, 0o600))
			wantRefusal(t, cfg, path, "master rebuild")
		})
	}
}

func FuzzMachine(f *testing.F) {
	cat := Settings{3, 2, 3}.newCatalog("c")
	f.Add(byte(kindReplace), encodeCatalog(successor(cat)))
	f.Add(byte(kindRaise), make([]byte, 8))
	f.Add(byte(kindCreate), []byte{})
	f.Fuzz(func(t *testing.T, k byte, body []byte) {
		for _, command := range [][]byte{body, seal(kind(k), body)} {
			m := machine{catalog: cat}
			r := m.Apply(&raft.Log{Data: command}).(result)
			if r.err != nil && m.catalog != cat {
				t.Errorf("a refused command changed the catalog: %v", r.err)
			}
			if !sameHistory(cat, m.catalog) {
				t.Errorf("%+v became %+v", cat, m.catalog)
			}
		}
	})
}

func sameHistory(before, after *tpc.Catalog) bool {
	return after.Cluster == before.Cluster && after.Epoch >= before.Epoch && after.Index >= before.Index
}
