package client

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/socket"
	"github.com/tpckv/tpckv/internal/wire"
)

var (
	errSilent  = errors.New("it stopped answering")
	errRetired = errors.New("the connection was given up")
)

// A conn is one connection to a master, shared by many calls. Callers queue
// only ids: the writer encodes a request when its turn comes, so that one which
// is withdrawn before then has certainly not left.
type conn struct {
	address string
	cluster wire.Cluster // as its master described it when it was dialed
	socket  *meter
	writer  *wire.Writer[uint64]

	silent  atomic.Bool // it has said nothing for too long, but may yet
	retired atomic.Bool // it takes no new calls; written under mu

	// A provisional connection was chosen while most of the listed masters did not
	// answer, so its cluster may not be theirs.
	provisional atomic.Bool

	// A superseded connection is to a master that forwards. It is no longer the
	// current one, but goes on serving its calls and its pins.
	superseded atomic.Bool
	leader     atomic.Pointer[string] // that its master has named, until that is tried
	scouting   atomic.Bool            // a better master is being looked for

	mu      sync.Mutex
	pending map[uint64]*call
	lastID  uint64
	encoded int64       // bytes of frames
	err     error       // why it ended
	shared  bool        // the last call found another pending
	alarm   *time.Timer // ends the calls that are late
	alarmAt time.Time   // zero while it is not set
}

// pingID is the id of pings, whose replies belong to no call.
const pingID = 0

func newConn(address string, c net.Conn) *conn {
	cn := &conn{address: address, socket: &meter{Conn: c}, pending: map[uint64]*call{}}
	cn.writer = wire.NewWriter(cn.socket, wire.WriterOptions[uint64]{Append: cn.appendRequest})
	return cn
}

func (cn *conn) usable() bool { return cn != nil && !cn.retired.Load() && !cn.silent.Load() }

// exchange sends k, and waits until it has a reply or is lost. If ctx or the
// deadline ends the wait, it returns false, having set k.left.
func (cn *conn) exchange(ctx context.Context, k *call) bool {
	k.end, k.reply, k.lost, k.left, k.late = 0, wire.Reply{}, nil, false, false
	if time.Until(k.deadline) <= 0 || ctx.Err() != nil {
		return false
	}
	id, alone, err := cn.add(k)
	if err != nil {
		k.lost = err
		return true
	}
	if !cn.enqueue(ctx, id, k, alone) || !k.await(ctx) {
		if cn.withdraw(id) {
			return false
		}
		<-k.done
	}
	return !k.late
}

// add also says whether k seems to have the connection to itself, as the call
// before it had.
func (cn *conn) add(k *call) (id uint64, alone bool, err error) {
	cn.mu.Lock()
	defer cn.mu.Unlock()
	if cn.err != nil {
		return 0, false, cn.err
	}
	shared := len(cn.pending) > 0
	alone, cn.shared = !shared && !cn.shared, shared
	cn.lastID++
	k.request.ID = cn.lastID
	cn.pending[cn.lastID] = k
	cn.ringBy(k.deadline)
	return cn.lastID, alone, nil
}

// enqueue returns false if ctx or the deadline ended a wait for room. That the
// writer has ended is no matter here, since the call is then about to be lost.
func (cn *conn) enqueue(ctx context.Context, id uint64, k *call, alone bool) bool {
	for size := k.request.Txn.Size(); ; {
		first, err := cn.writer.Queue(id, size)
		if first && alone {
			cn.writer.Push()
		} else if first {
			cn.writer.Wake() // which lets other calls share the write
		}
		if !errors.Is(err, wire.ErrQueueFull) {
			return true
		}
		ctx, cancel := context.WithDeadline(ctx, k.deadline)
		late := cn.writer.WaitRoom(ctx) != nil && ctx.Err() != nil
		cancel()
		if late {
			return false
		}
	}
}

// withdraw reports whether the call was still pending.
func (cn *conn) withdraw(id uint64) bool {
	cn.mu.Lock()
	defer cn.mu.Unlock()
	k, ok := cn.pending[id]
	if ok {
		k.left = k.end != 0
		delete(cn.pending, id)
	}
	return ok
}

