package slave

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// sideStoreIdleTime is how long a side store stays open after its last use, at
// least. It is closed within twice that time.
const sideStoreIdleTime = 500 * time.Millisecond

// warnOfSideStore tells the operator, once for each directory, that values are there.
func (s *Slave) warnOfSideStore(dir string) {
	_, logged := s.sideStoresLogged.LoadOrStore(dir, true)
	if logged {
		return
	}
	s.cfg.Log.Warn("set values aside before catch-up replaces them", "aside", dir, "next", fmt.Sprintf(
		"when this slave is in sync, 'slave salvage --data %s --output FILE' saves them, and 'kvctl restore FILE' loads them "+
			"into a separate, empty cluster. Delete the directory when you no longer need them", dir))
}

// watchSideStores closes side stores that are not in use, until stop is called. The
// operator can then salvage or delete them while the slave runs.
func watchSideStores(r *replica.Replica) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for ctx.Err() == nil {
			r.CloseIdleSideStores()
			sleep(ctx, sideStoreIdleTime)
		}
	})
	return func() {
		cancel()
		watcher.Wait()
	}
}

// SetAside is refused while the slave lives on its headroom. The copies would use
// up the space that it needs to record an epoch or a delete.
func (r rationedStore) SetAside(label string, names []tpc.Name, budget int64) (done bool, err error) {
	if len(names) > 0 && intakeOf(r.headroom) != tpc.TakesAll {
		return false, errNoIntake
	}
	return r.Store.SetAside(label, names, budget)
}

// SetAsidePrepared is refused for the same reason.
func (r rationedStore) SetAsidePrepared(label string, batch kv.Version, names []tpc.Name, budget int64) (done bool, err error) {
	if len(names) > 0 && intakeOf(r.headroom) != tpc.TakesAll {
		return false, errNoIntake
	}
	return r.Store.SetAsidePrepared(label, batch, names, budget)
}
