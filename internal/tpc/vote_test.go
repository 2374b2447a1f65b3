package tpc

import (
	"reflect"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

// Most of this package is tested in internal/sim, on the real store. These are
// the cases that a real store cannot be brought to at will.

// fullLog is a store that has no room for any batch.
type fullLog struct{ Store }

func (fullLog) SetState(*State) error           { return nil }
func (fullLog) LastID() kv.Version              { return 0 }
func (fullLog) Begin(kv.Version) (Batch, error) { return nil, kv.ErrFull }

// The master asks for no flush while it sends batches. If refusing them caused
// no sync, no ACK would leave, and their verdicts would pile up in the catalog.
func TestARefusedVoteStillBringsOutTheACKsBeforeIt(t *testing.T) {
	p := &Participant{store: fullLog{}, fenced: true, state: State{Catalog: &Catalog{Epoch: 1, Partitions: 1}}}
	void, next := kv.MakeVersion(1, 1), kv.MakeVersion(1, 2)
	if err := p.Receive(Frame{Seq: 1, Messages: []Message{&Outcome{Batch: void, Void: true}, &VoteRequest{Batch: next}}}); err != nil {
		t.Fatal(err)
	}
	if ticket, ok := p.SyncWanted(); ok {
		p.Synced(ticket)
	}
	got, _ := p.Drain()
	if want := []Message{&Ack{Batch: void}, &Vote{Batch: next, Refused: kv.Full}}; !reflect.DeepEqual(got.Messages, want) {
		t.Errorf("the slave sent %d messages, and should send the ACK and then the refusal", len(got.Messages))
	}
}

func TestNothingIsLoggedBehindARefusedBatchUntilItIsVoid(t *testing.T) {
	p := &Participant{store: fullLog{}, fenced: true, state: State{Catalog: &Catalog{Epoch: 1, Partitions: 1}}}
	a, b, c := kv.MakeVersion(1, 1), kv.MakeVersion(1, 2), kv.MakeVersion(1, 3)
	err := p.Receive(Frame{Seq: 1, Messages: []Message{
		&VoteRequest{Batch: a}, &VoteRequest{Batch: b}, &Outcome{Batch: a, Void: true}, &VoteRequest{Batch: c},
	}})
	if err != nil {
		t.Fatal(err)
	}
	ticket, _ := p.SyncWanted()
	p.Synced(ticket)
	got, _ := p.Drain()
	// Full is the store's word, so it shows that the store was asked.
	want := []Message{&Vote{Batch: a, Refused: kv.Full}, &Vote{Batch: b, Refused: kv.Unavailable}, &Ack{Batch: a}, &Vote{Batch: c, Refused: kv.Full}}
	if !reflect.DeepEqual(got.Messages, want) {
		t.Errorf("the slave sent %+v", got.Messages)
	}
}
