package client

import "slices"

// scout looks for a better master than cn's in the background, if cn is current
// and that is not under way already. Calls go on using cn meanwhile.
func (c *Client) scout(cn *conn, look func()) {
	if c.current.Load() == cn && cn.scouting.CompareAndSwap(false, true) {
		c.workers.Go(func() {
			defer cn.scouting.Store(false)
			look()
		})
	}
}

// moveToLeader saves new calls the hop through cn's master.
func (c *Client) moveToLeader(cn *conn, leader string) {
	c.replace(cn, c.dial(c.life, leader, c.opts.Silence), func() bool {
		cn.superseded.Store(true)
		return true
	})
}

// moveToSuccessor gives up a quiet master if it does not greet, another does, and
// that one no longer follows it. A master that is merely busy is kept, and so
// are the answers that it owes.
func (c *Client) moveToSuccessor(cn *conn, signs uint64) {
	others := slices.DeleteFunc(slices.Clone(c.opts.Masters), func(address string) bool { return address == cn.address })
	if len(others) == 0 {
		return
	}
	found, _, _ := c.race(slices.Insert(others, 0, cn.address))
	if found.socket == nil {
		return
	}
	if found.address != cn.address && found.leader != "" && found.leader != cn.address {
		found.socket.Close()
		found = c.dial(c.life, found.leader, c.headStart())
	}
	c.replace(cn, found, func() bool {
		quiet := cn.socket.signs.Load() == signs
		if quiet {
			cn.abort(errSilent)
		}
		return quiet
	})
}

// replace puts d in the place of the current connection old, if d is to another
// master of its cluster that follows nobody, and release agrees to let go of old.
func (c *Client) replace(old *conn, d dialing, release func() bool) {
	if d.err != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	suits := d.address != old.address && d.leader == "" && isPeer(old.cluster, d)
	if !suits || c.current.Load() != old {
		d.socket.Close()
		return
	}
	if released := release(); !released {
		d.socket.Close()
		return
	}
	d.provisional = old.provisional.Load()
	c.install(d)
}
