// Package client is the Go client of a tpckv cluster.
//
// One Client serves any number of goroutines, whose calls share a connection.
// It connects when first used, and again when it must, to the leader if it can.
//
// A write ends in one of three ways, and the error says which:
//
//	err == nil                        it is committed
//	errors.Is(err, kv.ErrNotApplied)  it was not applied, and never will be
//	errors.Is(err, kv.ErrUnknown)     it may have been, or may yet be
//
// The client repeats reads, and writes that certainly had no effect, when a
// master fails. It repeats a write that may have been applied only if that has
// a request id, which makes it safe: see Txn and Once.
//
// Every error has a *kv.Error in its chain, which gives the cause. One that was
// caused by the call's context also matches that context's error.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tpckv/tpckv/internal/address"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/kv"
)

// The defaults of Options.
const (
	DefaultMaster  = address.Default
	DefaultTimeout = 10 * time.Second
	DefaultSilence = time.Second
)

// Options configures a Client. The zero value suits a cluster on this machine.
type Options struct {
	// Masters has the masters' addresses, as HOST:PORT or, for port 7400, HOST.
	// If they answer for different clusters, and it is not clear which is meant, calls
	// fail with kv.ErrUnavailable.
	Masters []string

	// Token says who the client is, to a cluster that has tokens. A call that it
	// is not good for fails with kv.ErrDenied.
	Token string

	// TLS, if not nil, secures every connection. Without a ServerName, each
	// master's certificate must be for the host in its address. See TrustCA.
	TLS *tls.Config

	// Timeout bounds each request whose context has no deadline.
	Timeout time.Duration

	// Silence is how long a master may send nothing, not even the answer to a
	// ping, before the client settles for any other. For one that leads in its
	// place, it moves sooner. Silence does not bound a request.
	Silence time.Duration
}

// TrustCA returns an Options.TLS that trusts only the authorities in a PEM file,
// such as the ca.pem of kvctl certs. For "", it trusts those of the system.
func TrustCA(file string) (*tls.Config, error) { return secure.LoadClientTLS(file) }

// A Client talks to one cluster. It is safe for concurrent use.
type Client struct {
	opts    Options
	life    context.Context // ends with Close
	end     context.CancelFunc
	workers sync.WaitGroup

	current atomic.Pointer[conn] // written under mu
	watches atomic.Int64

	mu      sync.Mutex
	search  *search           // the one under way, if any
	leader  string            // an address to try first
	cluster string            // the id of the cluster in use, once that is certain
	trouble map[string]string // why each master failed when it was last tried
}

// New returns a Client. It does no I/O, and fails only if opts is invalid.
func New(opts Options) (*Client, error) {
	if opts.Timeout < 0 || opts.Silence < 0 {
		return nil, kv.Errorf(kv.Invalid, "a timeout is negative")
	}
	if opts.Token != "" {
		if err := secure.CheckToken("the token", opts.Token); err != nil {
			return nil, err
		}
	}
	opts.Timeout = cmp.Or(opts.Timeout, DefaultTimeout)
	opts.Silence = max(cmp.Or(opts.Silence, DefaultSilence), time.Millisecond)
	var err error
	if opts.Masters, err = address.ParseAll(opts.Masters); err != nil {
		return nil, err
	}
	c := &Client{opts: opts, trouble: map[string]string{}}
	c.life, c.end = context.WithCancel(context.Background())
	return c, nil
}

// Close ends the calls that are under way, and frees all that c holds. Writes
// that had been sent end with kv.ErrUnknown.
func (c *Client) Close() error {
	c.mu.Lock()
	c.end()
	c.mu.Unlock()
	c.workers.Wait()
	return nil
}

// deadline returns when a request that starts now must end.
func (c *Client) deadline(ctx context.Context) time.Time {
	if deadline, ok := ctx.Deadline(); ok {
		return deadline
	}
	return time.Now().Add(c.opts.Timeout)
}
