package tpc

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tpckv/tpckv/kv"
)

var newMaster = ServerLevel{Name: "m1", Up: true, Newest: NewestLevel}

// upgrading returns the coordinator of a cluster at the first level, whose
// slaves s1 and s2 have yet to connect.
func upgrading() *Coordinator {
	return NewCoordinator(&Catalog{
		Cluster: "c", Epoch: 1, Partitions: 1, Replicas: 2, MinCopies: 1, Slaves: 2, LastID: 2,
		Members: []Member{{ID: 1, Name: "s1", Store: "s1"}, {ID: 2, Name: "s2", Store: "s2"}}, InSync: [][]SlaveID{{1, 2}},
	}, Config{})
}

func helloAt(name string, level Level) *Hello { return &Hello{Name: name, Store: name, Level: level} }

func flush(c *Coordinator) Output { return c.Flush(time.UnixMilli(1)) }

func sentTo(s Session, out Output) (messages []Message) {
	for _, o := range out.Frames {
		if o.Session == s {
			messages = append(messages, o.Frame.Messages...)
		}
	}
	return messages
}

func wantTooOld(t *testing.T, messages []Message) {
	t.Helper()
	if len(messages) != 1 {
		t.Fatalf("an old slave was sent %d messages, want only a refusal", len(messages))
	}
	if r, ok := messages[0].(*Refusal); !ok || r.Reset || !strings.Contains(r.Reason, "knows only up to level 1") {
		t.Errorf("an old slave was sent %+v", messages[0])
	}
}

func TestAMemberThatIsOldOrDownHoldsTheLevelBack(t *testing.T) {
	const old, down = "its program knows only up to level 1", "it is down"
	for _, test := range []struct {
		master ServerLevel
		slave  *Hello
		want   kv.LevelBlocker
	}{
		{ServerLevel{Name: "m2", Up: true}, helloAt("s2", NewestLevel), kv.LevelBlocker{Role: "master", Name: "m2", Reason: old}},
		{ServerLevel{Name: "m2", Newest: NewestLevel}, helloAt("s2", NewestLevel), kv.LevelBlocker{Role: "master", Name: "m2", Reason: down}},
		{newMaster, helloAt("s2", 0), kv.LevelBlocker{Role: "slave", Name: "s2", Reason: old}},
		{newMaster, nil, kv.LevelBlocker{Role: "slave", Name: "s2", Reason: down}},
	} {
		c := upgrading()
		c.SetMasters([]ServerLevel{newMaster, test.master})
		c.Connect(1, helloAt("s1", NewestLevel))
		if test.slave != nil {
			c.Connect(2, test.slave)
		}
		if cat := flush(c).Catalog; cat != nil {
			t.Errorf("%+v: the coordinator writes %+v", test.want, cat)
		}
		if s := c.Status(); s.Level != 1 || !slices.Equal(s.LevelBlockers, []kv.LevelBlocker{test.want}) {
			t.Errorf("the level is %d, held back by %+v; want %+v", s.Level, s.LevelBlockers, test.want)
		}
	}
}

func TestASlaveThatWasNewAndLeftHoldsTheLevelBack(t *testing.T) {
	c := upgrading()
	c.SetMasters([]ServerLevel{newMaster})
	c.Connect(1, helloAt("s1", NewestLevel))
	c.Disconnect(1, "it is being rolled back")
	c.Connect(2, helloAt("s2", NewestLevel))
	if cat := flush(c).Catalog; cat != nil {
		t.Errorf("the coordinator writes %+v", cat)
	}
}

func TestAnOldSlaveThatJoinsInTheSameWriteHoldsTheLevelBack(t *testing.T) {
	c := upgrading()
	c.SetMasters([]ServerLevel{newMaster})
	c.Connect(1, helloAt("s1", NewestLevel))
	c.Connect(2, helloAt("s2", NewestLevel))
	c.Connect(3, helloAt("s3", 0))
	if cat := flush(c).Catalog; len(cat.Members) != 3 || cat.Level != 0 {
		t.Errorf("the coordinator writes %+v", cat)
	}
}

