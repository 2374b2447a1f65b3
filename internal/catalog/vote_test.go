package catalog

import (
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// A hookedStable asks a hook before each write of a term or a vote.
type hookedStable struct {
	raft.StableStore
	hook *atomic.Pointer[stableHook]
}

// A stableHook gets a number of 0 for a value that is not one.
type stableHook func(key string, number uint64) error

func (s hookedStable) ask(key []byte, number uint64) error {
	if hook := s.hook.Load(); hook != nil {
		return (*hook)(string(key), number)
	}
	return nil
}

func (s hookedStable) Set(key, value []byte) error {
	if err := s.ask(key, 0); err != nil {
		return err
	}
	return s.StableStore.Set(key, value)
}

func (s hookedStable) SetUint64(key []byte, value uint64) error {
	if err := s.ask(key, value); err != nil {
		return err
	}
	return s.StableStore.SetUint64(key, value)
}

// A loneVoter is the only master of three that runs. The test speaks for the others.
type loneVoter struct {
	*Group
	hook   atomic.Pointer[stableHook]
	server raft.Server
	peers  []raft.Server
	caller *raft.NetworkTransport
}

func newLoneVoter(t *testing.T) *loneVoter {
	v := &loneVoter{}
	seats := newSeats(t, 3)
	seats[0].cfg.wrapStable = func(s raft.StableStore) raft.StableStore { return hookedStable{s, &v.hook} }
	open(t, seats...)
	l, _, _ := elect(t, seats...)
	l.awaitVoters(t, seats...)
	l.End()
	v.Group = seats[0].group.Load()
	peer := seats[1].group.Load()
	seats[1].close(t)
	seats[2].close(t)
	for _, server := range v.servers() {
		if string(server.ID) == v.self().id {
			v.server = server
		} else {
			v.peers = append(v.peers, server)
		}
	}
	v.caller = raft.NewNetworkTransport(newStream(peer.self(), peer.dialRaft), 2, 20*time.Second, io.Discard)
	t.Cleanup(func() { v.caller.Close() })
	eventually(t, "it has no leader", func() bool { return v.raft.State() == raft.Candidate })
	return v
}

func headerOf(from raft.Server) raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(from.ID), Addr: []byte(from.Address)}
}

func (v *loneVoter) heartbeat(from raft.Server, term uint64) error {
	request := &raft.AppendEntriesRequest{RPCHeader: headerOf(from), Term: term}
	return v.caller.AppendEntries(v.server.ID, v.server.Address, request, &raft.AppendEntriesResponse{})
}

// votesFor asks for a vote for a candidate whose last entry is of logTerm.
func (v *loneVoter) votesFor(t *testing.T, from raft.Server, term, logTerm uint64) bool {
	t.Helper()
	request := &raft.RequestVoteRequest{RPCHeader: headerOf(from), Term: term, LastLogTerm: logTerm}
	var response raft.RequestVoteResponse
	must(t, v.caller.RequestVote(v.server.ID, v.server.Address, request, &response))
	return response.Granted
}

// On a full disk a term waits for space, and elections go on meanwhile.
func TestATermThatWaitedDoesNotReplaceALaterOne(t *testing.T) {
	t.Parallel()
	v := newLoneVoter(t)
	early := v.raft.CurrentTerm() + 10
	late := early + 1
	waiting, space := make(chan struct{}), make(chan struct{})
	v.hook.Store(new(stableHook(func(_ string, term uint64) error {
		if term == early {
			close(waiting)
			<-space
		}
		return nil
	})))
	var calls sync.WaitGroup
	var earlyErr, lateErr error
	calls.Go(func() { earlyErr = v.heartbeat(v.peers[0], early) })
	<-waiting
	calls.Go(func() { lateErr = v.heartbeat(v.peers[1], late) })
	time.Sleep(300 * time.Millisecond) // for the later term to overtake, if it can
	close(space)
	calls.Wait()
	must(t, earlyErr)
	must(t, lateErr)
	stored, err := v.file.db.GetUint64([]byte("CurrentTerm"))
	must(t, err)
	if term := v.raft.CurrentTerm(); term != late || stored != late {
		t.Errorf("it has answered in term %d, and is now in term %d with %d stored", late, term, stored)
	}
}

// A vote takes two writes, and the disk can fill up between them.
func TestHalfAVoteIsNoVote(t *testing.T) {
	t.Parallel()
	v := newLoneVoter(t)
	former, next := v.peers[0], v.peers[1]
	term := v.raft.CurrentTerm() + 10
	if !v.votesFor(t, former, term, term) {
		t.Fatal("it refused a candidate that has every entry")
	}
	term++
	v.hook.Store(new(stableHook(func(key string, _ uint64) error {
		if key == "LastVoteCand" {
			return errNoSpace
		}
		return nil
	})))
	if v.votesFor(t, next, term, term) {
		t.Fatal("it gave a vote that it could not store")
	}
	v.hook.Store(nil)
	if v.votesFor(t, former, term, 0) {
		t.Fatal("it voted for a candidate that lacks its entries")
	}
	if !v.votesFor(t, next, term, term) {
		t.Fatal("it refused a candidate that has every entry, though there is space again")
	}
	if v.votesFor(t, former, term, term) {
		t.Fatal("it voted twice in one term")
	}
}
