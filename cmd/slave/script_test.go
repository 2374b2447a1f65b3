package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/cluster"
	"github.com/tpckv/tpckv/internal/scripttest"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"slave": main}) }

func TestScripts(t *testing.T) {
	setup := func(env *testscript.Env) {
		env.Setenv("TPCKV_MASTERS", ",") // none, so that no script reaches the default address
	}
	scripttest.Run(t, setup, scripttest.Commands{
		"flip": scriptFlip, "digest": scriptDigest, "lock": scriptLock, "sparse": scriptSparse,
		// cluster DIR KEY VALUE leaves a stopped cluster, whose slave s1 has the key.
		"cluster": func(ts *testscript.TestScript, _ bool, args []string) {
			patient := tpc.Config{Silence: time.Hour, Stall: time.Hour, SlowAfter: -1}
			c, err := cluster.Start(t.Context(), cluster.Config{Dir: ts.MkAbs(args[0]), Slaves: 1, Protocol: patient})
			ts.Check(err)
			defer func() { ts.Check(c.Close()) }()
			conn, err := client.New(client.Options{Masters: []string{c.Addr()}})
			ts.Check(err)
			defer conn.Close()
			_, err = conn.Set(t.Context(), args[1], []byte(args[2]))
			ts.Check(err)
			_, err = conn.Txn(t.Context(), kv.Txn{Ops: []kv.Op{kv.Set("next", nil)}, Trace: true}) // which waits until the slave has both outcomes
			ts.Check(err)
		},
	})
}

// flip FILE TEXT flips a bit in the first byte of TEXT, and sets $OFFSET to its place.
func scriptFlip(ts *testscript.TestScript, _ bool, args []string) {
	data := []byte(ts.ReadFile(args[0]))
	offset := bytes.Index(data, []byte(args[1]))
	if offset < 0 {
		ts.Fatalf("%s lacks %q", args[0], args[1])
	}
	file, err := os.OpenFile(ts.MkAbs(args[0]), os.O_WRONLY, 0)
	ts.Check(err)
	_, err = file.WriteAt([]byte{data[offset] ^ 1}, int64(offset))
	ts.Check(errors.Join(err, file.Close()))
	ts.Setenv("OFFSET", strconv.Itoa(offset))
}

// digest DIR FILE writes the name and a hash of each file under DIR.
func scriptDigest(ts *testscript.TestScript, _ bool, args []string) {
	var list []byte
	dir := os.DirFS(ts.MkAbs(args[0]))
	ts.Check(fs.WalkDir(dir, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(dir, path)
		list = fmt.Appendf(list, "%s %x\n", path, sha256.Sum256(data))
		return err
	}))
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), list, 0o600))
}

// lock DIR holds a directory until the script ends, as a running slave does.
func scriptLock(ts *testscript.TestScript, _ bool, args []string) {
	lock, err := disk.OS.Lock(ts.MkAbs(args[0]))
	ts.Check(err)
	ts.Defer(func() { ts.Check(lock.Close()) })
}

// sparse DIR makes a store of small segments. Its file "sparse" has a block
// under each kind of pointer, and "dense" fills more than a segment. A copy
// in DIR.killed is from before write-back.
func scriptSparse(ts *testscript.TestScript, _ bool, args []string) {
	s, err := storage.Open(ts.MkAbs(args[0]), storage.Options{Manual: true, Geometry: storage.Geometry{SegmentBlocks: 16}})
	ts.Check(err)
	b, err := s.BeginBatch(1)
	ts.Check(err)
	a := b.Begin(1)
	for _, off := range []int64{0, 1 << 20, 1 << 30} {
		ts.Check(a.WriteAt("sparse", []byte("x"), off))
	}
	ts.Check(errors.Join(a.Put("dense", bytes.Repeat([]byte("x"), 368<<10)), a.Mark(), b.Commit(), s.Sync()))
	ts.Check(errors.Join(os.CopyFS(ts.MkAbs(args[0]+".killed"), os.DirFS(ts.MkAbs(args[0]))), s.Close()))
}

func TestEveryHelpHasAnExample(t *testing.T) {
	for _, command := range newApp().Commands {
		if !strings.Contains(command.Description, "slave "+command.Name+" --") {
			t.Errorf("%s has none", command.Name)
		}
	}
}
