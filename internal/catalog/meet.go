package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const (
	dialTimeout  = time.Second
	redialDelay  = 50 * time.Millisecond
	seekInterval = 100 * time.Millisecond

	// rumourLife is how long a call from a living cluster keeps this master
	// from founding one.
	rumourLife = 3 * time.Second
)

// contacts are what a master has learnt of others since it started.
type contacts struct {
	mu        sync.Mutex
	addresses map[string]string // by id: where members say that they are now
	rumour    time.Time         // when a master of any cluster last called
	waiting   string            // what keeps this master from joining

	claimant string // the last other cluster to call for a member at this address
	claimed  time.Time

	complained time.Time // of a refusal
}

func (c *contacts) claim(cluster string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.claimant, c.claimed = cluster, time.Now()
}

// Claimant returns the id of a living cluster that has a member of its own at
// this master's address, or "".
func (g *Group) Claimant() string {
	c := &g.contacts
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.claimant == "" || time.Since(c.claimed) > g.stretch(rumourLife) {
		return ""
	}
	return c.claimant
}

// IsAlone reports whether this master was started without peers, and has none.
func (g *Group) IsAlone() bool { return len(g.cfg.Peers) < 2 && len(g.servers()) == 1 }

// Cluster describes this master's cluster to a client, as far as this master has heard.
func (g *Group) Cluster() wire.Cluster {
	cluster := wire.Cluster{ID: g.identity.Load().Cluster, Formed: g.machine.formed.Load()}
	// After a restart only the file knows, until there is a leader.
	if stored := g.file.stored; stored != nil && len(stored.InSync) > 0 {
		cluster.Formed = true
	}
	for _, m := range g.members() {
		address := m.address
		if m.id == g.self().id {
			address = g.cfg.Address
		}
		// The limit keeps the list within a greeting.
		if !slices.Contains(cluster.Masters, address) && len(cluster.Masters) < MaxMasters {
			cluster.Masters = append(cluster.Masters, address)
		}
	}
	return cluster
}

// locate lets masters find each other even if all have moved at once.
func (c *contacts) locate(m member) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return cmp.Or(c.addresses[m.id], m.address)
}

// mayComplain spaces out the reports of refusals, which repeat at every dial.
func (c *contacts) mayComplain() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.complained) < 10*time.Second {
		return false
	}
	c.complained = time.Now()
	return true
}

func (c *contacts) waitingFor() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return cmp.Or(c.waiting, "it has only just started")
}

func (g *Group) note(card *wire.Card) {
	_, known := g.member(card.ID)
	c := &g.contacts
	c.mu.Lock()
	defer c.mu.Unlock()
	if card.Cluster != "" {
		c.rumour = time.Now()
	}
	if known {
		if c.addresses == nil {
			c.addresses = make(map[string]string)
		}
		c.addresses[card.ID] = card.Address
	}
}

func (g *Group) card() *wire.Card {
	id := g.identity.Load()
	return &wire.Card{
		ID: id.ID, Address: g.cfg.Address, Cluster: id.Cluster, Group: id.Group,
		Peers: g.cfg.Peers, Index: g.raft.AppliedIndex(), Level: uint32(g.newestLevel()), Rejoins: id.Rejoins,
	}
}

// Greet answers another master's Hello.
func (g *Group) Greet(hello wire.Hello) wire.Welcome {
	if hello.From == nil {
		return wire.Welcome{Err: kv.Errorf(kv.Denied, "only a master may connect in that role")}
	}
	// A damaged master must not count towards the majority that another damaged one
	// waits for. A hand-over needs only the connections that this master dials.
	if g.file.db.damageFound() != nil {
		return wire.Welcome{Err: kv.Errorf(kv.Unavailable, "the catalog of the master at %s is damaged", g.cfg.Address)}
	}
	g.note(hello.From)
	if err := g.tooOld(hello.From.Address, tpc.Level(hello.From.Level)); err != nil {
		return wire.Welcome{Err: err}
	}
	if hello.Role == wire.RoleProbe {
		return wire.Welcome{Card: g.card()}
	}
	meant := hello.To == g.self().id
	if meant && hello.Role == wire.RoleRaft && g.estranged(hello.From) == nil {
		if err := g.join(identity{Cluster: hello.From.Cluster, Group: hello.From.Group}); err != nil {
			return wire.Welcome{Err: kv.Errorf(kv.Unavailable, "the master cannot write its catalog: %v", err)}
		}
	}
	if err := g.estranged(hello.From); err != nil {
		// A master from before a rebuild is of this cluster, and has no claim on it.
		if own := g.identity.Load().Cluster; hello.To != "" && own != "" && own != hello.From.Cluster {
			g.contacts.claim(hello.From.Cluster)
		}
		return wire.Welcome{Err: err}
	}
	if !meant && hello.Role != wire.RoleMaster {
		return wire.Welcome{Err: kv.Errorf(kv.Unavailable, "the master at %s has another data directory than it had", g.cfg.Address)}
	}
	return wire.Welcome{Level: uint32(g.newestLevel())}
}

