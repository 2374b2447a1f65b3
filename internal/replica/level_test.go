package replica

import (
	"errors"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/storage"
)

// upgradeCounter counts a Participant's calls of Upgrade.
type upgradeCounter struct {
	*Replica
	upgrades int
}

func (c *upgradeCounter) Upgrade() error {
	c.upgrades++
	return c.Replica.Upgrade()
}

func participate(t *testing.T, fake *disk.Fake) (*tpc.Participant, *upgradeCounter) {
	t.Helper()
	store := &upgradeCounter{Replica: open(t, options(fake, ""))}
	p, err := tpc.NewParticipant(store.Identity().Identity, store)
	must(t, err)
	return p, store
}

func catalogAt(level tpc.Level) *tpc.Catalog {
	cat := *testCatalog
	cat.Level = level
	return &cat
}

// fenceAt begins a session with a catalog of this level.
func fenceAt(p *tpc.Participant, level tpc.Level) error {
	p.Hello()
	return p.Receive(tpc.Frame{Seq: 1, Messages: []tpc.Message{&tpc.Fence{Slave: 1, Catalog: catalogAt(level)}}})
}

func TestTheStoreIsUpgradedOnlyOnceTheLevelIsDurable(t *testing.T) {
	for seed := range uint64(20) {
		fake, _ := member(t, seed)
		p, store := participate(t, fake)
		must(t, fenceAt(p, 0))
		if store.upgrades != 0 {
			t.Fatal("the store is upgraded at the first level")
		}
		must(t, fenceAt(p, tpc.LevelStoreFormat2))
		must(t, fenceAt(p, tpc.LevelStoreFormat2))
		if store.upgrades != 1 {
			t.Fatalf("the store is upgraded %d times", store.upgrades)
		}

		fake.PowerCut() // the driver has not synced
		if p, store := participate(t, fake); p.Level() != tpc.LevelStoreFormat2 || store.upgrades != 1 {
			t.Fatalf("seed %d: after a power cut the level is %d, and opening upgrades %d times", seed, p.Level(), store.upgrades)
		}
	}
}

func TestASlaveRefusesALowerOrUnknownLevel(t *testing.T) {
	fake, _ := member(t, 1)
	p, _ := participate(t, fake)
	must(t, fenceAt(p, tpc.NewestLevel))
	for level, says := range map[tpc.Level]string{0: "is already at level", tpc.NewestLevel + 1: "use a newer program"} {
		if err := fenceAt(p, level); !errors.Is(err, tpc.ErrSession) || !strings.Contains(err.Error(), says) || p.Level() != tpc.NewestLevel {
			t.Errorf("a catalog of level %d gives %v, and leaves level %d", level, err, p.Level())
		}
	}
}

func TestAStoreOfAnUnknownLevelIsRefusedAndNotCalledDamaged(t *testing.T) {
	fake, _ := member(t, 1)
	r := open(t, options(fake, ""))
	must(t, r.SetState(&tpc.State{Slave: 1, Catalog: catalogAt(tpc.NewestLevel + 1)}))
	must(t, r.Close())
	if _, err := Open(dir, options(fake, "")); !errors.Is(err, tpc.ErrUnknownLevel) || errors.Is(err, storage.ErrDamaged) {
		t.Errorf("opening gives %v", err)
	}
}
