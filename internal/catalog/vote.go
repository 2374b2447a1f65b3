package catalog

import (
	"sync"

	"github.com/hashicorp/raft"
)

// This file keeps Raft's terms and votes right when their writes wait or fail, as
// they do on a full disk.

// The keys under which Raft stores its vote.
const (
	voteTermKey      = "LastVoteTerm"
	voteCandidateKey = "LastVoteCand"
)

// A voteStore stores a vote's candidate before its term.
//
// Raft writes the term first. If the candidate then failed, the one of an earlier
// term would count as voted for in this term, whatever entries it lacks. In the other
// order, half a vote changes only the vote of a term that is over.
//
// Raft votes on one goroutine, and always writes the two keys together.
type voteStore struct {
	raft.StableStore
	term uint64 // of the vote whose candidate comes next
}

func (s *voteStore) SetUint64(key []byte, value uint64) error {
	if string(key) == voteTermKey {
		s.term = value
		return nil
	}
	return s.StableStore.SetUint64(key, value)
}

func (s *voteStore) Set(key, value []byte) error {
	if err := s.StableStore.Set(key, value); err != nil || string(key) != voteCandidateKey {
		return err
	}
	return s.StableStore.SetUint64([]byte(voteTermKey), s.term)
}

// An orderedTransport passes a heartbeat that may change the term to Raft's main
// goroutine, in turn with all other calls.
//
// Raft handles a heartbeat on its connection's goroutine, so that a slow disk does not
// delay the answer. It compares the terms there, stores the new one, and takes no lock.
// A term that waited for the disk could then replace a later one, and the master would
// follow a deposed leader or vote twice.
type orderedTransport struct {
	*raft.NetworkTransport
	follows func(term uint64) bool
	admit   func(raft.RPC) error

	calls   chan raft.RPC
	closed  chan struct{}
	closing sync.Once
}

// newOrderedTransport takes a function that reports whether Raft is a follower in a term,
// and one whose error keeps a call from Raft.
func newOrderedTransport(network *raft.NetworkTransport, follows func(term uint64) bool, admit func(raft.RPC) error) *orderedTransport {
	t := &orderedTransport{NetworkTransport: network, follows: follows, admit: admit, calls: make(chan raft.RPC), closed: make(chan struct{})}
	go func() {
		for {
			select {
			case call := <-network.Consumer():
				t.enqueue(call)
			case <-t.closed:
				return
			}
		}
	}()
	return t
}

func (t *orderedTransport) enqueue(call raft.RPC) {
	if err := t.admit(call); err != nil {
		call.Respond(nil, err)
		return
	}
	select {
	case t.calls <- call:
	case <-t.closed:
	}
}

func (t *orderedTransport) Consumer() <-chan raft.RPC { return t.calls }

func (t *orderedTransport) SetHeartbeatHandler(handle func(raft.RPC)) {
	t.NetworkTransport.SetHeartbeatHandler(func(call raft.RPC) {
		if heartbeat, ok := call.Command.(*raft.AppendEntriesRequest); ok && t.follows(heartbeat.Term) {
			handle(call)
		} else {
			t.enqueue(call)
		}
	})
}

func (t *orderedTransport) Close() error {
	t.closing.Do(func() { close(t.closed) })
	return t.NetworkTransport.Close()
}

// follows reports whether this master is a follower in term.
func (g *Group) follows(term uint64) bool {
	select {
	case <-g.started:
		return g.raft.State() == raft.Follower && g.raft.CurrentTerm() == term
	default:
		return false
	}
}
