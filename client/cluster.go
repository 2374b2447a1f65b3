package client

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// This file keeps a client on one cluster when its masters are not all of the same.
// A master that has lost its disk, and is started without its peers, begins a cluster
// of its own at a listed address. A list can also have an address by mistake.

// needsSurvey reports whether the other masters must be asked before d is used.
// Usually they need not: d's cluster has a master at every listed address.
func (c *Client) needsSurvey(d dialing) bool {
	if len(c.opts.Masters) == 1 || d.cluster.ID == "" {
		return false // there is nobody to ask, or the first release does not say
	}
	if known := c.knownCluster(); known != "" {
		return d.cluster.ID != known || !d.cluster.Formed
	}
	return slices.ContainsFunc(c.opts.Masters, func(address string) bool {
		return address != d.address && !slices.Contains(d.cluster.Masters, address)
	})
}

func (c *Client) knownCluster() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cluster
}

// A survey is what the listed masters said when all were asked at once.
type survey struct {
	listed   []string
	answers  []dialing
	failures []dialing
}

// survey asks every listed master but that of first, which has answered already.
func (c *Client) survey(first dialing) *survey {
	// A master greets within a quarter of a second, even if it has no leader.
	ctx, cancel := context.WithTimeout(c.life, c.opts.Silence/2)
	defer cancel()
	s := &survey{listed: c.opts.Masters, answers: []dialing{first}}
	results, running := make(chan dialing), 0
	for _, address := range s.listed {
		if address != first.address {
			running++
			go func() { results <- c.dial(ctx, address, c.opts.Silence) }()
		}
	}
	for range running {
		if d := <-results; d.err == nil {
			s.answers = append(s.answers, d)
		} else {
			s.failures = append(s.failures, d)
		}
		// One frozen master must not hold up every new client for long.
		if s.isMajority(s.answeredFor(first.cluster.ID)) {
			defer time.AfterFunc(c.headStart(), cancel).Stop()
		}
	}
	return s
}

// closeExcept closes all of the survey's connections but that of kept.
func (s *survey) closeExcept(kept dialing) {
	for _, d := range s.answers {
		if d.socket != kept.socket {
			d.socket.Close()
		}
	}
}

func (s *survey) isMajority(addresses []string) bool {
	listed := 0
	for _, address := range s.listed {
		if slices.Contains(addresses, address) {
			listed++
		}
	}
	return listed > len(s.listed)/2
}

// answeredFor returns the addresses at which a master of the cluster answered.
func (s *survey) answeredFor(cluster string) (addresses []string) {
	for _, d := range s.answers {
		if d.cluster.ID == cluster {
			addresses = append(addresses, d.address)
		}
	}
	return addresses
}

// addressesOf returns where d's cluster has masters, whether or not they answered.
func (s *survey) addressesOf(d dialing) []string {
	return slices.Concat(s.answeredFor(d.cluster.ID), d.cluster.Masters)
}

// candidates returns one answer for each cluster that the client may be meant to use.
func (s *survey) candidates() []dialing {
	var formed, unformed, unnamed []dialing
	for _, d := range s.answers {
		switch {
		case d.cluster.ID == "":
			unnamed = append(unnamed, d)
		case d.cluster.Formed:
			formed = appendIfNew(formed, d)
		default:
			unformed = appendIfNew(unformed, d)
		}
	}
	// A master of the first release does not name its cluster. It may be the peer of any
	// master that has peers, as it is during an upgrade, but never that of a lone one.
	if len(unnamed) > 0 && !slices.ContainsFunc(formed, hasPeers) {
		return append(formed, unnamed[0])
	}
	// A cluster that has not had its first slaves has no data, and gives way to any other.
	if len(formed) > 0 {
		return formed
	}
	return unformed
}

func hasPeers(d dialing) bool { return len(d.cluster.Masters) > 1 }

func appendIfNew(candidates []dialing, d dialing) []dialing {
	if slices.ContainsFunc(candidates, func(other dialing) bool { return other.cluster.ID == d.cluster.ID }) {
		return candidates
	}
	return append(candidates, d)
}

