package slave

import (
	"context"
	"fmt"
	"time"

	"github.com/tpckv/tpckv/internal/headroom"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// This file shares out the headroom. Writes stop as soon as any of it is used.
// Deletes get its first half, since they may free the disk. The second half is for
// what reads depend on: starting, and recording epochs and outcomes.

const (
	headroomPiece  = 1 << 20
	refillInterval = 250 * time.Millisecond

	// maxRationedKeys bounds the bytes of keys in a batch while the headroom is in
	// use. One large delete would otherwise use up the half that is kept for reads.
	maxRationedKeys = headroomPiece / 8
)

var errNoIntake = kv.Errorf(kv.Full, "the disk is full, and its file system needs space even to overwrite")

func intakeOf(h *headroom.Headroom) tpc.Intake {
	switch used := h.Used(); {
	case used == 0:
		return tpc.TakesAll
	case used <= headroom.Pieces/2:
		return tpc.TakesDeletes
	}
	return tpc.TakesNothing
}

// keepHeadroom refills the headroom until ctx ends, and logs each change of intake.
func (s *Slave) keepHeadroom(ctx context.Context) {
	logged, warned := tpc.TakesAll, false
	for ; ctx.Err() == nil; sleep(ctx, refillInterval) {
		err := s.headroom.Refill()
		if err != nil && !warned {
			s.cfg.Log.Warn("cannot make the headroom; still trying", "error", err)
		}
		warned = err != nil
		intake := intakeOf(s.headroom)
		switch intake {
		case logged:
		case tpc.TakesAll:
			s.cfg.Log.Info("the disk has space again; taking writes")
		case tpc.TakesDeletes:
			s.cfg.Log.Warn("the disk is full; taking only reads and deletes until some space is freed", "data", s.cfg.Dir)
		case tpc.TakesNothing:
			s.cfg.Log.Error("the disk is full; taking only reads until some space is freed", "data", s.cfg.Dir)
		}
		logged = intake
	}
}

// explainNoSpace is for a store that the disk has no space to open. If the slave
// has an identity, it runs under that and waits for space.
func (s *Slave) explainNoSpace(cause error) error {
	identity, err := replica.ReadIdentity(s.meter, s.cfg.Dir)
	if err != nil {
		return fmt.Errorf("the disk is full; free some space on it: %w", cause)
	}
	s.identity = identity
	return fmt.Errorf("the disk is full; free some space on it, and the slave goes on by itself: %w", cause)
}

// A rationedStore refuses what the slave's intake excludes. The master sends little
// of that, but it hears of a change only with the next pulse, and an older master
// does not understand it.
type rationedStore struct {
	tpc.Store
	headroom *headroom.Headroom
}

func (r rationedStore) Usage() tpc.Usage {
	usage := r.Store.Usage()
	if usage.Intake = intakeOf(r.headroom); usage.Intake != tpc.TakesAll {
		usage.Free = 0
	}
	return usage
}

func (r rationedStore) Begin(id kv.Version) (tpc.Batch, error) {
	intake := intakeOf(r.headroom)
	if intake == tpc.TakesNothing {
		return nil, errNoIntake
	}
	batch, err := r.Store.Begin(id)
	if err == nil && intake == tpc.TakesDeletes {
		batch = deletesOnlyBatch{batch}
	}
	return batch, err
}

type deletesOnlyBatch struct{ tpc.Batch }

func (b deletesOnlyBatch) Begin(id kv.Version) tpc.Action {
	return &deletesOnlyAction{Action: b.Batch.Begin(id)}
}

func (b deletesOnlyBatch) Prepare(record *tpc.Record) error {
	size := 0
	for _, txn := range record.Txns {
		for _, w := range txn.Writes {
			size += len(w.Key)
		}
	}
	if size > maxRationedKeys {
		b.Abort()
		return errNoIntake
	}
	return b.Batch.Prepare(record)
}

// A deletesOnlyAction may store data only along with a delete.
type deletesOnlyAction struct {
	tpc.Action
	stores, deletes bool
}

func (a *deletesOnlyAction) Put(name tpc.Name, data []byte) error {
	a.stores = true
	return a.Action.Put(name, data)
}

func (a *deletesOnlyAction) WriteAt(name tpc.Name, data []byte, offset int64) error {
	a.stores = true
	return a.Action.WriteAt(name, data, offset)
}

func (a *deletesOnlyAction) Delete(name tpc.Name) error {
	a.deletes = true
	return a.Action.Delete(name)
}

func (a *deletesOnlyAction) Truncate(name tpc.Name, size int64) error {
	a.deletes = true
	return a.Action.Truncate(name, size)
}

func (a *deletesOnlyAction) UseReserve() {
	a.deletes = true
	a.Action.UseReserve()
}

func (a *deletesOnlyAction) Mark() error {
	if a.stores && !a.deletes {
		a.Abort()
		return errNoIntake
	}
	return a.Action.Mark()
}
