package tpc

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// This file is how an operator gives up the in-sync replicas of some partitions.

// PlanLoss says what AcceptLoss would do now. It changes nothing.
func (c *Coordinator) PlanLoss(done func([]kv.LossChoice, error)) {
	c.askForCopies(func(offers []offer) {
		choices, err := c.chooseSurvivors(offers)
		if err != nil {
			done(nil, err)
			return
		}
		done(c.describeChoices(choices), nil)
	})
}

// AcceptLoss gives up waiting for the in-sync replicas of each partition that
// has none that can be used, and goes on from the best copy that is left: an
// older one, or none. Acknowledged writes may be lost. done gets what was chosen.
func (c *Coordinator) AcceptLoss(done func([]kv.LossChoice, error)) {
	c.askForCopies(func(offers []offer) {
		var described []kv.LossChoice
		c.order(func(a *amendment) *kv.Error {
			choices, err := c.chooseSurvivors(offers)
			if err == nil && len(choices) > 0 {
				described = c.describeChoices(choices)
				c.acceptChoices(a, choices)
				a.then(func() { c.reportChoices(described) })
			}
			return err
		}, func(err error) { done(described, err) })
	})
}

// An offer is what one slave has, by its own account.
type offer struct {
	link   *link
	copies []Copy
	holds  PartitionSet

	// reached is where there was an in-sync replica when the slave answered. Its
	// copies of those partitions can have changed since.
	reached PartitionSet
}

// askForCopies calls then once each slave that has reported has described its data.
func (c *Coordinator) askForCopies(then func([]offer)) {
	var offers []offer
	waiting := 1
	countDown := func() {
		waiting--
		if waiting == 0 {
			slices.SortFunc(offers, func(a, b offer) int { return cmp.Compare(a.link.member.ID, b.link.member.ID) })
			then(offers)
		}
	}
	for _, m := range c.members {
		l := m.link
		switch {
		case l == nil || !l.reported:
		case l.hello.Level <= FirstLevel:
			copies := []Copy{{Partitions: m.holds &^ m.inSync, Through: m.lastID(), Estimated: true}, {Partitions: m.inSync, Through: m.lastID()}}
			offers = append(offers, offer{l, copies, m.holds, c.reached})
		default:
			waiting++
			l.send(&DescribeCopies{Query: l.ask(func(a *Answer) {
				if a.Code == kv.OK {
					offers = append(offers, offer{l, a.Copies, a.Holds, c.reached})
				}
				countDown()
			})}, 0)
		}
	}
	countDown()
}

// lastID returns the high-water mark of a slave that is connected. One that has
// lost data has less than its Mark.
func (m *member) lastID() kv.Version {
	if m.report != nil {
		return m.report.LastID
	}
	return m.Mark
}

// A candidate is one slave's data in one partition.
type candidate struct {
	Copy
	member *member
	holds  bool
}

// A choice has the candidates for one partition, the best first.
type choice struct {
	partition  Partition
	candidates []candidate
}

func (c *Coordinator) chooseSurvivors(offers []offer) (choices []choice, err *kv.Error) {
	lost := c.catalog.everyPartition() &^ c.reached
	switch {
	case c.stopped != nil:
		return nil, c.stopped
	case c.outdated != nil:
		return nil, c.outdated
	case c.inGrace() || !c.catalog.formed():
		return nil, kv.Errorf(kv.Unavailable, "the master has only just started, and slaves may still report: try again")
	case lost == 0:
		return nil, nil
	}
	// A slave that came, went or was too busy to answer may have the best copy.
	current := countFunc(offers, func(o offer) bool { return !o.link.closed && o.reached&lost == 0 })
	if current != len(offers) || current != countFunc(c.links, func(l *link) bool { return l.member != nil }) {
		return nil, kv.Errorf(kv.Unavailable, "a slave has just connected or left: try again")
	}
	if len(offers) == 0 {
		return nil, kv.Errorf(kv.Unavailable, "no slave is connected that could take partition %d: start one", lost.first())
	}
	for p := range lost.All() {
		choices = append(choices, choice{p, rankCopies(offers, p)})
	}
	return choices, nil
}

