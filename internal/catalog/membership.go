package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const (
	tendInterval = 200 * time.Millisecond
	catchUpPoll  = 10 * time.Millisecond
	catchUpTime  = 3 * time.Second
)

// ErrLeads says that the master to be removed must first hand over the lead.
var ErrLeads = errors.New("the master leads")

// Masters describes the members, in order of address.
func (l *Lead) Masters() []kv.MasterStatus {
	g, up := l.group, l.up()
	var masters []kv.MasterStatus
	for _, m := range g.members() {
		status := kv.MasterStatus{Address: m.address, Up: slices.Contains(up, m.id) && !m.learner && !g.isJoining(m)}
		if m.id == g.self().id {
			status.Address, status.Leader = g.cfg.Address, true
		}
		masters = append(masters, status)
	}
	slices.SortStableFunc(masters, func(a, b kv.MasterStatus) int { return cmp.Compare(a.Address, b.Address) })
	return slices.CompactFunc(masters, func(a, b kv.MasterStatus) bool { return a == b }) // one may be replacing another
}

func (l *Lead) up() []string { return append(l.poll.heardLately(), l.group.self().id) }

// tend admits the masters that turn up empty at an address which the group or
// this master's Peers name, and records where members have moved.
func (l *Lead) tend(ctx context.Context) {
	g := l.group
	complaints := make(map[string]string) // by address
	every(ctx, tendInterval, func() {
		g.recordMoves(ctx)
		for _, card := range g.probeAll(ctx, l.vacancies()) {
			if card == nil {
				continue
			}
			if err := l.consider(ctx, card); err != nil && ctx.Err() == nil && complaints[card.Address] != err.Error() {
				if len(complaints) > 2*MaxMasters {
					clear(complaints)
				}
				complaints[card.Address] = err.Error()
				g.cfg.Log.Warn("cannot admit a master", "master", card.Address, "cause", err)
			}
		}
	})
}

