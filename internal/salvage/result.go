package salvage

import (
	"fmt"
	"strings"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// A Result is what a salvage has to say beside the problems of single keys.
type Result struct {
	backup.Summary

	// Losses are the places where names were lost. If there is any, keys may be
	// missing that no problem names.
	Losses []string `json:"losses"`

	// FileSystem is the name that the files of a local mount have been given.
	FileSystem string `json:"file_system,omitzero"`

	*Slave // nil for a store that stands alone
}

// Slave says how much of its cluster's data a slave had, by its last catalog. If
// that is lost, both lists are empty.
type Slave struct {
	Name      string `json:"slave"`
	InSync    []int  `json:"in_sync"`
	NotInSync []int  `json:"not_in_sync"`

	// SetAside says that the store has only values that the slave set aside before
	// catch-up replaced them. Both lists are then empty.
	SetAside bool `json:"set_aside,omitzero"`
}

func (s *Slave) setPartitions(partitions int, inSync tpc.PartitionSet) {
	for p := range partitions {
		if inSync.Has(tpc.Partition(p)) {
			s.InSync = append(s.InSync, p)
		} else {
			s.NotInSync = append(s.NotInSync, p)
		}
	}
}

func (s *Slave) hadAll() bool { return len(s.InSync) > 0 && len(s.NotInSync) == 0 }

// NamesAll reports whether each key is either in the backup or named by a problem.
func (r Result) NamesAll() bool {
	return len(r.Losses) == 0 && (r.Slave == nil || r.SetAside || r.hadAll())
}

// Lines words the result.
func (r Result) Lines() (lines []string) {
	for _, loss := range r.Losses {
		lines = append(lines, "names were lost: "+loss)
	}
	if r.Slave != nil {
		lines = append(lines, r.describePartitions())
	}
	if r.FileSystem != "" {
		lines = append(lines, fmt.Sprintf("the mount's files are the file system %q, for 'kvctl mount' after the restore", r.FileSystem))
	}
	return append(lines, "salvaged "+r.Describe())
}

func (s *Slave) describePartitions() string {
	const had = "by its last catalog, the slave was in sync for "
	switch all := len(s.InSync) + len(s.NotInSync); {
	case s.SetAside:
		return fmt.Sprintf("these are only the values that slave %s set aside before catch-up replaced them", kv.Printable(s.Name))
	case all == 0:
		return "the slave has no catalog, so any key may be stale or missing"
	case s.hadAll():
		return had + fmt.Sprintf("all %d partitions", all)
	case len(s.InSync) == 0:
		return had + "no partition, so any key may be stale or missing"
	default:
		return had + fmt.Sprintf("%d of %d partitions, and keys of the others may be stale or missing: it had %s",
			len(s.InSync), all, strings.Trim(fmt.Sprint(s.InSync), "[]"))
	}
}