// rankCopies prefers the copy that is complete up to the latest id. A slave's
// high-water mark says nothing of that: catch-up raises it from the first key on.
func rankCopies(offers []offer, p Partition) (candidates []candidate) {
	for _, o := range offers {
		x := candidate{member: o.link.member, holds: o.holds.Has(p)}
		for _, described := range o.copies {
			if described.Partitions.Has(p) {
				x.Copy = described
			}
		}
		candidates = append(candidates, x)
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int {
		return cmp.Or(
			cmp.Compare(b.Through, a.Through),
			trueFirst(!a.Mixed, !b.Mixed),
			trueFirst(a.holds, b.holds),
			trueFirst(a.member.assigned.Has(p), b.member.assigned.Has(p)),
			cmp.Compare(b.member.lastID(), a.member.lastID()),
		)
	})
	return candidates
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func (x candidate) String() string {
	switch {
	case x.Estimated:
		return fmt.Sprintf("it got as far as version %d, but ran the first release, which does not record whether a copy is complete", x.Through)
	case x.Through != 0 && x.Mixed:
		return fmt.Sprintf("it has every write up to version %d, and some later ones", x.Through)
	case x.Through != 0:
		return fmt.Sprintf("it has every write up to version %d", x.Through)
	case x.holds:
		return "it has some keys, and is not known to have had all"
	}
	return "it has no keys there"
}

// describeChoices puts the partitions together for which all is alike.
func (c *Coordinator) describeChoices(choices []choice) (described []kv.LossChoice) {
	for _, x := range choices {
		var copies []kv.CopyStatus
		for i, candidate := range x.candidates {
			if i == 0 || candidate.holds {
				copies = append(copies, kv.CopyStatus{Slave: c.label(candidate.member), Through: candidate.Through, State: candidate.String()})
			}
		}
		i := slices.IndexFunc(described, func(d kv.LossChoice) bool { return d.Chosen == copies[0] && slices.Equal(d.Others, copies[1:]) })
		if i < 0 {
			i = len(described)
			described = append(described, kv.LossChoice{Chosen: copies[0], Others: copies[1:]})
		}
		described[i].Partitions = append(described[i].Partitions, int(x.partition))
	}
	return described
}

func (c *Coordinator) acceptChoices(a *amendment, choices []choice) {
	loss := Loss{ID: c.nextID()}
	for _, x := range choices {
		loss.Partitions |= x.partition.set()
	}
	a.addLoss(loss)
	c.distrust(loss.Partitions)
	var survivors []*member
	for _, x := range choices {
		best := x.candidates[0]
		a.InSync[x.partition] = []SlaveID{best.member.ID}
		if !slices.Contains(survivors, best.member) {
			survivors = append(survivors, best.member)
		}
	}
	a.then(func() {
		c.distrust(loss.Partitions)
		for _, m := range c.members {
			m.dropBacklogs(loss.Partitions)
			m.lost &^= loss.Partitions
			m.forgetGaps(loss.Partitions)
		}
		for _, m := range survivors {
			c.trustAgain(m)
		}
	})
}

func (c *Coordinator) reportChoices(choices []kv.LossChoice) {
	for _, x := range choices {
		c.warn("loss accepted", x.Chosen.Slave, "its copy is now the only one of the partitions %v: %s", x.Partitions, x.Chosen.State)
	}
}

// trustAgain lets a slave serve as it is. Its high-water mark is raised past all
// that it is known to have had, or the next master would find it too old again.
func (c *Coordinator) trustAgain(m *member) {
	if m.lost != 0 || m.link == nil || !m.link.reported {
		return
	}
	if m.report != nil {
		c.open(m, m.report)
	}
	m.link.send(&Install{Query: m.link.ask(func(*Answer) {}), ID: c.nextID(), Sync: true}, 0)
}
