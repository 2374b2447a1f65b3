package catalog

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/wire"
)

// The other masters lose their disks after the damaged file has been set aside.
func TestAMasterWithAReplacedCatalogFoundsAndJoinsNoOtherCluster(t *testing.T) {
	t.Parallel()
	for _, damaged := range []int{0, 1} { // the first would be the founder
		seats := newSeats(t, 3)
		s := seats[damaged]
		must(t, os.WriteFile(filepath.Join(s.cfg.Dir, layout.Catalog), []byte("damaged"), 0o600))
		_, err := setAside(s.cfg.Dir, identity{ID: randomID(), Rejoins: "former"})
		must(t, err)

		alone := s.cfg
		alone.Peers = nil
		wantRefusal(t, alone, "cluster former", "--peers")

		open(t, seats...)
		for _, each := range seats {
			awaitAbsence(t, each, "cluster former")
			awaitAbsence(t, each, "'master rebuild'")
		}
		g := s.group.Load()
		welcome := g.Greet(wire.Hello{Role: wire.RoleRaft, To: g.self().id, From: &wire.Card{Cluster: "new", Group: "g"}})
		if joined := g.identity.Load().Cluster; welcome.Err == nil || joined != "" {
			t.Errorf("a call from another cluster gave %v, and it has joined %q", welcome.Err, joined)
		}
	}
}

func TestSettingAsideReplacesNothingAndHasALimit(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := filepath.Join(dir, layout.Catalog)
	kept := map[string]string{}
	for range maxSetAside {
		contents := randomID()
		must(t, os.WriteFile(path, []byte(contents), 0o600))
		at, err := setAside(dir, identity{})
		must(t, err)
		kept[at] = contents
	}
	kept[path] = "the last"
	must(t, os.WriteFile(path, []byte(kept[path]), 0o600))
	if _, err := setAside(dir, identity{}); err == nil || !strings.Contains(err.Error(), "replace the disk") {
		t.Errorf("one too many gave %v", err)
	}
	for at, want := range kept {
		if got, err := os.ReadFile(at); string(got) != want || len(kept) != maxSetAside+1 {
			t.Errorf("%s, one of %d, holds %.20q: %v", at, len(kept), got, err)
		}
	}
}

func TestOnlyMastersOfOneGroupMakeAMajority(t *testing.T) {
	member := &wire.Card{Cluster: "c", Group: "g"}
	cards := []*wire.Card{nil, {}, {Rejoins: "c"}, {Cluster: "stray", Group: "s"}, {Cluster: "c", Group: "rebuilt"}, member, member}
	if cluster, size := largestGroup(cards); cluster != "c" || size != 2 {
		t.Errorf("got %d masters of cluster %q", size, cluster)
	}
}
