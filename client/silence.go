package client

import "time"

const (
	// A guard ticks so many times in Options.Silence.
	ticksOfSilence = 16

	// ticksOfDoubt is how long a master is quiet before the others are asked who
	// leads. By default that is less than an election takes.
	ticksOfDoubt = 6

	// ticksAtAPin takes the place of ticksOfSilence while only reads at pins wait.
	// They cannot go elsewhere, so to give up a master that is slow only loses them.
	ticksAtAPin = 8 * ticksOfSilence

	// pinLifetime is how long the cluster keeps a pin that is not used.
	pinLifetime = time.Minute
)

// A guard watches one connection for as long as it lasts.
type guard struct {
	c  *Client
	cn *conn

	ticks     int
	signs     uint64
	lastHeard time.Time
	quiet     int // ticks for which calls have waited, with nothing heard
}

func (c *Client) guard(cn *conn) {
	ticker := time.NewTicker(c.opts.Silence / ticksOfSilence)
	defer ticker.Stop()
	for g := (guard{c: c, cn: cn, lastHeard: time.Now()}); ; g.ticks++ {
		select {
		case <-ticker.C:
			g.tick()
		case <-cn.writer.Done():
			return
		case <-c.life.Done():
			cn.abort(errClosed)
			return
		}
	}
}

func (g *guard) tick() {
	cn := g.cn
	switch signs := cn.socket.signs.Load(); {
	case cn.retired.Load():
		if cn.idle() {
			cn.abort(errRetired)
		}
		return
	case signs != g.signs:
		g.signs, g.lastHeard, g.quiet = signs, time.Now(), 0
		cn.silent.Store(false)
	case g.quiet > 0 || !cn.idle():
		g.quiet++
		g.onQuiet()
	case cn.superseded.Load() && time.Since(g.lastHeard) > pinLifetime:
		cn.retire()
	}
	// This is half a round away from the move to the leader, since only one scout runs at a time.
	if g.ticks%ticksOfSilence == ticksOfSilence/2 && cn.provisional.Load() {
		g.c.scout(cn, func() { g.c.reconsider(cn) })
	}
	if g.ticks%ticksOfSilence == 0 {
		if leader := cn.leader.Swap(nil); leader != nil {
			g.c.scout(cn, func() { g.c.moveToLeader(cn, *leader) })
		}
	}
}

// onQuiet pings, then asks who leads, and at last marks the connection silent.
// Even then it is kept until there is a better one: a master that was only
// paused will still answer.
func (g *guard) onQuiet() {
	switch cn, signs := g.cn, g.signs; {
	case g.quiet == 1:
		_ = cn.writer.Send(pingID, 0) // a full queue stands in for the ping
	case g.quiet < ticksOfDoubt:
	case g.quiet < ticksOfSilence, g.quiet < ticksAtAPin && cn.onlyPinned():
		g.c.scout(cn, func() { g.c.moveToSuccessor(cn, signs) })
	case cn.superseded.Load():
		cn.abort(errSilent)
	default:
		cn.silent.Store(true)
		if !cn.idle() {
			g.c.startSearch()
		}
	}
}
