package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// A search is one pass over the masters' addresses. All the calls that need a
// connection wait for the same one.
type search struct {
	done chan struct{}

	// hopeless is set if every address gave a definite no.
	hopeless error
}

// connect returns a connection that takes calls.
func (c *Client) connect(ctx context.Context, deadline time.Time) (*conn, error) {
	if cn := c.current.Load(); cn.usable() {
		return cn, nil
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for pause := (backoff{}); pause.wait(ctx, deadline); {
		s := c.startSearch()
		if s == nil {
			return nil, notApplied(errClosed, "%v", errClosed)
		}
		select {
		case <-s.done:
			if cn := c.current.Load(); cn.usable() {
				return cn, nil
			}
			if s.hopeless != nil {
				return nil, s.hopeless
			}
		case <-ctx.Done():
		}
	}
	cause := whyStopped(ctx)
	return nil, notApplied(cause, "%s: %s", stopped(cause), c.describeTrouble())
}

// startSearch returns the search under way, or nil if c is closed.
func (c *Client) startSearch() *search {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return nil
	}
	if c.search == nil {
		s, addresses := &search{done: make(chan struct{})}, c.addresses()
		c.search = s
		c.workers.Go(func() {
			if !c.current.Load().usable() {
				s.hopeless = c.find(addresses)
			}
			c.mu.Lock()
			c.search = nil
			c.mu.Unlock()
			close(s.done)
		})
	}
	return c.search
}

// addresses returns the order in which to try. A master whose connection has
// ended comes last, but one whose connection is only silent comes first: see
// adopt. The caller holds mu.
func (c *Client) addresses() []string {
	first := 0
	if old := c.current.Load(); old != nil {
		if first = slices.Index(c.opts.Masters, old.address); first < 0 || old.retired.Load() {
			first++
		}
	}
	order := slices.Concat(c.opts.Masters[first:], c.opts.Masters[:first])
	if leader := c.leader; leader != "" {
		c.leader = ""
		order = slices.DeleteFunc(order, func(address string) bool { return address == leader })
		order = slices.Insert(order, 0, leader)
	}
	return order
}

// A dialing is the result of dialing one address.
type dialing struct {
	address string
	socket  net.Conn
	leader  string
	cluster wire.Cluster
	err     error

	provisional bool // see conn
}

func (c *Client) dial(ctx context.Context, address string, timeout time.Duration) dialing {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	socket, welcome, err := wire.Dialer{Token: c.opts.Token, TLS: c.opts.TLS}.Dial(ctx, address, wire.Hello{Role: wire.RoleClient, Listed: len(c.opts.Masters)})
	return dialing{address: address, socket: socket, leader: welcome.Leader, cluster: welcome.Cluster, err: err}
}

// headStart is how long an address is tried alone before the next joins in.
func (c *Client) headStart() time.Duration { return c.opts.Silence / 10 }

// find makes the first master that answers the current one, unless it is of another
// cluster than the rest. If there is none to use, it returns
// an error only if there is no point in trying again at once.
func (c *Client) find(addresses []string) error {
	winner, failures, tried := c.race(addresses)
	c.noteTrouble(failures)
	if winner.socket == nil {
		return c.giveUp(failures)
	}
	winner, err := c.settle(winner)
	if winner.socket == nil {
		return err
	}
	// Any master serves, but the leader does so with one hop less.
	if winner.leader != "" && !slices.Contains(tried, winner.leader) {
		winner = c.preferLeader(winner)
	}
	c.adopt(winner)
	return nil
}

// preferLeader returns a connection to the leader that follower names, or else follower.
func (c *Client) preferLeader(follower dialing) dialing {
	direct := c.dial(c.life, follower.leader, c.headStart())
	if direct.err != nil {
		return follower
	}
	if !isPeer(follower.cluster, direct) {
		direct.socket.Close()
		return follower
	}
	follower.socket.Close()
	direct.provisional = follower.provisional
	return direct
}

