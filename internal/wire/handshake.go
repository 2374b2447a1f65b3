package wire

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/socket"
	"github.com/tpckv/tpckv/kv"
)

// A connection opens with the magic and a frame from each side: a Hello from
// the one that dialed, then a Welcome. Neither side reads past these, so what
// follows may be another protocol, as it is for Raft.
//
// The magic ends a line so that servers of text protocols answer it at once,
// and give themselves away.
const magic = "\x89tpckv\r\n"

// protocolVersion is the version of the protocol. Adding a field or a kind of
// request does not change it.
const protocolVersion = 1

const (
	maxGreeting = 4 << 10

	// helloTimeout is how long Accept waits for a Hello.
	helloTimeout = 5 * time.Second
)

// errForeign says that the other side speaks some other protocol.
var errForeign = errors.New("it does not speak the tpckv protocol")

// A Role says what a connection is for. The numbers are sent.
type Role uint8

// The roles.
const (
	RoleClient  Role = iota + 1 // Requests and Replies
	RoleSlave                   // a slave's session
	RoleRaft                    // Raft's own transport
	RoleMaster                  // another master, passing requests to the leader
	RoleProbe                   // another master, which wants only the Welcome
	RoleConfirm                 // the leader, asking whether it still is

	lastRole = RoleConfirm
)

// A Card is how one master introduces itself to another.
type Card struct {
	ID      string // of its data directory
	Address string

	// Cluster and Group are empty until it has joined. A rebuilt catalog keeps
	// its cluster, but begins a new Raft group.
	Cluster string
	Group   string

	Peers []string // its --peers, sorted
	Index uint64   // how far it has applied the group's log
	Level uint32   // the newest feature level that its program knows

	// Rejoins is the cluster that it waits to join again, if its catalog was damaged.
	Rejoins string
}

func codeCard(c *Codec, card *Card) {
	defer c.End(c.Begin())
	String(c, &card.ID)
	String(c, &card.Address)
	String(c, &card.Cluster)
	String(c, &card.Group)
	Slice(c, &card.Peers, String)
	Uint(c, &card.Index)
	Uint(c, &card.Level)
	String(c, &card.Rejoins)
}

// A Cluster is how a master describes its cluster to a client. A master of the
// first release leaves it zero.
type Cluster struct {
	ID      string
	Formed  bool     // it has had all its first slaves, and so may have data
	Masters []string // the members' addresses
}

func codeCluster(c *Codec, cluster *Cluster) {
	defer c.End(c.Begin())
	String(c, &cluster.ID)
	Bool(c, &cluster.Formed)
	Slice(c, &cluster.Masters, String)
}

// Hello is what the side that dialed says first.
type Hello struct {
	Role  Role
	Token string

	From *Card  // if a master dials
	To   string // the id of the master that it means, if it knows

	// Listed is how many masters' addresses a client or a slave was given, if it says.
	Listed int

	version uint32
}

// Welcome is a master's answer to a Hello.
type Welcome struct {
	Err    *kv.Error // if not nil, the connection is refused
	Leader string    // the leading master's address, if that is another and known
	Card   *Card     // for a master
	Level  uint32    // the newest feature level that the master's program knows

	Cluster Cluster // for a client
}

func codeHello(c *Codec, h *Hello) {
	defer c.End(c.Begin())
	Uint(c, &h.version)
	Uint(c, &h.Role)
	String(c, &h.Token)
	Pointer(c, &h.From, codeCard)
	String(c, &h.To)
	Int(c, &h.Listed)
}

func codeWelcome(c *Codec, w *Welcome) {
	defer c.End(c.Begin())
	Pointer(c, &w.Err, codeError)
	String(c, &w.Leader)
	Pointer(c, &w.Card, codeCard)
	Uint(c, &w.Level)
	codeCluster(c, &w.Cluster)
}

// A Dialer connects to masters. The zero value has no token, and uses plain text.
type Dialer struct {
	Token  string
	TLS    *tls.Config
	Listed int // for a Hello that has none
}

// NodeDialer returns the Dialer of a master or a slave.
func NodeDialer(p secure.Policy) Dialer { return Dialer{Token: p.Tokens.Cluster, TLS: p.ClientTLS} }

