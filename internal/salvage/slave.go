package salvage

import (
	"context"
	"io"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// writeSlave writes the two spaces that clients see. Uploads, request ids and the
// file in which a repair gathers a value lie outside them.
func (s *Source) writeSlave(ctx context.Context, out io.Writer, report func(backup.Problem) error, result *Result) error {
	catalog, inSync, err := replica.LastCatalog(s.store.Store)
	if err != nil {
		return err
	}
	result.Cluster, result.Version = s.dir.Identity.Cluster, s.highestVersion()
	result.Slave = &Slave{Name: s.dir.Identity.Name, InSync: []int{}, NotInSync: []int{}, SetAside: s.dir.Identity.IsSideStore()}
	if catalog != nil {
		// A restore must pass the epochs in which this slave logged no write, too.
		result.Cluster, result.Version = catalog.Cluster, max(result.Version, kv.MakeVersion(catalog.Epoch, 0))
	}
	if catalog != nil && !result.SetAside {
		result.setPartitions(catalog.Partitions, inSync)
	}
	w := backup.NewWriter(out, result.Header, report)
	defer w.Close()
	for _, space := range []kv.Space{kv.Keys, kv.Files} {
		for file := range tpc.InKeyOrder(s.view, ^tpc.PartitionSet(0), kv.Range{Space: space}) {
			if err := s.addKey(ctx, w, report, item{space, file.Name.Key(), file}, inSync); err != nil {
				return err
			}
		}
	}
	result.Summary, err = w.Finish()
	return err
}

func (s *Source) addKey(ctx context.Context, w *backup.Writer, report func(backup.Problem) error, it item, inSync tpc.PartitionSet) error {
	if it.file.Version == 0 { // a copy that is not whole: its bytes can be read, and are not the value
		return w.Skip(it.space, it.key)
	}
	if written, err := s.add(ctx, w, it); !written {
		return err
	}
	if problem, found := s.doubt(it); found {
		return report(problem)
	}
	// A side store is not expected to be current, so that is not said of each key.
	if !s.dir.Identity.IsSideStore() && !inSync.Has(it.file.Name.Partition()) {
		return report(it.problem(backup.MayBeStale, "the slave is not known to be in sync for its partition"))
	}
	return nil
}
