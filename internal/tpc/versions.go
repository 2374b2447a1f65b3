package tpc

import (
	"fmt"

	"github.com/tpckv/tpckv/kv"
)

// This file says where in its epoch a master begins to give ids.

// RestoreMargin is how many epochs a restore leaves unused above the backup's, for
// those that the old cluster went through afterwards.
const RestoreMargin = 1000

// randomStarts is how many starts an epoch can have. It leaves every epoch nine
// tenths of its ids.
const randomStarts = kv.EpochSpan / 10

// EpochStart returns the read point with which c's epoch begins: all its ids are
// greater. random is a number that the driver has drawn for this epoch.
//
// Two restores of one backup reach the same epoch, as do two rebuilds from the same
// slaves' disks. If both counted from zero, they would give a key the same version
// for different values, and a condition from one would hold in the other. The
// cluster's id cannot stand in for random, since a rebuild keeps that id.
func (c *Catalog) EpochStart(random uint64) kv.Version {
	// A restore is known by its epoch, and not by a flag. The first release sets
	// no flag, and the clusters that it has restored need this too.
	mayBeRestored := c.Epoch > RestoreMargin
	if !mayBeRestored && !c.Rebuilt {
		return kv.MakeVersion(c.Epoch, 0)
	}
	return kv.MakeVersion(c.Epoch, random%randomStarts)
}

// skipped reports whether id is of this epoch, and yet before its start. Only
// another master with the same epoch can have given it.
func (c *Coordinator) skipped(id kv.Version) bool {
	return id > kv.MakeVersion(c.catalog.Epoch, 0) && id <= c.catalog.EpochStart(c.config.Random)
}

const (
	// firstInexactEpoch is the one in which versions pass 2^53. From there on, a
	// 64-bit floating-point number cannot hold every version.
	firstInexactEpoch = (1 << 53) / kv.EpochSpan

	// firstWarnedEpoch is early enough that a cluster is warned before one restore
	// can take it to firstInexactEpoch.
	firstWarnedEpoch = 8000
)

// LargeVersionsWarning returns what to tell the operator of a cluster in this epoch
// about the size of its versions, or "" if they are far below 2^53.
func LargeVersionsWarning(epoch uint64) string {
	const advice = "Programs that read versions from JSON must use 64-bit integers, not floating point"
	switch {
	case epoch >= firstInexactEpoch:
		return fmt.Sprintf("versions exceed 2^53 from epoch %d on, and the cluster is in epoch %d. %s", firstInexactEpoch, epoch, advice)
	case epoch >= firstWarnedEpoch:
		return fmt.Sprintf("versions will exceed 2^53 in epoch %d: the cluster is in epoch %d, and each restore adds %d. %s",
			firstInexactEpoch, epoch, RestoreMargin+1, advice)
	}
	return ""
}