// Dial is the zero Dialer's.
func Dial(ctx context.Context, address string, hello Hello) (net.Conn, Welcome, error) {
	return Dialer{}.Dial(ctx, address, hello)
}

// Dial connects to a master and shakes hands. The context bounds only that.
// If the master refuses, the error is the Welcome's Err. With TLS, the token
// leaves only once the master's certificate has been verified.
func (d Dialer) Dial(ctx context.Context, address string, hello Hello) (net.Conn, Welcome, error) {
	var dialer net.Dialer
	plain, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, Welcome{}, err
	}
	plain = socket.Wrap(plain)
	hello.version, hello.Token = protocolVersion, cmp.Or(hello.Token, d.Token)
	hello.Listed = cmp.Or(hello.Listed, d.Listed)
	stop := context.AfterFunc(ctx, func() { plain.Close() })
	conn, welcome := plain, Welcome{}
	if d.TLS != nil {
		conn, err = secure.Client(plain, address, d.TLS)
	}
	if err == nil {
		welcome, err = greet(conn, hello)
	}
	if !stop() {
		err = fmt.Errorf("it accepts the connection but does not answer: %w", ctx.Err())
	}
	if err != nil {
		plain.Close()
		return nil, welcome, err
	}
	return conn, welcome, nil
}

func greet(conn net.Conn, hello Hello) (welcome Welcome, err error) {
	if err := writeGreeting(conn, &hello, codeHello); err != nil {
		return welcome, err
	}
	err = readGreeting(conn, &welcome, codeWelcome)
	switch {
	case errors.Is(err, io.EOF):
		err = fmt.Errorf("it hung up without a greeting: %w", err)
	case err == nil && welcome.Err != nil:
		err = welcome.Err
	}
	return welcome, err
}

// Accept shakes hands on a connection that a master has accepted. It asks admit
// about any Hello of the right version and a known role. On an error, a refusal
// included, it closes the connection.
func Accept(conn net.Conn, admit func(Hello) Welcome) (hello Hello, err error) {
	defer func() {
		if err != nil {
			conn.Close()
		}
	}()
	if err := conn.SetDeadline(time.Now().Add(helloTimeout)); err != nil {
		return hello, err
	}
	if err := readGreeting(secure.Plain(conn), &hello, codeHello); err != nil {
		if errors.Is(err, secure.ErrTLSUnused) {
			Refuse(conn, kv.Errorf(kv.Denied, "%v", err))
		}
		return hello, err
	}
	var welcome Welcome
	switch {
	case hello.version != protocolVersion:
		welcome.Err = kv.Errorf(kv.Denied, "the master speaks version %d of the protocol, not %d", protocolVersion, hello.version)
	case hello.Role < RoleClient || hello.Role > lastRole:
		welcome.Err = kv.Errorf(kv.Denied, "the master knows no role %d", hello.Role)
	default:
		welcome = admit(hello)
	}
	if err := writeGreeting(conn, &welcome, codeWelcome); err != nil {
		return hello, err
	}
	if welcome.Err != nil {
		return hello, welcome.Err
	}
	return hello, conn.SetDeadline(time.Time{})
}

// Refuse turns a connection away whatever its Hello may be, and closes it.
func Refuse(conn net.Conn, why *kv.Error) {
	secure.Dismiss(conn, AppendFrame([]byte(magic), &Welcome{Err: why}, codeWelcome))
}

func writeGreeting[T any](out io.Writer, v *T, code Coder[T]) error {
	_, err := out.Write(AppendFrame([]byte(magic), v, code))
	return err
}

// readGreeting gives up at the first byte that is not the magic's.
func readGreeting[T any](in io.Reader, v *T, code Coder[T]) error {
	var start [len(magic)]byte
	for have := 0; have < len(start); {
		n, err := in.Read(start[have:])
		have += n
		if !strings.HasPrefix(magic, string(start[:have])) {
			return fmt.Errorf("%w (it sent %q)", errForeign, start[:have])
		}
		if err != nil {
			return err
		}
	}
	return Read(&Reader{in: in, limit: maxGreeting}, v, code)
}
