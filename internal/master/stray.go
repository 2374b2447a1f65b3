package master

import (
	"fmt"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// A stray master has lost its disk and was started without --peers, so it has begun
// a cluster of its own. It finds that out when a master of its former cluster calls
// for the member that was at its address. That call is a claim.

const (
	// claimWait is how long a claim may take. The other masters call at once if one
	// of them leads, and otherwise when they stand for election.
	claimWait = 2 * time.Second

	strayCheckInterval = 100 * time.Millisecond
)

const awaitingClaims refusal = "the master is new and has no --peers, but the slave lists several masters; " +
	"it waits a moment, in case another cluster has a master at its address"

// whyStray returns why a client or a slave that was given so many masters must go
// elsewhere, or "" if it may stay.
func (r *router) whyStray(listed int) refusal {
	claimant := r.group.Claimant()
	if claimant == "" {
		return ""
	}
	// A cluster that has formed may have data, and the claimant may be the one that is
	// misconfigured. Only a lone master gives way then, and only for a caller that may
	// mean the claimant's masters. The data can still be reached by its one address.
	own := r.group.Cluster()
	if own.Formed && (listed < 2 || !r.group.IsAlone()) {
		return ""
	}
	return refusal(fmt.Sprintf("the master has begun cluster %s at an address of cluster %s; stop it, and start it with an empty directory and --peers",
		own.ID, kv.Printable(claimant)))
}

// mayBeStray reports whether it is too early to take a slave that was given so many
// masters. A leader's machine can come back wiped before the other masters miss it. An
// empty slave would then join the stray's cluster for good, ahead of the first claim.
func (m *Master) mayBeStray(listed int) bool {
	return listed > 1 && m.group.IsAlone() && !m.group.Cluster().Formed && time.Since(m.started) < m.timeout.Stretch(claimWait)
}

// warnIfStray logs when this master begins to turn callers away, until it stops.
func (m *Master) warnIfStray() {
	const severalMasters = 2
	ticker := time.NewTicker(strayCheckInterval)
	defer ticker.Stop()
	for warned := false; ; {
		select {
		case <-ticker.C:
		case <-m.quit:
			return
		}
		why := m.router.whyStray(severalMasters)
		if why != "" && !warned {
			m.log.Error("another cluster has a master at this address", "detail", string(why))
		}
		warned = why != ""
	}
}
