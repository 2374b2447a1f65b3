package tpc

import (
	"errors"
	"fmt"
)

// A Level is a cluster's feature level: it says which formats and rules are
// switched on. It is kept in the catalog, and never falls. Zero, which is what
// the first release sends and stores, means FirstLevel.
//
// The coordinator raises the level in one catalog write, and the new level takes
// effect at these points:
//
//   - On the coordinator, in Recorded. No batch is dispatched while the catalog
//     is being written, and Recorded puts the new catalog into every session
//     ahead of any later batch.
//   - On a slave, when it handles the Placement or Fence that carries the catalog.
//
// A session keeps its order, and a VoteRequest is never sent again in another
// session. So every participant votes on a batch at the level that the
// coordinator had when it dispatched the batch.
//
// Work that began before the raise can end after it: votes, outcomes, answers
// and copies. A rule about those must use the level at which the work began.
type Level uint32

// To add a level, append a constant. Then guard the new behavior with
// c.catalog.Level >= X in the Coordinator, and with p.Level() >= X in the
// Participant.
const (
	FirstLevel        Level = iota + 1 // the first release
	LevelStoreFormat2                  // slaves move their stores to format 2

	levelAfterNewest

	// LevelVerdictDigests lets a master decide a batch while in-sync replicas are silent.
	LevelVerdictDigests = LevelStoreFormat2

	// NewestLevel is the highest level that this program knows.
	NewestLevel = levelAfterNewest - 1
)

// OrFirst returns l, or FirstLevel if l is zero.
func (l Level) OrFirst() Level { return max(l, FirstLevel) }

// ErrUnknownLevel marks a catalog whose level is above NewestLevel.
var ErrUnknownLevel = errors.New("use a newer program")

// CheckKnown returns an error that matches ErrUnknownLevel if l is above NewestLevel.
func (l Level) CheckKnown() error {
	if l > NewestLevel {
		return fmt.Errorf("the cluster is at feature level %d, and this program knows only up to level %d; %w", l, NewestLevel, ErrUnknownLevel)
	}
	return nil
}

// CheckServer returns an error if a server that knows levels up to newest is
// too old for a cluster at level l. server names it, as in "the slave".
func (l Level) CheckServer(server string, newest Level) error {
	if newest.OrFirst() < l {
		return fmt.Errorf("the cluster is at feature level %d, and %s knows only up to level %d; upgrade it", l, server, newest.OrFirst())
	}
	return nil
}

// A ServerLevel is what the leader knows of one member's program.
type ServerLevel struct {
	Name string // a master's address, or a slave's name

	// Up says that the member is connected to this epoch's leader. Only then is
	// Newest known: a member that is down may return with an older program.
	Up     bool
	Newest Level
}

// allows returns the highest level that the member is known to support.
func (s ServerLevel) allows() Level {
	if !s.Up {
		return FirstLevel
	}
	return s.Newest.OrFirst()
}

// Level returns the level of the slave's latest catalog.
func (p *Participant) Level() Level {
	if p.state.Catalog == nil {
		return FirstLevel
	}
	return p.state.Catalog.Level.OrFirst()
}

// checkLevel refuses a catalog whose rules the slave cannot follow.
func (p *Participant) checkLevel(cat *Catalog) error {
	if err := cat.Level.CheckKnown(); err != nil {
		return fmt.Errorf("%w: %w", ErrSession, err)
	}
	// The catalog was rebuilt without the slaves that had heard of a raise. This
	// slave may hold data that members of the lower level cannot copy.
	if cat.Level.OrFirst() < p.Level() {
		return fmt.Errorf("%w: the master's catalog is at feature level %d, and this slave is already at level %d; upgrade every master and slave",
			ErrSession, cat.Level.OrFirst(), p.Level())
	}
	return nil
}

// upgradeStore moves the store to the format that the level allows. The catalog
// with that level must have been given to SetState.
func (p *Participant) upgradeStore() error {
	if p.storeUpgraded || p.Level() < LevelStoreFormat2 {
		return nil
	}
	err := p.store.Upgrade()
	p.storeUpgraded = err == nil
	return err
}
