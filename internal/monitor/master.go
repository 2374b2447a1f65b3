package monitor

import (
	"context"
	"sync"
	"time"

	"github.com/tpckv/tpckv/kv"
)

const (
	// statusTimeout bounds the wait for a leader's answer.
	statusTimeout = time.Second

	// freshFor bounds how often requests, which for /readyz are anyone's, make a
	// master ask the leader.
	freshFor = 50 * time.Millisecond
)

// A Master is what a master shows of itself.
type Master struct {
	Address string // by which the other masters know it
	Meter   *Meter
	Leading func() bool

	// Look asks the leader, and returns by the context's deadline.
	Look func(context.Context) (View, error)
}

// A View is the cluster as its leader sees it, and that master's Activity.
type View struct {
	kv.Status
	Activity Activity
}

// ServeMaster starts a master's port.
func ServeMaster(cfg Config, m Master) *Server {
	o := &observer{Master: m}
	return start(cfg, site{ready: o.ready, metrics: o.report, routes: o.routes(cfg.Version), work: o.record})
}

// An observer looks at the cluster through one master.
type observer struct {
	Master
	history history

	mu       sync.Mutex
	answered time.Time
	view     View
	err      error
}

// look returns the leader's view. Those who ask together share one answer.
func (o *observer) look() (View, error) {
	asked := time.Now()
	o.mu.Lock()
	defer o.mu.Unlock()
	if asked.Sub(o.answered) > freshFor {
		ctx, cancel := context.WithTimeout(context.Background(), statusTimeout)
		defer cancel()
		o.view, o.err = o.Look(ctx)
		o.answered = time.Now()
	}
	return o.view, o.err
}

func (o *observer) ready() (bool, string) {
	switch status, err := o.look(); {
	case err != nil:
		return false, "not ready: " + err.Error()
	case !status.Writable:
		return false, "not ready: " + status.Problem
	case !status.Healthy:
		return true, "ready: the cluster takes writes, but " + status.Problem
	}
	return true, "ready: the cluster takes writes"
}

// report gives the cluster's state on every master that can learn it, so that
// an alert on it outlives any one of them.
func (o *observer) report(r report) {
	o.Meter.report(r)
	status, err := o.look()
	r.flag("leader", "Whether this master leads.", o.Leading())
	r.flag("leader_known", "Whether this master gets answers from a leader.", err == nil)
	r.flag("writable", "Whether every partition takes writes through this master.", err == nil && status.Writable)
	r.flag("healthy", "Whether every copy is in its place, and nothing is in doubt.", err == nil && status.Healthy)
	if err != nil {
		return
	}
	r.gauge("epoch", "The leader's epoch.", int64(status.Epoch))
	r.gauge("in_doubt_transactions", "Transactions that an earlier master left undecided.", int64(status.InDoubt))
	reportCopies(r, status.Status)
	for _, m := range status.Masters {
		r.flag("master_up", "Whether the leader hears this master.", m.Up, label{"master", kv.Printable(m.Address)})
	}
	for _, s := range status.Slaves {
		reportSlave(r, s)
	}
}

func reportCopies(r report, status kv.Status) {
	fewest := status.Replicas
	var short, blocked int64
	for _, p := range status.Partitions {
		fewest = min(fewest, p.Copies)
		if p.Copies < status.Replicas {
			short++
		}
		if !p.Writable {
			blocked++
		}
	}
	r.gauge("copies_wanted", "Copies that each partition should have.", int64(status.Replicas))
	r.gauge("copies_needed", "Copies without which a partition takes no writes.", int64(status.MinCopies))
	r.gauge("copies_fewest", "Copies, in sync and up, of the partition that has fewest.", int64(fewest))
	r.gauge("partitions", "Partitions in the cluster.", int64(len(status.Partitions)))
	r.gauge("partitions_short", "Partitions with fewer copies than are wanted.", short)
	r.gauge("partitions_unwritable", "Partitions that take no writes.", blocked)
}

func reportSlave(r report, s kv.SlaveStatus) {
	name := label{"slave", kv.Printable(s.Name)}
	r.flag("slave_up", "Whether the slave is up.", s.Up, name)
	r.flag("slave_slow", "Whether the slave counts as slow.", s.Slow, name)
	r.gauge("slave_in_sync_partitions", "Partitions of which the slave has a current copy.", int64(s.InSync), name)
	r.gauge("slave_assigned_partitions", "Partitions of which the slave should have a copy.", int64(s.Assigned), name)
	r.gauge("slave_keys", "Keys on the slave.", s.Keys, name)
	r.gauge("slave_live_bytes", "Live data on the slave.", s.UsedBytes, name)
	r.gauge("slave_disk_bytes", "Space that the slave's files take.", s.DiskBytes, name)
	r.gauge("slave_free_bytes", "What writes could still take on the slave.", s.FreeBytes, name)
}