// race dials the addresses in turn, each when the one before it has failed or
// has had its head start, until one answers.
func (c *Client) race(addresses []string) (winner dialing, failures []dialing, tried []string) {
	ctx, cancel := context.WithCancel(c.life)
	defer cancel()
	results := make(chan dialing, len(addresses))
	for running := 0; running > 0 || len(addresses) > 0; {
		var next <-chan time.Time
		if len(addresses) > 0 {
			address := addresses[0]
			addresses, tried, next = addresses[1:], append(tried, address), time.After(c.headStart())
			running++
			go func() { results <- c.dial(ctx, address, 3*c.opts.Silence) }()
		}
		select {
		case <-next:
		case result := <-results:
			running--
			switch {
			case winner.socket == nil && result.err == nil:
				winner, addresses = result, nil
				cancel()
			case winner.socket == nil:
				failures = append(failures, result)
			case result.err == nil:
				result.socket.Close()
			}
		}
	}
	return winner, failures, tried
}

// giveUp takes a denial for the cluster's answer, even if some masters are
// silent, unless another master would have let the client in.
func (c *Client) giveUp(failures []dialing) error {
	code, silent := kv.Unavailable, false
	for _, f := range failures {
		refusal, refused := errors.AsType[*kv.Error](f.err)
		switch {
		case c.life.Err() != nil, refused && refusal.Code == kv.Unavailable:
			return nil
		case refused:
			code = kv.Denied
		case isTimeout(f.err):
			silent = true
		}
	}
	if silent && code != kv.Denied {
		return nil
	}
	if code == kv.Denied {
		return kv.Errorf(code, "no access to the master at %s", c.listTrouble())
	}
	return kv.Errorf(code, "%s", c.describeTrouble())
}

// adopt replaces the current connection, unless that has come back to life.
func (c *Client) adopt(d dialing) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.current.Load()
	switch {
	case old.usable():
		d.socket.Close()
		return
	case old == nil || old.retired.Load():
	case old.address == d.address:
		// The master lives, so it may yet answer the writes that it was sent.
		old.retire()
	default:
		old.abort(errSilent)
	}
	c.install(d)
}

// install makes d the current connection. The caller holds mu.
func (c *Client) install(d dialing) {
	cn := newConn(d.address, d.socket)
	cn.cluster = d.cluster
	cn.provisional.Store(d.provisional)
	c.remember(cn)
	cn.hint(d.leader)
	c.current.Store(cn)
	delete(c.trouble, d.address)
	c.workers.Go(cn.receive)
	c.workers.Go(func() { c.guard(cn) })
}

// leave gives up a master that says it cannot serve, for the leader if it named
// one, and else for the next.
func (c *Client) leave(cn *conn, leader string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !cn.retired.Load() {
		if c.current.Load() == cn {
			c.leader = leader
		}
		cn.retire()
	}
}

func (c *Client) noteTrouble(failures []dialing) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range failures {
		if slices.Contains(c.opts.Masters, f.address) {
			c.trouble[f.address] = explain(f.err)
		}
	}
}

// describeTrouble names every master, and what is wrong with it.
func (c *Client) describeTrouble() string { return "no master at " + c.listTrouble() }

func (c *Client) listTrouble() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	parts := make([]string, len(c.opts.Masters))
	for i, address := range c.opts.Masters {
		parts[i] = address + ": " + cmp.Or(c.trouble[address], noAnswer)
	}
	return strings.Join(parts, "; nor at ")
}

const noAnswer = "it does not answer"

func isTimeout(err error) bool {
	e, ok := errors.AsType[net.Error](err)
	return ok && e.Timeout()
}

// explain words a network error, without the addresses that it would repeat.
func explain(err error) string {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return "nothing is listening (connection refused)"
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, net.ErrClosed):
		return "it closed the connection"
	case isTimeout(err):
		return noAnswer
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err.Error()
	}
	return err.Error()
}
