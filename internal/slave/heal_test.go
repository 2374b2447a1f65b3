package slave

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/storage"
)

const control = dir + "/log/control"

// flipControl flips a bit in both copies of the log's control state, which no
// store opens without.
func flipControl(t *testing.T, fake *disk.Fake) {
	must(t, errors.Join(fake.FlipBit(control, 20, 0), fake.FlipBit(control, 4096+20, 0)))
}

func TestABrokenSlaveWaitsForLeaveToStartAfresh(t *testing.T) {
	t.Parallel()
	fake := disk.NewFake(1)
	slave, master, s := joined(t, fake)
	must(t, slave.Close())
	flipControl(t, fake)

	slave = start(t, fake, longWait, master.address())
	broken := master.session()
	if h := broken.hello; h.Name != "s1" || h.Store != s.hello.Store || h.Cluster != "c1" || !strings.Contains(h.Broken, control) {
		t.Fatalf("the slave says %+v", h)
	}
	flipControl(t, fake)
	broken.refuse(tpc.Refusal{Reason: "mend it"})
	if h := master.session().hello; h.Broken != "" || h.Store != s.hello.Store {
		t.Errorf("once mended, the slave says %+v", h)
	}
	slave.wantLogged(t, "cannot open the store", 1)
	slave.wantLogged(t, "mend it", 1)
}

// wantReset answers a broken slave with Reset, and wants it back empty.
func wantReset(t *testing.T, master *mockMaster, broken *mockSession, oldStore string) {
	t.Helper()
	if broken.hello.Broken == "" {
		t.Fatalf("the slave says %+v", broken.hello)
	}
	broken.refuse(tpc.Refusal{Reason: "start afresh", Reset: true})
	s := master.session()
	if h := s.hello; h.Name != "s1" || h.Store == oldStore || h.Cluster != "" || h.Broken != "" {
		t.Fatalf("after the reset, the slave says %+v", h)
	}
	if report := s.fence(); report.LastID != 0 || report.Holds != 0 {
		t.Errorf("after the reset, the slave reports %+v", report)
	}
	s.commit(request(9, set("k", "new")))
}

func TestABrokenSlaveComesBackEmpty(t *testing.T) {
	flip := func(path string, offset int64) func(*disk.Fake) {
		return func(fake *disk.Fake) { must(t, fake.FlipBit(path, offset, 0)) }
	}
	loseLog := func(fake *disk.Fake) {
		names, err := fake.List(dir + "/log")
		must(t, err)
		for _, name := range names {
			must(t, fake.Remove(dir+"/log/"+name))
		}
		must(t, fake.Remove(dir+"/log"))
	}
	for name, harms := range map[string][]func(*disk.Fake){
		"a damaged log":           {func(fake *disk.Fake) { flipControl(t, fake) }},
		"a lost log":              {loseLog},
		"a damaged identity, too": {loseLog, flip(dir+"/identity", 9)},
	} {
		t.Run(name, func(t *testing.T) {
			fake := disk.NewFake(1)
			slave, master, s := joined(t, fake)
			s.commit(request(1, set("k", "v")))
			must(t, slave.Close())
			for _, harm := range harms {
				harm(fake)
			}
			start(t, fake, longWait, master.address())
			wantReset(t, master, master.session(), s.hello.Store)
			if kept, err := replica.HasStore(fake, dir+"/"+replica.AsideDir); !kept {
				t.Errorf("the old files are gone: %v", err)
			}
		})
	}
}

func TestAStoreThatKeepsFailingWithDamage(t *testing.T) {
	// fail makes the store fail so many times, and returns the session after that.
	fail := func(t *testing.T, times int, inSync ...tpc.SlaveID) (master *mockMaster, s *mockSession, store string) {
		fake, cat := disk.NewFake(1), *testCatalog
		cat.Members, cat.InSync = append(cat.Members, tpc.Member{ID: 2, Name: "s2"}), [][]tpc.SlaveID{inSync}
		var armed atomic.Bool
		fake.SetHook(func(op disk.Op) error {
			if op.Kind == disk.OpSync && armed.Swap(false) {
				return storage.ErrDamaged
			}
			return nil
		})
		master = listen(t)
		start(t, fake, longWait, master.address())
		s = master.session()
		store = s.hello.Store
		for n := range times {
			s.send(&tpc.Fence{Slave: 1, Catalog: &cat})
			expect[*tpc.Report](s)
			armed.Store(true)
			s.send(request(uint64(n+1), set(strings.Repeat("k", n+1), "v")))
			s = master.session()
		}
		return master, s, store
	}
	t.Run("is given up", func(t *testing.T) {
		master, s, store := fail(t, maxStrikes, 1, 2)
		wantReset(t, master, s, store)
	})
	t.Run("is kept if it is the last copy", func(t *testing.T) {
		if _, s, store := fail(t, maxStrikes+1, 1); s.hello.Broken != "" || s.hello.Store != store {
			t.Errorf("the slave says %+v", s.hello)
		}
	})
}

func TestTheScrubFindsDamageThatNobodyReads(t *testing.T) {
	t.Parallel()
	fake, value := disk.NewFake(1), strings.Repeat("precious ", 500)
	slave, master, s := joined(t, fake)
	s.commit(request(1, set("k", value)))
	must(t, slave.Close())
	file, err := fake.Open(dir+"/cells.img", disk.ReadOnly)
	must(t, err)
	cells, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
	must(t, err)
	must(t, fake.FlipBit(dir+"/cells.img", int64(bytes.Index(cells, []byte(value[:90]))), 0))

	// The first pass waits for the slave to be in sync, and not for the pause.
	startWith(t, Config{Masters: []string{master.address()}, Patience: longWait, ScrubPause: time.Hour, Storage: options(fake)})
	s = master.session()
	evicted := *testCatalog
	evicted.Members, evicted.InSync = append(evicted.Members, tpc.Member{ID: 2, Name: "s2"}), [][]tpc.SlaveID{{2}}
	s.send(&tpc.Fence{Slave: 1, Catalog: &evicted})
	expect[*tpc.Report](s)
	for range 4 {
		expect[*tpc.Pulse](s)
	}
	s.send(&tpc.Placement{Catalog: testCatalog})
	if damage := expect[*tpc.Damage](s); damage.Name.Key() != "k" {
		t.Errorf("the slave reports %+v", damage)
	}
}
