package kv

// Status is a cluster's state, as its leading master sees it.
type Status struct {
	Cluster string         `json:"cluster"`
	Leader  string         `json:"leader"`
	Masters []MasterStatus `json:"masters"`
	Epoch   uint64         `json:"epoch"`
	Version Version        `json:"version"` // the latest read point

	Replicas  int `json:"replicas"`
	MinCopies int `json:"min_copies"`

	// Writable says that every partition takes writes. Healthy says, besides,
	// that each has all its copies where they belong, and nothing is in doubt.
	Writable bool `json:"writable"`
	Healthy  bool `json:"healthy"`

	// Problem says why the cluster is not writable, or else not healthy.
	Problem string `json:"problem,omitempty"`

	// WaitingFor is how many more slaves a new cluster needs.
	WaitingFor int `json:"waiting_for"`

	// InDoubt counts the transactions that an earlier master left undecided.
	InDoubt int `json:"in_doubt"`

	Slaves     []SlaveStatus     `json:"slaves"`
	Partitions []PartitionStatus `json:"partitions"`

	// Level is the cluster's feature level, which says what formats and rules are
	// switched on. NewestLevel is the highest that the leader knows. Both are 0 if
	// the status came from or through a master that has no levels; the level is then 1.
	Level       int `json:"level"`
	NewestLevel int `json:"newest_level"`

	// LevelBlockers are the members that keep Level below NewestLevel. They do not
	// make the cluster unhealthy.
	LevelBlockers []LevelBlocker `json:"level_blockers"`
}

// A LevelBlocker is a member that holds the cluster's feature level back.
type LevelBlocker struct {
	Role   string `json:"role"` // "master" or "slave"
	Name   string `json:"name"` // a master's address, or a slave's name
	Reason string `json:"reason"`
}

// MasterStatus describes one master.
type MasterStatus struct {
	Address string `json:"address"`
	Leader  bool   `json:"leader"`
	Up      bool   `json:"up"`
}

// SlaveStatus describes one slave.
type SlaveStatus struct {
	Name    string `json:"name"`
	Up      bool   `json:"up"`
	Slow    bool   `json:"slow"`              // it has kept writes waiting, and has not yet shown that it keeps pace
	Leaving bool   `json:"leaving"`           // removed or replaced, and not yet drained
	Problem string `json:"problem,omitempty"` // why it is down, or cannot catch up

	InSync   int `json:"in_sync"`  // partitions of which it has a current copy
	Assigned int `json:"assigned"` // partitions of which it should have one

	// CopiedBytes is what it has received since it last had all its partitions.
	CopiedBytes int64 `json:"copied_bytes"`

	Keys      int64 `json:"keys"`
	UsedBytes int64 `json:"used_bytes"` // of live data
	DiskBytes int64 `json:"disk_bytes"` // that its files take
	FreeBytes int64 `json:"free_bytes"` // that writes could still take
}

// PartitionStatus describes one partition. Slaves appear by name.
type PartitionStatus struct {
	InSync   []string `json:"in_sync"`
	Assigned []string `json:"assigned"`
	Copies   int      `json:"copies"` // in-sync replicas that are up
	Writable bool     `json:"writable"`
}

// A LossChoice says which copy some partitions go on from, once the loss of their
// in-sync replicas is accepted.
type LossChoice struct {
	Partitions []int      `json:"partitions"`
	Chosen     CopyStatus `json:"chosen"`

	// Others are the remaining copies, the best first. Their slaves set aside the keys
	// that differ, and then copy the chosen one.
	Others []CopyStatus `json:"others"`
}

// CopyStatus describes one slave's copy of some partitions.
type CopyStatus struct {
	Slave   string  `json:"slave"`
	Through Version `json:"through"` // it has every write up to this version; 0 if none is known
	State   string  `json:"state"`   // the same in words, with what else was weighed
}

// A Verification is the result of comparing all replicas at one read point.
type Verification struct {
	Version Version `json:"version"`
	Keys    int64   `json:"keys"`
	Bytes   int64   `json:"bytes"`

	// Differences names damage, and keys on which replicas disagree.
	Differences []string `json:"differences"`

	// Unchecked names the replicas that could not be compared.
	Unchecked []string `json:"unchecked"`
}