// estranged returns why another master and this one must not work together.
func (g *Group) estranged(other *wire.Card) *kv.Error {
	id, address := g.identity.Load(), kv.Printable(other.Address)
	ours, theirs := cmp.Or(id.Cluster, id.Rejoins), cmp.Or(other.Cluster, other.Rejoins)
	switch {
	case ours == "" || theirs == "":
		return nil
	case theirs != ours:
		return kv.Errorf(kv.Denied, "the master at %s belongs to cluster %s, and the one at %s to cluster %s",
			address, kv.Printable(theirs), g.cfg.Address, ours)
	case id.Cluster != "" && other.Cluster != "" && other.Group != id.Group:
		return kv.Errorf(kv.Denied, "the masters at %s and %s are of cluster %s, but one is from before its catalog was rebuilt",
			address, g.cfg.Address, id.Cluster)
	}
	return nil
}

// join makes this master part of a cluster for good, unless it is part of one.
func (g *Group) join(next identity) error {
	if g.identity.Load().Cluster != "" || next.Cluster == "" {
		return nil
	}
	g.joining.Lock()
	defer g.joining.Unlock()
	if g.identity.Load().Cluster != "" {
		return nil
	}
	next.ID = g.self().id
	if err := next.save(g.file.db); err != nil {
		return err
	}
	g.identity.Store(&next)
	g.cfg.Log.Info("joined", "cluster", next.Cluster)
	if next.Founders == nil {
		return nil
	}
	defer g.nudge()
	return g.raft.BootstrapCluster(raft.Configuration{Servers: next.Founders}).Error()
}

// Serve serves a connection of wire.RoleRaft or wire.RoleConfirm that Greet has
// admitted. It returns when the connection should be closed.
func (g *Group) Serve(hello wire.Hello, conn net.Conn) error {
	conn = levelConn{conn, g, hello.From.Address, tpc.Level(hello.From.Level)}
	if hello.Role == wire.RoleConfirm {
		return g.answerPolls(conn)
	}
	g.stream.serve(g.withFrames(conn, tpc.Level(hello.From.Level)))
	return nil
}

// DialLeader opens a connection on which to pass requests to the leader.
func (g *Group) DialLeader(ctx context.Context, address string) (net.Conn, error) {
	conn, _, err := g.dial(ctx, wire.RoleMaster, member{address: address})
	return conn, err
}

func (g *Group) dial(ctx context.Context, role wire.Role, to member) (net.Conn, wire.Welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, g.stretch(dialTimeout))
	defer cancel()
	address := g.contacts.locate(to)
	conn, welcome, err := g.cfg.Dialer.Dial(ctx, address, wire.Hello{Role: role, From: g.card(), To: to.id})
	if err == nil && (role == wire.RoleRaft || role == wire.RoleConfirm) {
		conn, err = g.requireLevel(conn, address, tpc.Level(welcome.Level))
	}
	if err == nil && role == wire.RoleRaft {
		conn = g.withFrames(conn, tpc.Level(welcome.Level))
	}
	if errors.Is(err, kv.ErrDenied) && g.contacts.mayComplain() {
		g.cfg.Log.Warn("cannot work with another master", "master", address, "cause", err)
	}
	return conn, welcome, err
}

