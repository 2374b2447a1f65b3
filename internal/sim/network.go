package sim

import (
	"fmt"
	"hash/crc32"
	"strings"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/internal/wire/peer"
)

// The network is worse than TCP: it can lose, repeat and reorder single frames.
type network struct {
	sessions tpc.Session
	lure     *master // if not nil, the one that every slave dials
	noise    float64 // the chance of each such mishap
}

// A conn is one session between a slave and a master.
type conn struct {
	session   tpc.Session
	master    *master
	slave     *slave
	store     string   // the id of the slave's data, when it dialled
	life      *process // the slave's, when it dialled
	dialledAt int      // a moment
	up, down  pipe
}

// A pipe is one direction of a conn.
type pipe struct {
	name string
	free time.Duration // when all that is under way will have arrived
	cut  *bool         // while true, all is lost
}

// carry has arrive happen at the far end, after all that was sent before.
func (w *world) carry(p *pipe, to *process, arrive func()) {
	if *p.cut {
		return
	}
	delay := w.between(50*time.Microsecond, 2*time.Millisecond)
	if w.chance(w.noise) {
		delay = w.between(0, 2*silence)
	}
	p.free = max(p.free, w.now+delay)
	to.after(p.free-w.now, arrive)
}

// transmit sends a frame through the real encoding.
func (w *world) transmit(p *pipe, to *process, f tpc.Frame, receive func(tpc.Frame)) {
	if w.narrator != nil && !w.narrator.sent(p, &f) {
		return
	}
	body := wire.Append(nil, &f, peer.Frame)
	w.summary.Digest = w.summary.Digest*31 + uint64(w.now) + uint64(crc32.ChecksumIEEE(body))
	if w.log != nil {
		if text := describe(f); text != "" {
			w.logf("%s %s", p.name, text)
		}
	}
	arrive := func() {
		var f tpc.Frame
		if err := wire.Decode(body, &f, peer.Frame); err != nil {
			w.fail("%s: %v", p.name, err)
		}
		receive(f)
	}
	switch {
	case w.chance(w.noise):
		w.logf("%s frame %d is lost", p.name, f.Seq)
	case w.chance(w.noise) && !*p.cut:
		w.logf("%s frame %d is out of order", p.name, f.Seq)
		to.after(w.between(0, silence), arrive)
	case w.chance(w.noise) && !*p.cut:
		to.after(w.between(0, silence), arrive)
		fallthrough
	default:
		w.carry(p, to, arrive)
	}
}

// describe leaves out the messages that are sent all the time.
func describe(f tpc.Frame) string {
	var words []string
	for _, m := range f.Messages {
		switch m := m.(type) {
		case *tpc.Pulse, *tpc.Sweep:
		case *tpc.Fence:
			words = append(words, fmt.Sprintf("Fence{epoch %d}", m.Catalog.Epoch))
		case *tpc.Placement:
			words = append(words, "Placement")
		case *tpc.VoteRequest:
			words = append(words, fmt.Sprintf("VoteRequest%v", *m))
		case *tpc.Answer:
			if m.Code != 0 || len(m.Names)+len(m.Items)+len(m.Pieces)+len(m.Results)+len(m.Entries) > 0 {
				words = append(words, fmt.Sprintf("Answer%.200q", fmt.Sprint(*m)))
			}
		default:
			words = append(words, strings.TrimPrefix(fmt.Sprintf("%T", m), "*tpc.")+fmt.Sprintf("%.300q", fmt.Sprintf("%+v", m)[1:]))
		}
	}
	return strings.Join(words, " ")
}
