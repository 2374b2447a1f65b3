package replica

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/storage"
)

// Inspect takes a step of the store's scrub. The first also checks the identity.
func (r *Replica) Inspect(from int64) (next int64, faults []string, err error) {
	step, err := r.store.Scrub(storage.ScrubPosition(from))
	if err == nil && from == 0 {
		var fault *storage.Fault
		if fault, err = r.repairIdentity(); fault != nil {
			step.Faults = append(step.Faults, *fault)
		}
	}
	for _, f := range step.Faults {
		faults = append(faults, f.String()+"; "+outlook(f))
	}
	return int64(step.Next), faults, translate(err)
}

func outlook(f storage.Fault) string {
	switch {
	case f.Repaired:
		return "it has been repaired"
	case f.Repairable:
		return "it is repaired as soon as there is room, and no batch or damaged value holds it"
	}
	return "run 'kvctl backup' before this slave stops, and then replace the slave"
}

// repairIdentity writes the identity again if its file is damaged or lost.
func (r *Replica) repairIdentity() (*storage.Fault, error) {
	_, err := ReadIdentity(r.fs, r.dir)
	if !errors.Is(err, storage.ErrDamaged) && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	fault := &storage.Fault{File: filepath.Join(r.dir, layout.Identity), Reason: "the identity cannot be read", Repairable: true}
	// On a full disk it can wait: the store names its owner too.
	fault.Repaired = writeIdentity(r.fs, r.dir, r.identity) == nil
	return fault, nil
}
