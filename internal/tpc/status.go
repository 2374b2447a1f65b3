package tpc

import (
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// Status describes the cluster, all but its masters.
func (c *Coordinator) Status() kv.Status {
	cat := c.catalog
	s := kv.Status{
		Cluster: cat.Cluster, Epoch: cat.Epoch, Version: c.readPoint(),
		Replicas: cat.Replicas, MinCopies: cat.MinCopies,
		WaitingFor: c.waitingFor(), InDoubt: c.doubts.transactions(),
		Level: int(c.Level()), NewestLevel: int(NewestLevel), LevelBlockers: c.levelBlockers(),
		Slaves: []kv.SlaveStatus{}, Partitions: make([]kv.PartitionStatus, cat.Partitions),
	}
	s.Writable, s.Problem = c.diagnose()
	s.Healthy = s.Problem == ""
	for _, m := range c.members {
		s.Slaves = append(s.Slaves, kv.SlaveStatus{
			Name: c.label(m), Up: m.up, Slow: m.up && m.pace.slow, Leaving: m.Leaving, Problem: m.problem,
			InSync: m.inSync.Len(), Assigned: m.assigned.Len(), CopiedBytes: m.copied,
			Keys: m.usage.Keys, UsedBytes: m.usage.Used, DiskBytes: m.usage.Disk, FreeBytes: m.usage.Free,
		})
	}
	for p := range cat.everyPartition().All() {
		s.Partitions[p] = c.partitionStatus(p)
	}
	return s
}

func (c *Coordinator) partitionStatus(p Partition) kv.PartitionStatus {
	s := kv.PartitionStatus{InSync: []string{}, Assigned: []string{}, Writable: (c.writable | c.evictable).Has(p)}
	for _, m := range c.members {
		if m.inSync.Has(p) {
			s.InSync = append(s.InSync, c.label(m))
		}
		if m.inSync.Has(p) && m.up {
			s.Copies++
		}
		if m.assigned.Has(p) {
			s.Assigned = append(s.Assigned, m.Name)
		}
	}
	return s
}

// label tells a slave from the one that has come under its name.
func (c *Coordinator) label(m *member) string {
	if m.Leaving && slices.ContainsFunc(c.members, func(other *member) bool { return other.Name == m.Name && !other.Leaving }) {
		return m.Name + " (replaced)"
	}
	return m.Name
}

// diagnose returns the cluster's worst problem, if it has any.
func (c *Coordinator) diagnose() (writable bool, problem string) {
	every := c.catalog.everyPartition()
	staying := countFunc(c.members, func(m *member) bool { return !m.Leaving })
	switch blocked := every &^ c.writable &^ c.evictable; {
	case blocked != 0:
		return false, c.whyBlocked(blocked, true).Message
	case len(c.doubts.batches) > 0:
		return false, c.whyInDoubt().Message
	case c.whyNoWrites() != nil:
		return false, c.whyNoWrites().Message
	case c.complete != every:
		return true, c.describeAbsent(every &^ c.complete)
	case staying < c.catalog.Replicas:
		return true, fmt.Sprintf("%d copies are wanted, and the cluster has %s", c.catalog.Replicas, count(staying, "slave"))
	case len(c.repairs) > 0:
		return true, "damage is being repaired"
	}
	for _, m := range c.members {
		if m.Leaving || m.inSync != m.assigned {
			return true, fmt.Sprintf("slave %s is handing over partitions", kv.Printable(m.Name))
		}
	}
	return true, ""
}
