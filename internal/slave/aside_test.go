package slave

import (
	"errors"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
)

func TestTheLogWarnsOnceOfEachSideStore(t *testing.T) {
	s := start(t, disk.NewFake(1), longWait, mute(t).Addr().String())
	must(t, s.Close())
	r, err := replica.Open(dir, s.options())
	must(t, err)
	defer r.Close()
	batch, err := r.Begin(1)
	must(t, err)
	action := batch.Begin(1)
	must(t, errors.Join(action.Put("a", nil), action.Put("b", nil), action.Mark(), batch.Commit()))

	for _, label := range []string{"damaged", "loss-1"} {
		for _, name := range []tpc.Name{"a", "b"} {
			_, err := r.SetAside(label, []tpc.Name{name}, 1)
			must(t, err)
		}
		s.wantLogged(t, "slave salvage --data /data/aside/"+label+" --output FILE", 1)
	}
}
