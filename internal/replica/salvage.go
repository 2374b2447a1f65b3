package replica

import (
	"errors"
	"slices"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/storage"
)

// ViewOf returns the committed state of a store that is open outside a Replica.
func ViewOf(store *storage.Store) tpc.View { return viewOf(store) }

// LastCatalog returns the catalog in a store's state, and the partitions for which
// that has the slave in sync. The catalog is nil if the state is lost or damaged,
// or if the slave never joined a cluster.
func LastCatalog(store *storage.Store) (catalog *tpc.Catalog, inSync tpc.PartitionSet, err error) {
	_, state, err := decodeState(store.State())
	if errors.Is(err, storage.ErrDamaged) {
		return nil, 0, nil
	}
	if err != nil || state.Catalog == nil {
		return nil, 0, err
	}
	for p, slaves := range state.Catalog.InSync {
		if slices.Contains(slaves, state.Slave) {
			inSync |= 1 << p
		}
	}
	return state.Catalog, inSync, nil
}
