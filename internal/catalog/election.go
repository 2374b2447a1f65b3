package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// Followers give up on a silent leader one after another, lest they split
	// the vote: a turn apart, and all within lastTurn. Both scale with the timeout.
	turn     = 150 * time.Millisecond
	lastTurn = 280 * time.Millisecond

	// watchInterval is the time between nudges, until one has its effect.
	watchInterval = 20 * time.Millisecond
)

func raftConfig(id string, silence time.Duration) *raft.Config {
	conf := raft.DefaultConfig()
	conf.LocalID = raft.ServerID(id)
	conf.HeartbeatTimeout = silence
	conf.ElectionTimeout = silence + 1 // room for a nudge
	conf.LeaderLeaseTimeout = silence
	// At this interval an idle leader repeats what is committed, which also shows that
	// it lives. It does not grow: while the timeout is being raised one master at a time,
	// a follower with the default would stand against a leader with a long one.
	conf.CommitTimeout = min(silence, DefaultElectionTimeout) / 3
	conf.ShutdownOnRemove = false
	conf.SnapshotInterval = 250 * time.Millisecond
	conf.SnapshotThreshold = 64
	conf.TrailingLogs = 16
	return conf
}

// silence is how long a leader may go unheard.
func (g *Group) silence() time.Duration { return g.cfg.ElectionTimeout.Duration() }

// watch starts an election on time. Raft looks at the clock at random moments,
// and so would notice a silence only when it has lasted up to three times as long.
func (g *Group) watch(ctx context.Context) {
	for rest := watchInterval; sleep(ctx, rest); {
		_, leader := g.raft.LeaderWithID()
		quiet := time.Since(g.raft.LastContact())
		if leader == "" || g.raft.State() != raft.Follower {
			rest = g.silence() / 2
		} else if rest = max(g.patienceWith(leader)-quiet, 0); rest == 0 {
			g.nudge()
			rest = watchInterval
		}
	}
}

// patienceWith returns the silence after which it is this follower's turn to stand.
func (g *Group) patienceWith(leader raft.ServerID) time.Duration {
	heirs := slices.DeleteFunc(g.members(), func(m member) bool { return m.learner || m.id == string(leader) })
	rank := slices.IndexFunc(heirs, func(m member) bool { return m.id == g.self().id })
	step := g.cfg.ElectionTimeout.scale(min(turn, lastTurn/time.Duration(max(1, len(heirs)-1))))
	return g.silence() + time.Duration(max(rank, 0))*step
}

// nudge makes a follower look at the clock, as it does when its timeout is lowered.
func (g *Group) nudge() {
	conf := g.raft.ReloadableConfig()
	for _, conf.HeartbeatTimeout = range []time.Duration{g.silence() + 1, g.silence()} {
		if err := g.raft.ReloadConfig(conf); err != nil {
			panic(err)
		}
	}
}

// Leadership delivers true when this master gains the lead, and false when it
// loses it. Only the latest change is kept, so two trues in a row mean that the
// lead was lost in between.
func (g *Group) Leadership() <-chan bool { return g.raft.LeaderCh() }

// Leader returns the leader's address, if that is another master and known, and
// whether it has been heard so recently that others should be sent there.
func (g *Group) Leader() (address string, lively bool) {
	at, id := g.raft.LeaderWithID()
	if id == "" || string(id) == g.self().id {
		return "", false
	}
	return g.contacts.locate(memberAt(at)), time.Since(g.raft.LastContact()) < g.silence()/2
}

// Absence says why this master takes no part in a group, or is empty if it does.
func (g *Group) Absence() string {
	if _, ok := g.member(g.self().id); ok {
		return g.whyFull()
	}
	if len(g.servers()) > 0 {
		return fmt.Sprintf("the master at %s is not one of its cluster's masters", g.cfg.Address)
	}
	return fmt.Sprintf("the master at %s has yet to join its peers: %s", g.cfg.Address, g.contacts.waitingFor())
}

// HandOver gives the lead to the master that was heard last, if there is one.
// It may be called after End.
func (l *Lead) HandOver(ctx context.Context) error {
	g := l.group
	for _, id := range l.poll.heardLately() {
		if heir, ok := g.member(id); ok && !heir.learner {
			err := g.write(ctx, func() raft.Future {
				return g.raft.LeadershipTransferToServer(raft.ServerID(id), g.raftAddress(heir))
			})
			if errors.Is(err, raft.ErrNotLeader) {
				return nil
			}
			return err
		}
	}
	return nil
}
