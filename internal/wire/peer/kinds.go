package peer

import (
	"fmt"
	"reflect"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

// A tag says which type a message has. The numbers are sent.
type tag uint8

var kinds = [...]kind{
	1:  kindOf(refusal),
	2:  kindOf(fence),
	3:  kindOf(report),
	4:  kindOf(empty[tpc.Assure]),
	5:  kindOf(placement),
	6:  kindOf(voteRequest),
	7:  kindOf(vote),
	8:  kindOf(outcome),
	9:  kindOf(ack),
	10: kindOf(forget),
	11: kindOf(empty[tpc.Flush]),
	12: kindOf(pulse),
	13: kindOf(damage),
	14: kindOf(hold),
	15: kindOf(release),
	16: kindOf(read),
	17: kindOf(list),
	18: kindOf(sweep),
	19: kindOf(survey),
	20: kindOf(compare),
	21: kindOf(fetch),
	22: kindOf(install),
	23: kindOf(answer),
	24: kindOf(inspect),
	25: kindOf(describeCopies),
}

// A kind is one type of message.
type kind struct {
	typ  reflect.Type
	code wire.Coder[tpc.Message] // makes the message if it is nil
}

func kindOf[T any, P interface {
	*T
	tpc.Message
}](code func(*wire.Codec, *T)) kind {
	return kind{reflect.TypeFor[P](), func(c *wire.Codec, m *tpc.Message) {
		if *m == nil {
			*m = P(new(T))
		}
		code(c, (*m).(P))
	}}
}

var tags = func() map[reflect.Type]tag {
	tags := make(map[reflect.Type]tag, len(kinds))
	for t, k := range kinds {
		tags[k.typ] = tag(t)
	}
	return tags
}()

// message codes a message as its tag and its body.
func message(c *wire.Codec, m *tpc.Message) {
	defer c.End(c.Begin())
	var t tag
	if !c.Decoding() {
		t = tags[reflect.TypeOf(*m)]
	}
	wire.Uint(c, &t)
	if t == 0 || int(t) >= len(kinds) {
		c.Fail(fmt.Errorf("unknown kind of message %d", t))
		return
	}
	kinds[t].code(c, m)
}

// empty codes a message that has no fields.
func empty[T any](c *wire.Codec, _ *T) { c.End(c.Begin()) }
