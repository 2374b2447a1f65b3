package master

import (
	"errors"
	"net"

	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// shakeHands takes a guest through TLS and the greetings, and returns the
// connection on which to go on. admit has the last word, but never hears of one
// whose token is not good for its role.
func shakeHands(guest *secure.Guest, policy secure.Policy, admit func(wire.Hello, secure.Right) wire.Welcome) (conn net.Conn, err error) {
	if conn = guest.Conn; policy.ServerTLS != nil {
		if conn, err = secure.Server(guest, policy.ServerTLS); errors.Is(err, secure.ErrTLSRequired) {
			wire.Refuse(guest, kv.Errorf(kv.Denied, "it takes only TLS; give --tls-ca"))
		}
		if err != nil {
			return nil, err
		}
	}
	_, err = wire.Accept(conn, func(hello wire.Hello) wire.Welcome {
		needed := secure.Cluster
		if hello.Role == wire.RoleClient {
			needed = secure.Read
		}
		right, refusal := policy.Tokens.Authorize(hello.Token, needed)
		if refusal != nil {
			return wire.Welcome{Err: refusal}
		}
		guest.Admit()
		welcome := admit(hello, right)
		welcome.Level = uint32(tpc.NewestLevel)
		return welcome
	})
	return conn, err
}
