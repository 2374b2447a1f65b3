package catalog

import (
	"errors"
	"fmt"
	"net"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

// This file keeps damage from coming in from another master.

// checkCall returns an error if a call has a damaged entry. An entry travels with the
// checksum under which its leader stored it, also from a leader of the first release.
// That release does not check what it reads, so a flipped bit would reach each follower
// that is behind, and none of them would start again.
func checkCall(call raft.RPC) error {
	request, ok := call.Command.(*raft.AppendEntriesRequest)
	if !ok {
		return nil
	}
	for i, entry := range request.Entries {
		index := request.PrevLogEntry + 1 + uint64(i)
		if entry == nil || !isIntact(entry, index) || hasDamagedCommand(entry) {
			return fmt.Errorf("log entry %d from the master at %s: %w", index, memberAt(raft.ServerAddress(request.Addr)).address, errDamaged)
		}
	}
	return nil
}

// hasDamagedCommand finds the damage that a follower of the first release has stored
// under a new checksum, and passes on once it leads.
func hasDamagedCommand(entry *raft.Log) bool {
	if entry.Type != raft.LogCommand {
		return false
	}
	_, _, err := unseal(entry.Data)
	return errors.Is(err, errDamaged)
}

// admitCall is checkCall, and tells the operator.
func (g *Group) admitCall(call raft.RPC) error {
	err := checkCall(call)
	if err != nil && g.contacts.mayComplain() {
		g.cfg.Log.Error("refused a damaged entry", "cause", err, "next", "restart that master, which then checks its catalog")
	}
	return err
}

// maxRaftFrame is the most bytes of Raft's protocol that one frame carries.
const maxRaftFrame = 32 << 10

// A framedConn carries Raft's protocol in checksummed frames. Raft has no checksums
// of its own, so a bit that flipped on the way could change a term, a commit index,
// or the members that come with a snapshot.
type framedConn struct {
	net.Conn
	frames *wire.Reader
	unread []byte
}

// withFrames frames a connection of wire.RoleRaft if both programs can. Each side
// knows the other's newest level from the handshake, so they decide alike.
func (g *Group) withFrames(conn net.Conn, other tpc.Level) net.Conn {
	if min(g.newestLevel(), other) < tpc.LevelStoreFormat2 {
		return conn
	}
	return &framedConn{Conn: conn, frames: wire.NewReader(conn, 2*maxRaftFrame)}
}

func (c *framedConn) Read(p []byte) (int, error) {
	for len(c.unread) == 0 {
		var next []byte
		if err := wire.Read(c.frames, &next, wire.Bytes); err != nil {
			return 0, err
		}
		c.unread = next
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *framedConn) Write(p []byte) (written int, err error) {
	for written < len(p) {
		part := p[written:min(written+maxRaftFrame, len(p))]
		if _, err := c.Conn.Write(wire.AppendFrame(nil, &part, wire.Bytes)); err != nil {
			return written, err
		}
		written += len(part)
	}
	return written, nil
}
