package catalog

import (
	"cmp"
	"time"

	"github.com/tpckv/tpckv/kv"
)

// An ElectionTimeout is how long a leader may go unheard. It is heard five to ten times
// as often. Zero means DefaultElectionTimeout.
type ElectionTimeout time.Duration

// The default and the limits of an ElectionTimeout.
const (
	DefaultElectionTimeout = 600 * time.Millisecond
	MinElectionTimeout     = 100 * time.Millisecond // below it, one slow sync outlasts an election
	MaxElectionTimeout     = time.Minute
)

// CheckElectionTimeout returns a kv.Invalid error if timeout is out of range.
func CheckElectionTimeout(timeout time.Duration) error {
	if timeout < MinElectionTimeout || timeout > MaxElectionTimeout {
		return kv.Errorf(kv.Invalid, "--election-timeout is %v, but must be from %v to %v", timeout, MinElectionTimeout, MaxElectionTimeout)
	}
	return nil
}

// Duration returns the timeout itself.
func (t ElectionTimeout) Duration() time.Duration {
	return cmp.Or(time.Duration(t), DefaultElectionTimeout)
}

// scale takes a time that suits the default timeout, and keeps it in proportion to t.
func (t ElectionTimeout) scale(d time.Duration) time.Duration {
	return time.Duration(float64(d) * (float64(t.Duration()) / float64(DefaultElectionTimeout)))
}

// Stretch takes a limit that suits the default timeout, and lengthens it in proportion
// to t. It never shortens one: quick elections do not make a disk or a dial any quicker.
func (t ElectionTimeout) Stretch(limit time.Duration) time.Duration {
	return max(limit, t.scale(limit))
}