func TestANewClusterRaisesItsLevelAsItForms(t *testing.T) {
	c := NewCoordinator(&Catalog{Cluster: "c", Epoch: 1, Partitions: 1, Replicas: 2, MinCopies: 1, Slaves: 2}, Config{})
	c.SetMasters([]ServerLevel{newMaster})
	c.Connect(1, helloAt("s1", NewestLevel))
	if cat := flush(c).Catalog; cat.Level != 0 {
		t.Fatalf("with one slave of two, the coordinator writes %+v", cat)
	}
	c.Recorded()
	c.Connect(2, helloAt("s2", NewestLevel))
	if cat := flush(c).Catalog; !cat.formed() || cat.Level != NewestLevel {
		t.Errorf("with both slaves, the coordinator writes %+v", cat)
	}
}

// raising returns a coordinator whose slaves are up, and whose raise is being written.
func raising(t *testing.T) *Coordinator {
	t.Helper()
	c := upgrading()
	for i, name := range []string{"s1", "s2"} {
		c.Connect(Session(i+1), helloAt(name, NewestLevel))
		c.Receive(Session(i+1), Frame{Seq: 1, Messages: []Message{&Report{}}})
	}
	if cat := flush(c).Catalog; cat != nil {
		t.Fatalf("before it knows the masters, the coordinator writes %+v", cat)
	}
	c.SetMasters([]ServerLevel{newMaster})
	if cat := flush(c).Catalog; cat == nil || cat.Level != NewestLevel {
		t.Fatalf("the coordinator writes %+v", cat)
	}
	return c
}

func TestSlavesGetTheRecordedLevelBeforeTheNextBatch(t *testing.T) {
	c := raising(t)
	c.Submit(Request{Txn: kv.Txn{Ops: []kv.Op{kv.Set("k", nil)}}, Timeout: time.Minute}, func(kv.Outcome, error) {})
	if out := flush(c); len(out.Frames) > 0 || c.Level() != FirstLevel {
		t.Fatalf("before the raise is recorded, the level is %d and the coordinator sends %+v", c.Level(), out.Frames)
	}
	c.Recorded()
	out := flush(c)
	for _, s := range []Session{1, 2} {
		messages := sentTo(s, out)
		if len(messages) != 2 {
			t.Fatalf("session %d gets %+v", s, messages)
		}
		placement, placed := messages[0].(*Placement)
		if _, asked := messages[1].(*VoteRequest); !placed || !asked || placement.Catalog.Level != NewestLevel {
			t.Errorf("session %d gets %+v and then %+v", s, messages[0], messages[1])
		}
	}
	if !slices.ContainsFunc(out.Events, func(e Event) bool { return e.What == "level raised" }) {
		t.Errorf("the events are %+v", out.Events)
	}
}

func TestASlaveThatGoesBackDuringTheRaiseIsRefused(t *testing.T) {
	c := raising(t)
	c.Disconnect(2, "it is being rolled back")
	c.Connect(3, helloAt("s2", 0))
	flush(c) // it is fenced at the first level
	c.Recorded()
	wantTooOld(t, sentTo(3, flush(c)))

	c.Connect(4, helloAt("s2", 0))
	wantTooOld(t, sentTo(4, flush(c)))
	if problem := c.Status().Slaves[1].Problem; !strings.Contains(problem, "upgrade it") {
		t.Errorf("the status says %q", problem)
	}
}

func TestTheLevelNeverFalls(t *testing.T) {
	cat := upgrading().catalog.next()
	cat.Level = NewestLevel
	lower := cat.next()
	lower.Level = 0
	if cat.Accepts(lower) {
		t.Error("a catalog with a lower level is accepted")
	}
	if rebuilt, _ := Rebuild([]*Hello{{Catalog: upgrading().catalog}, {Catalog: cat}}); rebuilt.Level != NewestLevel {
		t.Errorf("a rebuilt catalog has level %d", rebuilt.Level)
	}
}
