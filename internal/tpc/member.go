package tpc

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// A member is what this epoch knows of a slave in the catalog.
//
// A slave that connects is fenced, and reports. If it has lost nothing, or once
// it has been evicted for that, its session is opened: it is told the outcomes
// that it lacks, and is up.
type member struct {
	Member
	inSync   PartitionSet
	assigned PartitionSet

	link      *link
	fenced    bool    // by this master, at any time
	report    *Report // received, and not yet acted on
	up        bool
	downSince time.Duration
	problem   string
	usage     Usage

	// lost is where it may lack an acknowledged write. Until that is recorded it
	// is told nothing, so the evidence stays on its disk.
	lost PartitionSet

	// witnessed are its votes in earlier epochs that peers have vouched for.
	witnessed []kv.Version

	first       *testimony // nil until its first session in this epoch is opened
	wantsAssure bool

	// rivals are stores that have asked for its name while it was running.
	rivals          []string
	askedAboutRival bool

	holds PartitionSet // where it has data
	catchUp
	pace pace
}

func (m *member) isUp() bool { return m.up }

// install makes cat the coordinator's catalog.
func (c *Coordinator) install(cat *Catalog) {
	for _, m := range c.members {
		m.inSync, m.assigned = 0, 0 // for one that cat has dropped, too
	}
	members := make([]*member, len(cat.Members))
	for i, entry := range cat.Members {
		m := c.member(entry.ID)
		if m == nil {
			m = &member{downSince: c.uptime, problem: "it has not connected"}
		}
		entry.Mark = max(entry.Mark, m.Mark)
		m.Member, m.inSync = entry, cat.inSyncFor(entry.ID)
		m.lost &= m.inSync
		m.erased &= m.Diverged
		m.forgetGaps(^m.inSync)
		m.holds |= m.inSync
		members[i] = m
	}
	c.catalog, c.members, c.changed = cat, members, true
	for p := range cat.everyPartition().All() {
		for _, id := range cat.placement(p) {
			c.member(id).assigned |= p.set()
		}
	}
	c.assess()
}

func (c *Coordinator) member(id SlaveID) *member {
	for _, m := range c.members {
		if m.ID == id {
			return m
		}
	}
	return nil
}

// replicas returns the members that cat has in sync for p, less any that it
// has only just admitted.
func (c *Coordinator) replicas(cat *Catalog, p Partition) []*member {
	var replicas []*member
	if cat.formed() {
		for _, id := range cat.InSync[p] {
			if m := c.member(id); m != nil {
				replicas = append(replicas, m)
			}
		}
	}
	return replicas
}

// health is what can be done in each partition. It follows from the catalog
// and from who is up.
type health struct {
	writable  PartitionSet
	evictable PartitionSet // writable, once those that are down are evicted
	reached   PartitionSet // a replica is up, and every batch that can have stood is known
	readable  PartitionSet // reached, and no other batch can come to stand
	complete  PartitionSet // every slave that it is assigned to is up and in sync
	sources   []source
}

// A source is a slave from which some partitions can be read.
type source struct {
	link       *link
	partitions PartitionSet
}

func (c *Coordinator) assess() {
	h := health{complete: c.catalog.everyPartition()}
	for p := range c.catalog.everyPartition().All() {
		replicas := c.replicas(c.catalog, p)
		up := countFunc(replicas, (*member).isUp)
		if up == 0 || !c.accountedFor(p, replicas) {
			continue
		}
		h.reached |= p.set()
		if allReported(replicas) || c.catalog.cutoff(p).Epoch == c.catalog.Epoch {
			h.readable |= p.set()
		}
		switch {
		case up < c.catalog.MinCopies:
		case up == len(replicas):
			h.writable |= p.set()
		default:
			h.evictable |= p.set()
		}
	}
	for _, m := range c.members {
		if m.up {
			h.sources = append(h.sources, source{m.link, m.inSync & h.readable})
			h.complete &^= m.assigned &^ m.inSync
		} else {
			h.complete &^= m.assigned
		}
	}
	c.health = h
	c.queue.stuck = false
}

