package sim

import (
	"math/rand/v2"
	"time"
)

// slowness is how a slave's machine falls behind, without failing.
type slowness struct {
	syncDelay time.Duration // added to each sync

	// If stopped is not zero, the process runs and is stopped by turns.
	running, stopped time.Duration
}

// drawSlowAfter gives most runs a limit well below silence, so that a slave is
// often evicted as slow while its session goes on.
func drawSlowAfter(rng *rand.Rand) time.Duration {
	return []time.Duration{0, 2 * tick, 4 * tick}[rng.IntN(3)]
}

// slowDown gives a slave slow syncs, or lets it run only part of the time.
func (w *world) slowDown(s *slave, d time.Duration) {
	if w.chance(0.5) {
		s.slowness.syncDelay = w.between(2*tick, silence)
	} else {
		s.throttle(w.between(time.Millisecond, tick), w.between(2*tick, silence/2))
	}
	w.after(d+longestFault/4, s.speedUp)
}

// throttle stops and continues the slave's process by turns, until speedUp.
func (s *slave) throttle(running, stopped time.Duration) {
	throttled := s.slowness.stopped != 0
	s.slowness.running, s.slowness.stopped = running, stopped
	if !throttled {
		s.stutter()
	}
}

func (s *slave) stutter() {
	if s.slowness.stopped != 0 {
		s.w.freeze(s.life, s.slowness.stopped)
		s.w.after(s.slowness.stopped+s.slowness.running, s.stutter)
	}
}

func (s *slave) speedUp() { s.slowness = slowness{} }
