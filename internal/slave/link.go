package slave

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/internal/wire/peer"
)

const (
	// writeSize is how much a master must take within its patience.
	writeSize = 256 << 10

	// keptBuffer is the largest buffer that a link keeps between frames.
	keptBuffer = 2 << 20
)

// A link is a connection to a master that gives up when the master falls
// silent. Time spent on the slave's own work does not count against it.
type link struct {
	conn     net.Conn
	address  string
	newest   tpc.Level // that the master's program knows
	patience time.Duration
	frames   *wire.Reader
	heard    atomic.Uint64 // bytes so far

	// sending keeps numbered frames in order, and guards buf. It is taken before
	// writing, which is all that a pulse needs and is never held for encoding.
	sending sync.Mutex
	buf     []byte
	writing sync.Mutex
}

func newLink(conn net.Conn, address string, patience time.Duration) *link {
	l := &link{conn: conn, address: address, patience: patience}
	l.frames = wire.NewReader(l, tpc.MaxFrameSize)
	return l
}

func (l *link) Read(p []byte) (int, error) {
	if err := l.conn.SetReadDeadline(time.Now().Add(l.patience)); err != nil {
		return 0, err
	}
	n, err := l.conn.Read(p)
	l.heard.Add(uint64(n))
	return n, err
}

func (l *link) receive() (f tpc.Frame, err error) {
	err = wire.Read(l.frames, &f, peer.Frame)
	return f, l.explain(err)
}

// greet sends the first frame, before the link is shared.
func (l *link) greet(hello *tpc.Hello) error {
	return l.write(wire.AppendFrame(nil, hello, peer.Hello))
}

// send writes f. The caller holds l.sending.
func (l *link) send(f *tpc.Frame) error {
	buf := peer.AppendFrame(l.buf[:0], f)
	if cap(buf) <= keptBuffer {
		l.buf = buf
	}
	return l.write(buf)
}

// pulse writes p ahead of any frame that is still being encoded.
func (l *link) pulse(p *tpc.Pulse) error {
	return l.write(peer.AppendFrame(nil, &tpc.Frame{Messages: []tpc.Message{p}}))
}

func (l *link) write(buf []byte) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	for len(buf) > 0 {
		if err := l.conn.SetWriteDeadline(time.Now().Add(l.patience)); err != nil {
			return l.explain(err)
		}
		n, err := l.conn.Write(buf[:min(len(buf), writeSize)])
		if err != nil {
			return l.explain(err)
		}
		buf = buf[n:]
	}
	return nil
}

func (l *link) explain(err error) error {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the master has been silent for %v", l.patience)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the master hung up")
	}
	return withoutPorts(err)
}

// withoutPorts drops the addresses from a network error. The local port is new
// at each try, and would make one failure look like many.
func withoutPorts(err error) error {
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		return fmt.Errorf("cannot resolve %s", lookup.Name)
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}
