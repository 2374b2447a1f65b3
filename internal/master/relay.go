package master

import (
	"context"
	"math"
	"net"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const (
	// relayGrace is how long a reply may be late: after its request's deadline,
	// or after its master has lost the lead.
	relayGrace = 100 * time.Millisecond

	relayPulse   = 500 * time.Millisecond // of quiet, before a ping
	relaySilence = 3 * time.Second
	relayRedial  = 20 * time.Millisecond
)

// A relay is one connection to one epoch of another master, in the client
// protocol. The router's lock guards it.
//
// It gives back to the router the errands that can safely be sent again: those
// that never left, those that the leader turned away, and reads.
type relay struct {
	router  *router
	address string
	cut     context.CancelFunc

	conn    *meteredConn
	out     *wire.Writer[*errand] // nil until it is connected
	pending map[uint64]*errand
	encoded int64 // bytes

	retired time.Time // when it stopped taking errands
	signs   int64     // of life, at the last check
	heard   time.Time
	pinged  bool
}

// A meteredConn counts what it has sent, and the signs that its peer lives.
type meteredConn struct {
	net.Conn
	written atomic.Int64
	signs   atomic.Int64
}

func (c *meteredConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.signs.Add(int64(n))
	return n, err
}

func (c *meteredConn) Write(p []byte) (int, error) {
	const large = 64 << 10 // a buffer takes many small writes that nobody reads
	n, err := c.Conn.Write(p)
	c.written.Add(int64(n))
	c.signs.Add(int64(n / large))
	return n, err
}

func (r *router) startRelay(ctx context.Context, address string) *relay {
	l := &relay{router: r, address: address, pending: make(map[uint64]*errand)}
	ctx, l.cut = context.WithCancel(ctx)
	r.relays.Go(func() {
		defer l.end()
		conn, err := r.group.DialLeader(ctx, address)
		if err != nil {
			select {
			case <-time.After(relayRedial):
			case <-ctx.Done():
			}
			return
		}
		l.serve(ctx, conn)
	})
	return l
}

func (l *relay) open() bool { return l != nil && l.out != nil && l.retired.IsZero() }

func (l *relay) serve(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	l.begin(conn)
	for in := wire.NewReader(l.conn, wire.MaxReplySize); ; {
		var reply wire.Reply
		if wire.Read(in, &reply, wire.CodeReply) != nil {
			break
		}
		l.receive(reply)
	}
	l.out.Abort()
	<-l.out.Done()
}

func (l *relay) begin(conn net.Conn) {
	r := l.router
	r.mu.Lock()
	defer r.mu.Unlock()
	l.conn, l.heard = &meteredConn{Conn: conn}, time.Now()
	l.out = wire.NewWriter(l.conn, wire.WriterOptions[*errand]{Append: l.encode, Limit: math.MaxInt}) // the router has the bound
	if l.open() {
		r.relaying.Store(true)
		for _, e := range r.takeWaiting() {
			l.send(e)
		}
	}
}

func (l *relay) send(e *errand) {
	e.end, l.pending[e.request.ID] = 0, e
	_ = l.out.Send(e, 0) // if the connection has ended, end gives e back
}

// encode takes nil for a ping.
func (l *relay) encode(buf []byte, item **errand) []byte {
	e, start := *item, len(buf)
	request := wire.Request{Kind: wire.KindPing}
	if e != nil {
		request = e.request
		request.Timeout = max(1, time.Until(e.deadline))
	}
	buf = wire.AppendFrame(buf, &request, wire.CodeRequest)

	l.router.mu.Lock()
	defer l.router.mu.Unlock()
	if e != nil && l.pending[request.ID] == nil {
		return buf[:start] // its caller has been told that it never left
	}
	l.encoded += int64(len(buf) - start)
	if e != nil {
		e.end = l.encoded
	}
	return buf
}

func (l *relay) receive(reply wire.Reply) {
	r := l.router
	r.mu.Lock()
	defer r.mu.Unlock()
	e := l.pending[reply.ID]
	delete(l.pending, reply.ID)
	switch {
	case e == nil:
	case reply.Err == nil:
		r.finish(e, reply, nil)
	case reply.Elsewhere:
		l.retire()
		l.giveBack(e)
	default:
		r.finish(e, reply, reply.Err)
	}
}

func (l *relay) giveBack(e *errand) { l.router.waiting = append(l.router.waiting, e) }

func (l *relay) retire() {
	if l.retired.IsZero() {
		l.retired = time.Now()
		l.router.relaying.Store(false)
	}
}

// check ends a relay that has no more use, and the errands that are overdue.
func (l *relay) check(leader string) {
	if leader != l.address || l.router.closed {
		l.retire()
	}
	moved := leader != l.address && time.Since(l.retired) > relayGrace
	if !l.retired.IsZero() && len(l.pending) == 0 || moved || l.silent() {
		l.cut()
	}
	overdue := time.Now().Add(-relayGrace)
	for id, e := range l.pending {
		if e.deadline.After(overdue) || e.request.Kind == wire.KindVerify && e.end != 0 {
			continue
		}
		delete(l.pending, id)
		if e.end != 0 && e.request.Changes() {
			l.router.finish(e, wire.Reply{}, kv.Errorf(kv.Unknown, "the outcome is unknown: the leader at %s did not answer in time", l.address))
		} else {
			l.router.finish(e, wire.Reply{}, kv.Errorf(kv.Unavailable, "the leader at %s did not answer in time", l.address))
		}
	}
}

// silent finds a connection that has died while Raft's own still work.
func (l *relay) silent() bool {
	if l.out == nil {
		return false
	}
	if signs := l.conn.signs.Load(); signs != l.signs {
		l.signs, l.heard, l.pinged = signs, time.Now(), false
	}
	if !l.pinged && time.Since(l.heard) > relayPulse {
		l.heard, l.pinged = time.Now(), true
		_ = l.out.Send(nil, 0)
	}
	return time.Since(l.heard) > l.router.timeout.Stretch(relaySilence)
}

// end runs once nothing more can be written.
func (l *relay) end() {
	r := l.router
	r.mu.Lock()
	defer r.mu.Unlock()
	l.cut()
	l.retire()
	for _, e := range l.pending {
		if left := e.end != 0 && e.end <= l.conn.written.Load(); left && e.request.Changes() {
			r.finish(e, wire.Reply{}, kv.Errorf(kv.Unknown, "the outcome is unknown: lost the leader at %s", l.address))
		} else {
			l.giveBack(e)
		}
	}
	r.relay = nil
}