// vacancies returns the known addresses at which no voter is up.
func (l *Lead) vacancies() []string {
	addresses, up := slices.Clone(l.group.cfg.Peers), l.up()
	var taken []string
	for _, m := range l.group.members() {
		addresses = append(addresses, m.address)
		if !m.learner && slices.Contains(up, m.id) {
			taken = append(taken, m.address)
		}
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(slices.Compact(addresses), func(a string) bool { return slices.Contains(taken, a) })
}

// consider leaves alone a master that was removed and has kept its directory.
func (l *Lead) consider(ctx context.Context, card *wire.Card) error {
	g := l.group
	if err := g.estranged(card); err != nil {
		return err
	}
	if m, known := g.member(card.ID); known && m.learner || !known && card.Cluster == "" && g.soughtBy(card) {
		return g.enlist(ctx, card)
	}
	return nil
}

// soughtBy tells a master that means to join this group from one that only
// happens to have a known address.
func (g *Group) soughtBy(card *wire.Card) bool {
	return slices.ContainsFunc(g.members(), func(m member) bool {
		return m.address != card.Address && slices.Contains(card.Peers, m.address)
	})
}

// AddMaster makes the master that runs at address a member, in the place of any
// that was there. Its error is a *kv.Error.
func (l *Lead) AddMaster(ctx context.Context, address string) error {
	card, err := l.group.probe(ctx, address)
	if err != nil {
		return kv.Errorf(kv.Unavailable, "no master answers at %s; first start one there, with an empty directory and --peers: %v", kv.Printable(address), err)
	}
	if card.Address != address {
		return kv.Errorf(kv.Invalid, "the master at %s calls itself %s: add it by that address, or change its --advertise", kv.Printable(address), kv.Printable(card.Address))
	}
	if err := l.group.estranged(card); err != nil {
		return kv.Errorf(kv.Invalid, "%v; start it with an empty directory and --peers", err)
	}
	return l.group.enlist(ctx, card)
}

// enlist gives a master its vote only once it has the log, and after its
// predecessor has lost its own, so the majority never depends on either.
func (g *Group) enlist(ctx context.Context, card *wire.Card) error {
	g.changing.Lock()
	defer g.changing.Unlock()
	if err := g.tooOld(card.Address, tpc.Level(card.Level)); err != nil {
		return kv.Errorf(kv.Invalid, "%v", err)
	}
	recruit := member{id: card.ID, address: card.Address}
	if m, known := g.member(card.ID); known && !m.learner {
		return nil
	}
	others := slices.DeleteFunc(g.members(), func(m member) bool { return m.id == recruit.id })
	replaced := slices.DeleteFunc(slices.Clone(others), func(m member) bool { return g.contacts.locate(m) != recruit.address })
	switch {
	case recruit.address == g.cfg.Address:
		return kv.Errorf(kv.Invalid, "another master claims the leader's address, %s", g.cfg.Address)
	case len(others)-len(replaced) >= MaxMasters:
		return kv.Errorf(kv.Invalid, "the cluster has %d masters, which is the limit", MaxMasters)
	}
	if err := g.swap(ctx, replaced, recruit); err != nil {
		return kv.Errorf(kv.Unknown, "the master at %s may yet join: %v", kv.Printable(recruit.address), err)
	}
	g.cfg.Log.Info("master joined", "master", recruit.address, "replaces-another", len(replaced) > 0)
	return nil
}

func (g *Group) swap(ctx context.Context, replaced []member, recruit member) error {
	g.recruit.Store(&recruit)
	defer g.recruit.Store(nil)
	if err := g.enter(ctx, recruit, g.raft.AddNonvoter); err != nil {
		return err
	}
	if err := g.awaitCatchUp(ctx, recruit); err != nil {
		return err
	}
	for _, old := range replaced {
		if err := g.expel(ctx, old); err != nil {
			return err
		}
	}
	if err := g.enter(ctx, recruit, g.raft.AddVoter); err != nil {
		return err
	}
	// A follower that lacks this entry gives the recruit no vote. If the operator took the
	// recruit for up and stopped the leader now, the two would elect nobody.
	for _, m := range g.members() {
		if _, err := g.probe(ctx, m.address); err == nil && m.id != g.self().id {
			_ = g.awaitCatchUp(ctx, m) // the recruit has joined, however slow a follower is
		}
	}
	return nil
}

func (g *Group) isJoining(m member) bool {
	recruit := g.recruit.Load()
	return recruit != nil && recruit.id == m.id
}

func (g *Group) awaitCatchUp(ctx context.Context, m member) error {
	ctx, cancel := context.WithTimeout(ctx, g.stretch(catchUpTime))
	defer cancel()
	for goal := g.raft.CommitIndex(); sleep(ctx, catchUpPoll); {
		if card, err := g.probe(ctx, m.address); err == nil && card.ID == m.id && card.Index >= goal {
			return nil
		}
	}
	return errors.New("it has not caught up")
}

func (g *Group) enter(ctx context.Context, m member, as func(raft.ServerID, raft.ServerAddress, uint64, time.Duration) raft.IndexFuture) error {
	return g.write(ctx, func() raft.Future { return as(raft.ServerID(m.id), g.raftAddress(m), 0, 0) })
}

func (g *Group) expel(ctx context.Context, m member) error {
	return g.write(ctx, func() raft.Future { return g.raft.RemoveServer(raft.ServerID(m.id), 0, 0) })
}

// RemoveMaster takes the master at address out of the group, unless that would
// leave no majority up. Its error is ErrLeads or a *kv.Error.
func (l *Lead) RemoveMaster(ctx context.Context, address string) error {
	g := l.group
	g.changing.Lock()
	defer g.changing.Unlock()
	leaving := slices.DeleteFunc(g.members(), func(m member) bool { return m.address != address })
	staying := slices.DeleteFunc(g.members(), func(m member) bool { return m.address == address || m.learner })
	switch {
	case len(staying) == 0:
		return kv.Errorf(kv.Invalid, "%s is the only master: add another first", address)
	case !l.awaitMajority(ctx, staying):
		return kv.Errorf(kv.Unavailable, "without %s, no majority of the masters would be up: first remove or start those that are down", address)
	case address == g.cfg.Address:
		return ErrLeads
	}
	for _, m := range leaving {
		if err := g.expel(ctx, m); err != nil {
			return kv.Errorf(kv.Unknown, "the master at %s may or may not have been removed: %v", address, err)
		}
	}
	g.cfg.Log.Info("master removed", "master", address)
	return nil
}

// awaitMajority allows for a new leader, which has yet to hear from everybody.
func (l *Lead) awaitMajority(ctx context.Context, of []member) bool {
	ctx, cancel := context.WithTimeout(ctx, l.group.stretch(pollPulse))
	defer cancel()
	for ok := true; ok; ok = sleep(ctx, pollTick) {
		up := l.up()
		if len(slices.DeleteFunc(slices.Clone(of), func(m member) bool { return !slices.Contains(up, m.id) })) > len(of)/2 {
			return true
		}
	}
	return false
}
