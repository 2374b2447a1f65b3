package master

import (
	"slices"
	"time"

	"github.com/tpckv/tpckv/internal/catalog"
	"github.com/tpckv/tpckv/kv"
)

// A solitude counts the seconds for which a leader has had no slave. The slaves
// may be able to reach another master, so it hands over the lead. They may also
// all be down, so it waits twice as long each time.
type solitude struct {
	seconds, handovers int

	// timeout lengthens the first wait, since slaves are slow to call on a slow network.
	timeout catalog.ElectionTimeout
}

const (
	firstSolitude = 3 * time.Second
	maxDoublings  = 7
)

// tooLong is called once a second.
func (s *solitude) tooLong(e *epoch) bool {
	e.mu.Lock()
	alone := len(e.sessions) == 0
	e.mu.Unlock()
	if !alone || !e.formed.Load() {
		s.seconds, s.handovers = 0, 0
		return false
	}
	s.seconds++
	heir := func(m kv.MasterStatus) bool { return m.Up && !m.Leader }
	limit := s.timeout.Stretch(firstSolitude) << s.handovers
	if time.Duration(s.seconds)*time.Second < limit || !slices.ContainsFunc(e.lead.Masters(), heir) {
		return false
	}
	s.seconds, s.handovers = 0, min(s.handovers+1, maxDoublings)
	return true
}
