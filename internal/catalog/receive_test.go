package catalog

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

// The test is a leader of the first release, which sends whatever it reads.
func TestDamageFromTheLeaderIsNotStored(t *testing.T) {
	t.Parallel()
	v := newLoneVoter(t)
	var last raft.Log
	must(t, v.file.db.GetLog(v.raft.LastIndex(), &last))
	header, term := headerOf(v.peers[0]), v.raft.CurrentTerm()+10
	send := func(spoil func(*raft.Log)) error {
		entry := &raft.Log{Index: last.Index + 1, Term: term, Type: raft.LogCommand, Data: raiseCommand(0)}
		entry.Extensions = entrySum(entry)
		spoil(entry)
		request := &raft.AppendEntriesRequest{RPCHeader: header, Term: term, PrevLogEntry: last.Index, PrevLogTerm: last.Term, Entries: []*raft.Log{entry}}
		return v.caller.AppendEntries(v.server.ID, v.server.Address, request, &raft.AppendEntriesResponse{})
	}
	for name, spoil := range map[string]func(*raft.Log){
		"its data":     func(e *raft.Log) { e.Data[9] ^= 1 },
		"its term":     func(e *raft.Log) { e.Term ^= 1 },
		"its index":    func(e *raft.Log) { e.Index ^= 64 },
		"its type":     func(e *raft.Log) { e.Type = raft.LogConfiguration },
		"its checksum": func(e *raft.Log) { e.Extensions = nil },
		"its data, under a new checksum": func(e *raft.Log) {
			e.Data[9] ^= 1
			e.Extensions = entrySum(e)
		},
	} {
		if err := send(spoil); err == nil || !strings.Contains(err.Error(), "damaged") || v.raft.LastIndex() != last.Index {
			t.Fatalf("%s: got %v, and the log ends at %d", name, err, v.raft.LastIndex())
		}
	}

	state := seal(kindState, []byte("{}\n"))
	state[headerSize] ^= 1
	request := &raft.InstallSnapshotRequest{
		RPCHeader: header, SnapshotVersion: raft.SnapshotVersionMax, Term: term, LastLogIndex: 100, LastLogTerm: term,
		Configuration: raft.EncodeConfiguration(raft.Configuration{Servers: v.servers()}), Size: int64(len(state)),
	}
	err := v.caller.InstallSnapshot(v.server.ID, v.server.Address, request, &raft.InstallSnapshotResponse{}, bytes.NewReader(state))
	if stored, _ := v.file.snapshots.latest(); err == nil || stored != nil {
		t.Fatalf("a damaged snapshot gave %v, and %+v is stored", err, stored)
	}

	must(t, send(func(*raft.Log) {}))
	if v.raft.LastIndex() != last.Index+1 || v.Damage() != nil {
		t.Errorf("after an intact entry the log ends at %d, with damage %v", v.raft.LastIndex(), v.Damage())
	}
}

// A bufferConn reads what was written to it.
type bufferConn struct {
	net.Conn
	buffer *bytes.Buffer
}

func (c bufferConn) Read(p []byte) (int, error)  { return c.buffer.Read(p) }
func (c bufferConn) Write(p []byte) (int, error) { return c.buffer.Write(p) }

func TestABitThatFlipsBetweenMastersEndsTheConnection(t *testing.T) {
	var sent bytes.Buffer
	conn := new(Group).withFrames(bufferConn{buffer: &sent}, tpc.NewestLevel)
	message := bytes.Repeat([]byte("raft"), maxRaftFrame)
	_, err := conn.Write(message)
	must(t, err)
	sent.Bytes()[sent.Len()-1] ^= 1
	got, err := io.ReadAll(conn)
	if !errors.Is(err, wire.ErrMalformed) || !bytes.Equal(got, message[:3*maxRaftFrame]) {
		t.Errorf("got %d bytes and %v", len(got), err)
	}
}