// choose returns the master to use, if the survey leaves no doubt. known is the
// cluster that the client has been using, if any.
func (s *survey) choose(known string) (chosen dialing, ok bool) {
	candidates := s.candidates()
	for _, d := range candidates {
		if s.overrulesOthers(d, candidates) {
			return d, true
		}
	}
	for _, d := range candidates {
		if known != "" && d.cluster.ID == known {
			return d, true
		}
	}
	if len(candidates) > 1 {
		return dialing{}, false
	}
	// While the known cluster is down, one stray master must not take over its clients.
	// A cluster that has most of the addresses has replaced it, as after a restore.
	only := candidates[0]
	return only, known == "" || only.cluster.ID == "" || s.isMajority(s.addressesOf(only))
}

// overrulesOthers reports whether most of the listed masters answered for d's cluster,
// and every other candidate is at an address that belongs to that cluster. A majority
// alone would not do: the one address that differs may be the one that the user means.
func (s *survey) overrulesOthers(d dialing, candidates []dialing) bool {
	if !s.isMajority(s.answeredFor(d.cluster.ID)) {
		return false
	}
	own := s.addressesOf(d)
	return !slices.ContainsFunc(candidates, func(other dialing) bool { return !slices.Contains(own, other.address) })
}

// settle returns the master to use in place of first, which it may be. If there is
// none, it returns no socket, and an error if another try at once would be in vain.
func (c *Client) settle(first dialing) (dialing, error) {
	if !c.needsSurvey(first) {
		return first, nil
	}
	s, known := c.survey(first), c.knownCluster()
	chosen, ok := s.choose(known)
	if ok {
		s.closeExcept(chosen)
		chosen.provisional = !s.confirms(chosen, known)
		return chosen, nil
	}
	s.closeExcept(dialing{})
	c.noteTrouble(s.failures)
	var parts []string
	for _, d := range s.answers {
		d.err = fmt.Errorf("it belongs to %s, %s", describeCluster(d.cluster), describeDoubt(known))
		c.noteTrouble([]dialing{d})
		parts = append(parts, fmt.Sprintf("%s belongs to %s", d.address, describeCluster(d.cluster)))
	}
	if len(s.failures) > 0 {
		return dialing{}, nil // the missing answers may yet settle it
	}
	slices.Sort(parts)
	return dialing{}, kv.Errorf(kv.Unavailable, "the masters are of different clusters: %s; list only those of one", strings.Join(parts, ", and "))
}

// confirms reports whether the choice stands whatever the silent masters would say.
func (s *survey) confirms(d dialing, known string) bool {
	return known != "" && d.cluster.ID == known || s.isMajority(s.addressesOf(d)) || len(s.failures) == 0 && d.cluster.Formed
}

func describeCluster(cluster wire.Cluster) string {
	if cluster.ID == "" {
		return "a cluster of the first release"
	}
	return "cluster " + kv.Printable(cluster.ID)
}

func describeDoubt(known string) string {
	if known == "" {
		return "and the listed masters disagree"
	}
	return "and this client has been using cluster " + kv.Printable(known)
}

// reconsider gives up a provisional connection once the other masters answer for
// another cluster. Without it, a client that started while they were down would stay
// with a stray master for as long as that runs.
func (c *Client) reconsider(cn *conn) {
	again := c.dial(c.life, cn.address, c.opts.Silence)
	if again.err != nil {
		return
	}
	s, known := c.survey(again), c.knownCluster()
	s.closeExcept(dialing{})
	chosen, ok := s.choose(known)
	if !ok || chosen.cluster.ID != cn.cluster.ID {
		c.leave(cn, "")
		return
	}
	if s.confirms(chosen, known) {
		cn.provisional.Store(false)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.remember(cn)
	}
}

// remember makes the cluster of cn the known one, if that is certain. The caller holds mu.
func (c *Client) remember(cn *conn) {
	if cn.cluster.ID != "" && !cn.provisional.Load() {
		c.cluster = cn.cluster.ID
	}
}

// isPeer reports whether a master that was found by way of another is of the same
// cluster. A follower still names its leader when a stray has taken that address.
func isPeer(of wire.Cluster, d dialing) bool {
	if of.ID == "" || d.cluster.ID == "" {
		return len(d.cluster.Masters) != 1 // one is of the first release, and a lone master has no peers
	}
	return d.cluster.ID == of.ID
}