func (cn *conn) appendRequest(buf []byte, id *uint64) []byte {
	cn.mu.Lock()
	defer cn.mu.Unlock()
	start := len(buf)
	if k := cn.pending[*id]; k != nil {
		k.request.Timeout = mastersShare(time.Until(k.deadline))
		buf = wire.AppendFrame(buf, &k.request, wire.CodeRequest)
		k.end = cn.encoded + int64(len(buf)-start)
	} else if *id == pingID {
		buf = wire.AppendFrame(buf, &wire.Request{ID: pingID, Kind: wire.KindPing}, wire.CodeRequest)
	}
	cn.encoded += int64(len(buf) - start)
	return buf
}

// mastersShare is a little less than the time left, so that a master that gives
// up can still tell the caller why, and that nothing was applied.
func mastersShare(left time.Duration) time.Duration {
	return max(left-min(left/5, 250*time.Millisecond), time.Millisecond)
}

// receive hands replies to their calls until the connection ends, and then
// loses the calls that remain.
func (cn *conn) receive() {
	reader := wire.NewReader(cn.socket, wire.MaxReplySize)
	var reply wire.Reply
	for {
		reply = wire.Reply{}
		if err := wire.Read(reader, &reply, wire.CodeReply); err != nil {
			cn.abort(err)
			break
		}
		cn.deliver(&reply)
	}
	<-cn.writer.Done()
	cn.mu.Lock()
	defer cn.mu.Unlock()
	if cn.alarm != nil {
		cn.alarm.Stop()
	}
	for id, k := range cn.pending {
		k.left = k.end != 0 && k.end <= cn.socket.written
		cn.lose(id, cn.err)
	}
}

// deliver drops a reply that nobody waits for. Ids are never reused, so a late
// one cannot be taken for another call's.
func (cn *conn) deliver(reply *wire.Reply) {
	cn.hint(reply.Leader)
	cn.mu.Lock()
	k := cn.pending[reply.ID]
	delete(cn.pending, reply.ID)
	cn.mu.Unlock()
	if k != nil {
		k.reply = *reply
		k.done <- struct{}{}
	}
}

// hint notes the leader that the master has named, if any.
func (cn *conn) hint(leader string) {
	if leader != "" && leader != cn.address && cn.leader.Load() == nil {
		cn.leader.Store(new(leader))
	}
}

// lose ends a pending call. The caller holds mu.
func (cn *conn) lose(id uint64, why error) {
	k := cn.pending[id]
	delete(cn.pending, id)
	k.lost = why
	k.done <- struct{}{}
}

// abort ends the connection now.
func (cn *conn) abort(why error) {
	cn.mu.Lock()
	cn.refuse(why)
	cn.mu.Unlock()
	cn.writer.Abort()
}

// refuse turns new calls away. The caller holds mu.
func (cn *conn) refuse(why error) {
	if cn.err == nil {
		cn.err = why
	}
	cn.retired.Store(true)
}

// retire sends every call elsewhere that can safely go, and lets the writes that
// have left unguarded wait for their replies. The connection ends after the last.
func (cn *conn) retire() {
	cn.mu.Lock()
	defer cn.mu.Unlock()
	cn.refuse(errRetired)
	for id, k := range cn.pending {
		if !k.writes || k.end == 0 || k.guarded {
			k.left = k.end != 0
			cn.lose(id, errRetired)
		}
	}
}

func (cn *conn) idle() bool {
	cn.mu.Lock()
	defer cn.mu.Unlock()
	return len(cn.pending) == 0
}

// onlyPinned reports whether calls wait, and all are at pins.
func (cn *conn) onlyPinned() bool {
	cn.mu.Lock()
	defer cn.mu.Unlock()
	for _, k := range cn.pending {
		if k.request.Pin == 0 {
			return false
		}
	}
	return len(cn.pending) > 0
}

// A meter counts what passes through a socket.
type meter struct {
	net.Conn
	signs   atomic.Uint64 // grows whenever the master shows that it lives
	written int64         // belongs to the writer until that has ended
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.Conn.Read(p)
	m.signs.Add(uint64(n))
	return n, err
}

func (m *meter) Write(p []byte) (int, error) {
	n, err := m.Conn.Write(p)
	m.written += int64(n)
	// A ping cannot overtake a large request. The kernel takes small writes even
	// for a dead master, but only a few large ones.
	if n >= 128<<10 {
		m.signs.Add(1)
	}
	return n, err
}

// Offer makes a meter a socket.Offerer.
func (m *meter) Offer(p []byte) int {
	n := socket.Offer(m.Conn, p)
	m.written += int64(n)
	return n
}
