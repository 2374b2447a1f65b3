package replica

import (
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire/peer"
	"github.com/tpckv/tpckv/kv"
)

// This file makes a Replica a tpc.Store, which says what each method does.
var _ tpc.Store = (*Replica)(nil)

// Hold takes a snapshot.
func (r *Replica) Hold() tpc.Snapshot {
	held := r.store.Snapshot()
	return snapshot{viewOf(held), held}
}

// Expired returns up to limit names that had expired by now.
func (r *Replica) Expired(now int64, limit int) (names []tpc.Name) {
	for _, name := range r.store.Expired(now, limit) {
		names = append(names, tpc.Name(name))
	}
	return names
}

// Begin starts a batch.
func (r *Replica) Begin(id kv.Version) (tpc.Batch, error) {
	b, err := r.store.BeginBatch(id)
	if err != nil {
		return nil, err
	}
	return &batch{Batch: b, replica: r}, nil
}

// Resolve logs a batch's outcome.
func (r *Replica) Resolve(record *tpc.Record) error {
	return r.store.Resolve(record.Batch, record.Outcome.Commits, r.note(record))
}

// note returns an encoding that is good until the next.
func (r *Replica) note(record *tpc.Record) []byte {
	r.buf = encode(r.buf[:0], record, peer.Record)
	return r.buf
}

// Forget drops the record of a resolved batch.
func (r *Replica) Forget(batch kv.Version) error { return r.store.Forget(batch) }

// Records returns the batches that are prepared or remembered.
func (r *Replica) Records() (records []tpc.Record, err error) {
	for _, b := range r.store.Batches() {
		record, err := decodeRecord(b.Note)
		if err != nil {
			return nil, err
		}
		records = append(records, record)
	}
	return records, nil
}

// State returns what SetState was last given.
func (r *Replica) State() (tpc.State, error) {
	_, state, err := decodeState(r.store.State())
	return state, err
}

// SetState logs state. Once in a slave's life it also syncs: the identity has
// the cluster's id before any master can hear that the slave has joined.
func (r *Replica) SetState(state *tpc.State) error {
	blob := stateBlob{owner: r.identity.Identity, state: *state}
	if cat := state.Catalog; cat != nil {
		if err := r.join(cat.Cluster); err != nil {
			return err
		}
		if cat != r.catalog {
			r.catalog, r.encoded = cat, encode(r.encoded[:0], cat, peer.Catalog)
		}
		blob.state.Catalog, blob.catalog = nil, r.encoded
	}
	r.buf = encode(r.buf[:0], &blob, codeStateBlob)
	return r.store.SetState(r.buf)
}

// Upgrade moves the store to format 2. It syncs first, so that the catalog which
// allows the format is durable. Otherwise a power cut could leave a new format
// beside an old catalog, and a catalog rebuilt from that one would let old
// programs in.
func (r *Replica) Upgrade() error {
	if err := r.store.Sync(); err != nil {
		return err
	}
	return r.store.Upgrade()
}

// LastID returns the highest id ever logged.
func (r *Replica) LastID() kv.Version { return r.store.LastID() }

// Cuts returns how often the log's tail has been cut.
func (r *Replica) Cuts() uint64 { return r.store.Cuts() }

// Usage returns how full the store is.
func (r *Replica) Usage() tpc.Usage {
	stats := r.store.Stats()
	return tpc.Usage{Keys: int64(stats.Files), Used: stats.LiveBytes, Disk: stats.DiskBytes, Free: stats.Free}
}
