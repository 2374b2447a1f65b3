package catalog

import (
	"cmp"
	"net"
	"slices"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// A master that does not know the cluster's feature level is kept out in two ways.
//
// If its file has a catalog of that level, it refuses to start: see formatOf.
//
// If its file has none, because it is empty or has missed the raise, the other
// masters do not talk to it. Otherwise it would store entries that it cannot
// apply, and Raft could still elect it. It would then hold the lead and serve
// nothing.

// newestLevel returns the highest level that this master knows.
func (g *Group) newestLevel() tpc.Level { return cmp.Or(g.cfg.newestLevel, tpc.NewestLevel) }

// level returns the cluster's level, as far as this master has heard. After a
// restart only the file has it, since Raft applies its log once there is a leader.
func (g *Group) level() tpc.Level {
	level := tpc.Level(g.machine.level.Load())
	if g.file.stored != nil {
		level = max(level, g.file.stored.Level)
	}
	return level
}

// tooOld returns an error if another master does not know the cluster's level.
func (g *Group) tooOld(address string, newest tpc.Level) *kv.Error {
	level := g.level()
	if newest.OrFirst() >= level {
		return nil // without building a name, since every write on a levelConn comes here
	}
	return kv.Errorf(kv.Denied, "%v", level.CheckServer("the master at "+kv.Printable(address), newest))
}

// requireLevel closes a connection that this master has dialed, if the other
// master is too old. Otherwise it returns a levelConn.
func (g *Group) requireLevel(conn net.Conn, address string, newest tpc.Level) (net.Conn, error) {
	if err := g.tooOld(address, newest); err != nil {
		conn.Close()
		return nil, err
	}
	return levelConn{conn, g, address, newest}, nil
}

// A levelConn is a connection to another master. It fails once the cluster's
// level is one that the other master does not know. The handshake's check is not
// enough: a master can connect with an old program while the raise is being written.
type levelConn struct {
	net.Conn
	group   *Group
	address string
	newest  tpc.Level
}

func (c levelConn) Write(p []byte) (int, error) {
	if err := c.group.tooOld(c.address, c.newest); err != nil {
		c.Close() // or else a reader would wait for the answer
		return 0, err
	}
	return c.Conn.Write(p)
}

// MasterLevels describes the programs of all members, in order of address.
func (l *Lead) MasterLevels() []tpc.ServerLevel {
	g := l.group
	var levels []tpc.ServerLevel
	for _, m := range g.members() {
		level := tpc.ServerLevel{Name: g.cfg.Address, Up: true, Newest: g.newestLevel()}
		if m.id != g.self().id {
			level.Name = m.address
			level.Newest, level.Up = l.poll.levelOf(m.id)
		}
		levels = append(levels, level)
	}
	slices.SortStableFunc(levels, func(a, b tpc.ServerLevel) int { return cmp.Compare(a.Name, b.Name) })
	return levels
}