// dialRaft insists for as long as this master leads. Raft would back off for up
// to ten seconds, and leave a member that has come back without the log.
func (g *Group) dialRaft(ctx context.Context, to member) (net.Conn, error) {
	<-g.started
	for {
		now, known := g.member(to.id)
		conn, _, err := g.dial(ctx, wire.RoleRaft, cmp.Or(now, to))
		if err == nil || !known || g.raft.State() != raft.Leader || !sleep(ctx, redialDelay) {
			return conn, err
		}
	}
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, delay time.Duration) bool {
	select {
	case <-time.After(delay):
		return true
	case <-ctx.Done():
		return false
	}
}

// probe asks who is at an address.
func (g *Group) probe(ctx context.Context, address string) (*wire.Card, error) {
	conn, welcome, err := g.dial(ctx, wire.RoleProbe, member{address: address})
	if err != nil {
		return nil, err
	}
	conn.Close()
	if welcome.Card == nil {
		return nil, fmt.Errorf("%s does not say who it is", address)
	}
	g.note(welcome.Card)
	return welcome.Card, nil
}

// probeAll returns a card for each address, or nil where there was no answer.
func (g *Group) probeAll(ctx context.Context, addresses []string) []*wire.Card {
	cards := make([]*wire.Card, len(addresses))
	var probes sync.WaitGroup
	for i, address := range addresses {
		probes.Go(func() { cards[i], _ = g.probe(ctx, address) })
	}
	probes.Wait()
	return cards
}

// seek makes a master that has no leader known to its peers, and founds the
// cluster if that falls to it.
func (g *Group) seek(ctx context.Context) {
	if _, leader := g.raft.LeaderWithID(); leader != "" {
		return
	}
	others := g.cfg.otherPeers()
	cards := g.probeAll(ctx, others)
	if g.identity.Load().Cluster != "" || ctx.Err() != nil {
		return
	}
	obstacle := g.obstacle(others, cards)
	if obstacle == "" {
		founders := []raft.Server{g.self().server()}
		for _, card := range cards {
			founders = append(founders, member{id: card.ID, address: card.Address}.server())
		}
		if err := g.join(identity{Cluster: randomID(), Group: randomID(), Founders: founders}); err != nil {
			g.cfg.Log.Error("cannot found the cluster", "cause", err)
		}
		return
	}
	g.contacts.mu.Lock()
	news := g.contacts.waiting != obstacle
	g.contacts.waiting = obstacle
	g.contacts.mu.Unlock()
	if news {
		g.cfg.Log.Info("waiting to join", "detail", obstacle)
	}
}

// obstacle returns what keeps this master from founding a cluster. It takes all
// the peers to show that there is none: a majority may have lost their disks.
func (g *Group) obstacle(others []string, cards []*wire.Card) string {
	// A master that has replaced a damaged catalog knows that a cluster exists, even
	// if all the others have lost their disks since.
	if cluster := g.identity.Load().Rejoins; cluster != "" {
		return fmt.Sprintf("its catalog was damaged, and the leader of cluster %s must admit it again; "+
			"if a majority of the masters is lost, run 'master rebuild'", kv.Printable(cluster))
	}
	var silent []string
	for i, card := range cards {
		if card == nil {
			silent = append(silent, others[i])
		} else if card.Cluster != "" {
			return fmt.Sprintf("cluster %s exists, and its leader must admit this master; "+
				"at an address that is new to it, run 'kvctl member add-master %s'", kv.Printable(card.Cluster), g.cfg.Address)
		} else if card.Rejoins != "" {
			return fmt.Sprintf("the master at %s waits to rejoin cluster %s; if a majority of the masters is lost, run 'master rebuild'",
				others[i], kv.Printable(card.Rejoins))
		}
	}
	for i, card := range cards {
		if card != nil && (card.Address != others[i] || !slices.Equal(card.Peers, g.cfg.Peers)) {
			return fmt.Sprintf("the master at %s has other --peers: %s", others[i], kv.Printable(strings.Join(card.Peers, ",")))
		}
	}
	g.contacts.mu.Lock()
	defer g.contacts.mu.Unlock()
	switch {
	case len(silent) > 0:
		return "a new cluster needs all of --peers, and there is no answer from " + strings.Join(silent, ", ")
	case time.Since(g.contacts.rumour) < g.stretch(rumourLife):
		return "a master of an existing cluster has called"
	case g.cfg.Peers[0] != g.cfg.Address:
		return "the master at " + g.cfg.Peers[0] + " is to found the cluster"
	}
	return ""
}
