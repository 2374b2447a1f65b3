package tpc

import (
	"cmp"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// A SlaveID names one data directory's membership. It is never reused.
type SlaveID uint32

// MaxSlaves is the most slaves that a cluster can have.
const MaxSlaves = 256

// A Catalog is all that the masters keep. It is small, and is replaced whole.
// A Catalog that has been handed over is never changed.
type Catalog struct {
	Cluster string // a random id, made once
	Epoch   uint64 // raised by each new master

	// Index is raised by each write but that of a new epoch, so that no number
	// of restarts makes an old copy of the catalog look as new as a slave's.
	Index uint64

	Partitions int
	Replicas   int
	MinCopies  int
	Slaves     int // how many must join before the first write

	Members []Member // in order of id
	LastID  SlaveID

	// InSync lists, for each partition, the slaves that hold every write that
	// was acknowledged. It is empty until enough slaves have joined.
	InSync [][]SlaveID

	// Verdicts are final, and are kept until all their participants have ACKed.
	Verdicts []Verdict

	// Cutoffs has at most one for each partition, and mostly none.
	Cutoffs []Cutoff

	// Level says which formats and rules are switched on.
	Level Level

	// Rebuilt says that this catalog, or an earlier one, was rebuilt from the slaves.
	Rebuilt bool

	// Losses names each partition at most once, with its latest loss.
	Losses []Loss

	// Replaced are the latest slaves to lose their names to others. Unlike one that
	// was removed, such a slave may come back.
	Replaced []ReplacedSlave
}

// A ReplacedSlave is what must be known of such a slave once it is no member.
type ReplacedSlave struct {
	Identity
	Diverged PartitionSet
}

// maxReplaced bounds Catalog.Replaced.
const maxReplaced = MaxSlaves

// A Loss says that an operator gave up all in-sync replicas of some partitions.
// They may lack any write with a lower id.
type Loss struct {
	ID         kv.Version
	Partitions PartitionSet
}

// A Member is a slave that has joined.
type Member struct {
	ID    SlaveID
	Name  string
	Store string // the random id of its data directory

	// Mark is an id that it is known to have synced. If it ever reports less,
	// it has lost data.
	Mark kv.Version

	Away    bool // gone for so long that others take its place, if there are any
	Leaving bool // removed or replaced: dropped once it is in sync nowhere

	// Diverged is where it was outvoted. Its versions may be right there and its bytes
	// wrong, so it must erase those partitions before it catches up.
	Diverged PartitionSet
}

// A Verdict is the recorded outcome of a batch.
type Verdict struct {
	Outcome
	Partitions PartitionSet

	// Digests are those of the votes, if the batch was found to stand while an
	// in-sync replica was silent. That replica's vote is checked when it returns.
	Digests []Digest
}

// A Cutoff is a verdict on batches that nobody has reported yet: in Partition,
// all those before Epoch that are still undecided are void, except the Spared.
type Cutoff struct {
	Partition Partition
	Epoch     uint64
	Spared    []kv.Version

	// Joined are the slaves that have caught up since. They lack those batches too, and
	// yet have not forgotten them.
	Joined []SlaveID
}

// Accepts reports whether next may replace c. This is what keeps a master from
// writing once a successor has raised the epoch.
func (c *Catalog) Accepts(next *Catalog) bool {
	return next.Cluster == c.Cluster && next.Epoch == c.Epoch && next.Index == c.Index+1 && next.Level >= c.Level
}

// Raised returns c with a new epoch, which is at least floor. Once that is
// durable, it is what NewCoordinator takes.
func (c *Catalog) Raised(floor uint64) *Catalog {
	next := *c
	next.Epoch = max(c.Epoch+1, floor)
	return &next
}

// next returns a copy of c to be changed and then written in its place.
func (c *Catalog) next() *Catalog {
	next := *c
	next.Index++
	next.Members = slices.Clone(c.Members)
	next.Verdicts = slices.Clone(c.Verdicts)
	next.Cutoffs = slices.Clone(c.Cutoffs)
	next.Losses = slices.Clone(c.Losses)
	next.Replaced = slices.Clone(c.Replaced)
	next.InSync = slices.Clone(c.InSync)
	for p, set := range next.InSync {
		next.InSync[p] = slices.Clone(set)
	}
	return &next
}

func (c *Catalog) formed() bool { return len(c.InSync) > 0 }

func (c *Catalog) everyPartition() PartitionSet { return ^PartitionSet(0) >> (64 - c.Partitions) }

func (c *Catalog) member(id SlaveID) *Member {
	for i := range c.Members {
		if c.Members[i].ID == id {
			return &c.Members[i]
		}
	}
	return nil
}

// inSyncFor returns the partitions for which a slave is in sync.
func (c *Catalog) inSyncFor(id SlaveID) (set PartitionSet) {
	for p, ids := range c.InSync {
		if slices.Contains(ids, id) {
			set |= Partition(p).set()
		}
	}
	return set
}

func (c *Catalog) evict(id SlaveID, p Partition) {
	c.InSync[p] = slices.DeleteFunc(c.InSync[p], func(s SlaveID) bool { return s == id })
}

func (c *Catalog) hasVerdict(batch kv.Version) bool {
	return slices.ContainsFunc(c.Verdicts, func(v Verdict) bool { return v.Batch == batch })
}

// lostAfter returns the partitions that have had a loss since id was given.
func (c *Catalog) lostAfter(id kv.Version) (partitions PartitionSet) {
	for _, loss := range c.Losses {
		if loss.ID > id {
			partitions |= loss.Partitions
		}
	}
	return partitions
}

// lostAt returns the id of p's latest loss, or zero.
func (c *Catalog) lostAt(p Partition) kv.Version {
	for _, loss := range c.Losses {
		if loss.Partitions.Has(p) {
			return loss.ID
		}
	}
	return 0
}

// lostSince returns the partitions that have had a loss that old, which may be nil,
// does not know.
func (c *Catalog) lostSince(old *Catalog) (partitions PartitionSet) {
	for _, loss := range c.Losses {
		for p := range loss.Partitions.All() {
			if old == nil || old.lostAt(p) < loss.ID {
				partitions |= p.set()
			}
		}
	}
	return partitions
}

func (c *Catalog) addLoss(loss Loss) {
	for i := range c.Losses {
		c.Losses[i].Partitions &^= loss.Partitions
	}
	c.Losses = append(slices.DeleteFunc(c.Losses, func(x Loss) bool { return x.Partitions == 0 }), loss)
}

// cutoff returns p's, or else one that covers nothing.
func (c *Catalog) cutoff(p Partition) Cutoff {
	if i := slices.IndexFunc(c.Cutoffs, func(x Cutoff) bool { return x.Partition == p }); i >= 0 {
		return c.Cutoffs[i]
	}
	return Cutoff{}
}

func (c *Catalog) noteJoinUnderCutoff(id SlaveID, p Partition) {
	for i, x := range c.Cutoffs {
		if x.Partition == p && !slices.Contains(x.Joined, id) {
			gone := func(id SlaveID) bool { return c.member(id) == nil }
			c.Cutoffs[i].Joined = append(slices.DeleteFunc(slices.Clone(x.Joined), gone), id)
		}
	}
}

func (x Cutoff) voids(batch kv.Version) bool {
	return batch.Epoch() < x.Epoch && !slices.Contains(x.Spared, batch)
}

// placement returns the slaves that should hold p, by rendezvous hashing. It
// hashes names, so a slave that replaces another takes over the same
// partitions. Those that are away come last.
func (c *Catalog) placement(p Partition) []SlaveID {
	weight := func(m Member) uint64 {
		w := scramble(uint64(hashKey(m.Name))+uint64(p)) >> 1
		if !m.Away {
			w |= 1 << 63
		}
		return w
	}
	members := slices.DeleteFunc(slices.Clone(c.Members), func(m Member) bool { return m.Leaving })
	slices.SortStableFunc(members, func(a, b Member) int { return cmp.Compare(weight(b), weight(a)) })
	ids := make([]SlaveID, min(c.Replicas, len(members)))
	for i := range ids {
		ids[i] = members[i].ID
	}
	return ids
}
