package slave

import (
	"errors"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func TestNonsenseEndsOnlyTheSession(t *testing.T) {
	slave, master, s := joined(t, disk.NewFake(1))
	s.commit(request(1, set("k", "v")))
	for _, nonsense := range []func(){
		func() { _, _ = s.conn.Write([]byte("HTTP/1.1 400 Bad Request\r\n\r\n")) },
		func() { s.sent++; s.send(&tpc.Flush{}) },
		func() { s.send(request(1, set("k", "late"))) },
	} {
		nonsense()
		s.expectEnd()
		s = master.session()
		s.fence()
	}
	if got := s.get("k"); got != "v" {
		t.Errorf("the key holds %q", got)
	}
	slave.wantLogged(t, "opened the store", 1)
}

func TestWhatIsPreparedOutlivesAStop(t *testing.T) {
	for _, crash := range []bool{false, true} {
		fake := disk.NewFake(1)
		slave, master, s := joined(t, fake)
		s.send(request(1, set("k", "v")))
		expect[*tpc.Vote](s)
		// The headroom is made in the background, and that would count as the crash's I/O.
		must(t, slave.headroom.Refill())
		if before := fake.IOs(); crash {
			slave.Crash()
			if fake.IOs() != before {
				t.Errorf("a crash did %d I/Os", fake.IOs()-before)
			}
		} else {
			must(t, slave.Close())
		}
		s.expectEnd()

		start(t, fake, longWait, master.address())
		s = master.session()
		if report := s.fence(); len(report.Batches) != 1 || report.Batches[0].Outcome != nil || report.Unsure {
			t.Fatalf("crash=%v: the slave reports %+v", crash, report)
		}
		s.send(&tpc.Outcome{Batch: id(1)})
		if got := s.get("k"); got != "v" {
			t.Errorf("crash=%v: the key holds %q", crash, got)
		}
	}
}

func TestABadConfigIsRefused(t *testing.T) {
	for want, cfg := range map[string]Config{
		"--data":        {},
		"--name":        {Dir: dir, Name: "two words"},
		"localhost:0":   {Dir: dir, Masters: []string{"localhost:0"}},
		"http://master": {Dir: dir, Masters: []string{"localhost", "http://master"}},
	} {
		fake := disk.NewFake(1)
		cfg.Storage.FS = fake
		if _, err := Start(cfg); !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), want) || fake.IOs() > 0 {
			t.Errorf("got %v after %d I/Os, want a refusal that names %s", err, fake.IOs(), want)
		}
	}
}
