package catalog

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

const (
	// A round that has outlasted a pollTick is put to every member.
	pollTick = 10 * time.Millisecond

	pollPulse   = 200 * time.Millisecond // between questions that only show who is up
	pollSilence = time.Second            // after which a member counts as down
	maxPollSize = 16
)

// A poll confirms that a leader has no successor, by asking a majority for
// their Raft terms. Whoever votes in a later term stores it first, and any two
// majorities meet, even across a change of one member. So if no answer is later
// than the leader's own term, nobody had been elected when it asked.
//
// Raft's VerifyLeader would count replies to heartbeats that were sent earlier.
type poll struct {
	group     *Group
	term      uint64
	confirmed func()
	deposed   chan struct{}
	depose    func()

	mu        sync.Mutex
	witnesses []*witness // the one that answered last comes first
	round     uint64
	voters    []raft.Server // of the round; nil once it is over
	ticked    uint64        // the round at the last tick
}

// A witness is another member. It is asked one question at a time, so a write
// to it never blocks.
type witness struct {
	member
	dismiss context.CancelFunc

	conn     net.Conn  // nil while there is none
	newest   tpc.Level // that the program at the other end of conn knows
	busy     bool
	asked    uint64 // the round of the last question
	answered uint64
	askedAt  time.Time
	heardAt  time.Time
}

func (p *poll) isUp(w *witness) bool {
	return w.conn != nil && time.Since(w.heardAt) < p.group.stretch(pollSilence)
}

var question = wire.AppendFrame(nil, new(uint64), wire.Uint)

// answerPolls is the witness's side.
func (g *Group) answerPolls(conn net.Conn) error {
	defer context.AfterFunc(g.stream.life, func() { conn.Close() })()
	in := wire.NewReader(conn, maxPollSize)
	var answer []byte
	for {
		if _, err := in.Next(); err != nil {
			return err
		}
		answer = wire.AppendFrame(answer[:0], new(g.raft.CurrentTerm()), wire.Uint)
		if _, err := conn.Write(answer); err != nil {
			return err
		}
	}
}

func newPoll(g *Group, term uint64, confirmed func()) *poll {
	p := &poll{group: g, term: term, confirmed: confirmed, deposed: make(chan struct{})}
	p.depose = sync.OnceFunc(func() { close(p.deposed) })
	return p
}

// ask begins a round, and troubles no more members than it takes.
func (p *poll) ask() (confirmed bool) {
	voters := p.group.servers()
	if p.group.raft.CurrentTerm() != p.term {
		p.depose()
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.round++
	p.voters = voters
	lacking := p.lacking()
	if lacking <= 0 {
		p.voters = nil
		return true
	}
	for _, w := range p.witnesses {
		if lacking > 0 && p.votes(w.id) && p.put(w) {
			lacking--
		}
	}
	return false
}

func (p *poll) votes(id string) bool {
	return slices.ContainsFunc(p.voters, func(s raft.Server) bool { return string(s.ID) == id && s.Suffrage == raft.Voter })
}

// lacking returns how many more answers the round needs.
func (p *poll) lacking() int {
	voters, agreed := 0, 0
	for _, s := range p.voters {
		if s.Suffrage != raft.Voter {
			continue
		}
		voters++
		id := string(s.ID)
		if id == p.group.self().id || slices.ContainsFunc(p.witnesses, func(w *witness) bool { return w.id == id && w.answered == p.round }) {
			agreed++
		}
	}
	return voters/2 + 1 - agreed
}

// put sends w the question, unless it cannot take one.
func (p *poll) put(w *witness) bool {
	if w.conn == nil || w.busy {
		return false
	}
	w.busy, w.asked, w.askedAt = true, p.round, time.Now()
	_, err := w.conn.Write(question) // if this fails, so does the read, or else tick closes the connection
	return err == nil
}

// hear takes an answer, and reports whether it completes the round.
func (p *poll) hear(w *witness) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.busy, w.answered, w.heardAt = false, w.asked, time.Now()
	if i := slices.Index(p.witnesses, w); i > 0 {
		copy(p.witnesses[1:], p.witnesses[:i])
		p.witnesses[0] = w
	}
	switch {
	case p.voters == nil:
	case p.lacking() <= 0:
		p.voters = nil
		return true
	case w.answered != p.round:
		p.put(w)
	}
	return false
}

// run keeps a connection to every other member until ctx ends.
func (p *poll) run(ctx context.Context) {
	var attending sync.WaitGroup
	defer attending.Wait()
	every(ctx, pollTick, func() {
		members := p.group.members()
		p.mu.Lock()
		defer p.mu.Unlock()
		p.witnesses = slices.DeleteFunc(p.witnesses, func(w *witness) bool {
			gone := !slices.ContainsFunc(members, func(m member) bool { return m.id == w.id }) && !p.votes(w.id)
			if gone {
				w.dismiss()
			}
			return gone
		})
		for _, m := range members {
			if m.id != p.group.self().id && !slices.ContainsFunc(p.witnesses, func(w *witness) bool { return w.id == m.id }) {
				ctx, dismiss := context.WithCancel(ctx)
				w := &witness{member: m, dismiss: dismiss}
				p.witnesses = append(p.witnesses, w)
				attending.Go(func() { p.attend(ctx, w) })
			}
		}
		p.tick()
	})
}

func (p *poll) tick() {
	slow := p.voters != nil && p.ticked == p.round
	p.ticked = p.round
	for _, w := range p.witnesses {
		switch since := time.Since(w.askedAt); {
		case w.conn != nil && w.busy && since > 2*p.group.stretch(pollSilence):
			w.conn.Close()
		case slow && w.answered != p.round, since > pollPulse:
			p.put(w)
		}
	}
}

func (p *poll) attend(ctx context.Context, w *witness) {
	for ok := true; ok; ok = sleep(ctx, redialDelay) {
		if conn, welcome, err := p.group.dial(ctx, wire.RoleConfirm, w.member); err == nil {
			p.listen(ctx, w, conn, tpc.Level(welcome.Level))
		}
	}
}

func (p *poll) listen(ctx context.Context, w *witness, conn net.Conn, newest tpc.Level) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	p.connect(w, conn, newest)
	defer func() {
		if ctx.Err() == nil { // or else HandOver still wants to know who was up
			p.connect(w, nil, 0)
		}
	}()
	for in := wire.NewReader(conn, maxPollSize); ; {
		var term uint64
		if wire.Read(in, &term, wire.Uint) != nil {
			return
		}
		if term > p.term {
			p.depose()
			return
		}
		if p.hear(w) {
			p.confirmed()
		}
	}
}

func (p *poll) connect(w *witness, conn net.Conn, newest tpc.Level) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.conn, w.newest, w.busy = conn, newest, false
	p.put(w)
}

// heardLately returns the ids of the other members that are up.
func (p *poll) heardLately() (ids []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.witnesses {
		if p.isUp(w) {
			ids = append(ids, w.id)
		}
	}
	return ids
}

// levelOf returns the newest level that another member knows, if that member is up.
func (p *poll) levelOf(id string) (newest tpc.Level, up bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.witnesses {
		if w.id == id && p.isUp(w) {
			return w.newest, true
		}
	}
	return 0, false
}
