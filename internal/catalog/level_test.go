package catalog

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

func raised(cat *tpc.Catalog, level tpc.Level) *tpc.Catalog {
	next := successor(cat)
	next.Level = level
	return next
}

func TestOnlyARaisedLevelChangesTheFormat(t *testing.T) {
	first := Settings{3, 2, 3}.newCatalog("c")
	for want, cat := range map[uint16]*tpc.Catalog{firstFormat: first, levelFormat: raised(first, tpc.NewestLevel)} {
		snapshot, err := (&machine{catalog: cat}).Snapshot()
		must(t, err)
		for _, record := range [][]byte{sealCatalog(kindReplace, cat), snapshot.(state)} {
			if got := binary.BigEndian.Uint16(record[len(magic):]); got != want {
				t.Errorf("at level %d a record has format %d, want %d", cat.Level, got, want)
			}
		}
	}
}

func TestALevelAboveThisProgramsIsRefused(t *testing.T) {
	cfg := config(t.TempDir())
	future := raised(Settings{3, 2, 3}.newCatalog("c"), tpc.NewestLevel+1)
	if err := Install(cfg.Dir, cfg.Address, future); !errors.Is(err, tpc.ErrUnknownLevel) {
		t.Fatal(err)
	}
	wantRefusal(t, cfg, layout.Catalog, "feature level", "use a newer program")
	if _, err := Open(cfg); strings.Contains(err.Error(), "damaged") {
		t.Errorf("it is taken for damage: %v", err)
	}
}

func (l leading) awaitLevelOf(t *testing.T, s *seat, want tpc.ServerLevel) {
	t.Helper()
	want.Name = s.cfg.Address
	eventually(t, "the leader knows the level of "+want.Name, func() bool { return slices.Contains(l.MasterLevels(), want) })
}

func TestTheLeaderKnowsTheLevelsOfMastersThatAreUp(t *testing.T) {
	t.Parallel()
	seats := newSteadySeats(t, 3)
	open(t, seats...)
	l, _, others := elect(t, seats...)
	for _, s := range seats {
		l.awaitLevelOf(t, s, tpc.ServerLevel{Up: true, Newest: tpc.NewestLevel})
	}
	others[0].close(t)
	l.awaitLevelOf(t, others[0], tpc.ServerLevel{})
	others[0].cfg.newestLevel = tpc.FirstLevel
	open(t, others[0])
	l.awaitLevelOf(t, others[0], tpc.ServerLevel{Up: true, Newest: tpc.FirstLevel})
}

// The old master is connected when the level rises, as if it had been rolled
// back while the raise was being written.
func TestAnOldMasterIsCutOffByTheRaise(t *testing.T) {
	t.Parallel()
	seats := newSteadySeats(t, 3)
	open(t, seats...)
	l, leader, others := elect(t, seats...)
	l.awaitVoters(t, seats...)
	old := others[0]
	old.close(t)
	old.cfg.newestLevel = tpc.FirstLevel
	open(t, old)
	l.awaitLevelOf(t, old, tpc.ServerLevel{Up: true, Newest: tpc.FirstLevel})

	cat := raised(l.Catalog, tpc.NewestLevel)
	must(t, l.Replace(t.Context(), cat))
	must(t, l.Replace(t.Context(), successor(cat)))
	l.awaitLevelOf(t, old, tpc.ServerLevel{})
	g := old.group.Load()
	if g.raft.LastIndex() >= l.raft.LastIndex() {
		t.Error("the old master was sent an entry after the raise")
	}

	// A master that restarts knows the level before it has a leader.
	l.End()
	leader.close(t)
	others[1].close(t)
	open(t, leader)
	for _, role := range []wire.Role{wire.RoleRaft, wire.RoleConfirm, wire.RoleMaster, wire.RoleProbe} {
		_, _, err := g.dial(t.Context(), role, leader.group.Load().self())
		if !errors.Is(err, kv.ErrDenied) || !strings.Contains(err.Error(), old.cfg.Address+" knows only up to level 1") {
			t.Errorf("role %d: the old master's call gave %v", role, err)
		}
	}
	if g.raft.State() == raft.Leader {
		t.Error("the old master leads")
	}
}

func TestAnEmptyOldMasterIsNotAdmitted(t *testing.T) {
	t.Parallel()
	seats := newSteadySeats(t, 3)
	open(t, seats...)
	l, _, others := elect(t, seats...)
	must(t, l.Replace(t.Context(), raised(l.Catalog, tpc.NewestLevel)))
	old := others[0]
	wipe(t, old)
	old.cfg.newestLevel = tpc.FirstLevel
	open(t, old)
	if err := l.AddMaster(t.Context(), old.cfg.Address); err == nil || !strings.Contains(err.Error(), "upgrade it") {
		t.Errorf("adding it gave %v", err)
	}
	if id := old.group.Load().identity.Load(); id.Cluster != "" {
		t.Errorf("it has joined: %+v", id)
	}
}
