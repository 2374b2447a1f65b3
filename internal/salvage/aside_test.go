package salvage

import (
	"bytes"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func TestValuesThatWereSetAsideCanBeRestored(t *testing.T) {
	t.Parallel()
	const later = 4e12
	dir, version, large := t.TempDir(), kv.MakeVersion(3, 17), strings.Repeat("large ", 100_000)
	r, err := replica.Open(dir, replica.Options{Name: "s1"})
	must(t, err)
	defer r.Close()
	must(t, r.SetState(&tpc.State{Slave: 1, Catalog: &tpc.Catalog{Cluster: "c1", Epoch: 5, Partitions: 64, Replicas: 1, MinCopies: 1}}))

	batch, err := r.Begin(version)
	must(t, err)
	action := batch.Begin(version)
	var names []tpc.Name
	put := func(p tpc.Partition, space kv.Space, key, value string, expiry int64) {
		name := tpc.NameOf(p, space, key)
		must(t, errors.Join(action.Put(name, []byte(value)), action.SetExpiry(name, expiry)))
		names = append(names, name)
	}
	put(9, kv.Keys, "expired", "gone", 1)
	put(0, kv.Keys, "large", large, 0)
	put(63, kv.Keys, "lease", "held", later)
	put(2, kv.Files, "fs/owner", "me", 0)
	put(4, kv.Keys, "half copied", large, 0)
	must(t, errors.Join(action.Mark(), batch.Commit()))

	if done, err := r.SetAside("loss-1", names[:4], 1<<20); !done || err != nil {
		t.Fatalf("got %v, %v", done, err)
	}
	if done, err := r.SetAside("loss-1", names[4:], 1); done || err != nil {
		t.Fatalf("got %v, %v", done, err)
	}
	r.CloseIdleSideStores()
	r.CloseIdleSideStores()

	o := salvage(t, filepath.Join(dir, layout.Aside, "loss-1")) // while the slave has its own store open
	o.reports(t)
	if !o.NamesAll() || !o.SetAside || o.Cluster != "c1" || o.Version != kv.MakeVersion(5, 0) || !bytes.Contains(o.file, []byte("expired")) {
		t.Errorf("the result is %+v, %q", o.Result, o.Lines())
	}
	_, c := o.restore(t)
	holds(t, c, kv.Range{}, map[string]string{"large": large, "lease": "held"})
	holds(t, c, kv.Range{Space: kv.Files}, map[string]string{"fs/owner": "me"})
	for e, err := range c.List(t.Context(), kv.Range{Prefix: "lease"}) {
		if err != nil || e.Expiry != later {
			t.Errorf("the lease is %+v, %v", e, err)
		}
	}
}