// accountedFor reports whether this master knows of every batch that can have
// stood in p, which has these replicas. Each of them holds every such
// batch, so after the grace period one report is enough, unless it comes from
// a slave that may have lost a vote. Two are not likely to have lost the same.
func (c *Coordinator) accountedFor(p Partition, replicas []*member) bool {
	reported := countFunc(replicas, func(m *member) bool { return m.first != nil })
	sure := countFunc(replicas, func(m *member) bool { return m.first != nil && !m.first.unsureOf(p) })
	return reported == len(replicas) || !c.inGrace() && (sure > 0 || reported > 1)
}

func allReported(replicas []*member) bool {
	return !slices.ContainsFunc(replicas, func(m *member) bool { return m.first == nil })
}

func countFunc[T any](s []T, f func(T) bool) (n int) {
	for _, x := range s {
		if f(x) {
			n++
		}
	}
	return n
}

func (c *Coordinator) onDown(m *member, why string) {
	if m.up {
		m.downSince = c.uptime
		if c.stopped == nil {
			c.warn("slave down", m.Name, "%s", why)
		}
	}
	if m.lost == 0 {
		m.problem = why
	}
	m.link, m.report, m.up = nil, nil, false
	c.assess()
	for _, s := range c.settling {
		s.releaseTracesIfDone()
	}
}

// whyBlocked explains why a request for these partitions cannot go ahead.
func (c *Coordinator) whyBlocked(blocked PartitionSet, writing bool) *kv.Error {
	if c.outdated != nil {
		return c.outdated
	}
	if missing := c.waitingFor(); missing > 0 {
		return kv.Errorf(kv.Unavailable, "the cluster is waiting for %s to join", count(missing, "more slave"))
	}
	p := blocked.first()
	replicas := c.replicas(c.catalog, p)
	up := countFunc(replicas, (*member).isUp)
	absent := c.describeAbsent(p.set())
	switch {
	case writing && up < c.catalog.MinCopies:
		return kv.Errorf(kv.Unavailable, "too few copies: a write needs %d and partition %d has %d: %s",
			c.catalog.MinCopies, p, up, absent)
	case up == 0:
		return kv.Errorf(kv.Unavailable, "no copy of partition %d can be reached: %s", p, absent)
	}
	return kv.Errorf(kv.Unavailable, "partition %d is waiting for a slave: %s", p, absent)
}

// describeAbsent names the slaves that should serve these partitions and do not.
func (c *Coordinator) describeAbsent(partitions PartitionSet) string {
	var reasons []string
	for _, m := range c.members {
		name := kv.Printable(c.label(m))
		switch {
		case !m.up && (m.inSync|m.assigned)&partitions != 0:
			reasons = append(reasons, fmt.Sprintf("slave %s is down (%s)", name, m.problem))
		case m.assigned&^m.inSync&partitions != 0 && m.problem != "":
			reasons = append(reasons, fmt.Sprintf("slave %s cannot catch up (%s)", name, m.problem))
		case m.assigned&^m.inSync&partitions != 0 && m.pace.keptOut:
			reasons = append(reasons, fmt.Sprintf("slave %s is slow", name))
		case m.assigned&^m.inSync&partitions != 0:
			reasons = append(reasons, fmt.Sprintf("slave %s is catching up", name))
		}
	}
	if len(reasons) == 0 {
		return "the cluster has " + count(len(c.members), "slave")
	}
	return strings.Join(slices.Compact(reasons), ", ")
}

func (c *Coordinator) waitingFor() int {
	if c.catalog.formed() {
		return 0
	}
	return max(1, c.catalog.Slaves-countFunc(c.members, func(m *member) bool { return !m.Leaving }))
}
