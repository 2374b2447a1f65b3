package slave

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

const (
	// An address is dialed again after redialDelay for as long as an election
	// may take, and from then on after idleRedialDelay.
	redialDelay     = 25 * time.Millisecond
	idleRedialDelay = 100 * time.Millisecond
	electionTime    = 3 * time.Second

	// deniedDelay is the pause after a denial, which only an operator can end.
	deniedDelay = time.Second

	// maxHints bounds the addresses that masters can add to one search.
	maxHints = 16
)

// A finder knows the masters, and looks for the one that leads.
type finder struct {
	given    []string
	dialer   wire.Dialer
	patience time.Duration
	log      *slog.Logger

	mu      sync.Mutex
	learned []string          // the masters, as the leader last listed them
	suspect string            // the address whose session has just come to nothing
	logged  map[string]string // the latest failure of each address
}

func newFinder(cfg Config) *finder {
	return &finder{given: cfg.Masters, dialer: cfg.Dialer, patience: cfg.Patience, log: cfg.Log, logged: map[string]string{}}
}

// find returns a link to a master that claims to lead, or nil if ctx ends first.
func (f *finder) find(ctx context.Context) *link {
	return f.search(ctx, f.failed, func(context.Context, *link) bool { return true })
}

// A search dials every master at once, and each again and again, so that one
// which accepts and says nothing holds up no other.
type search struct {
	*finder
	report func(address string, err error)
	suits  func(context.Context, *link) bool

	began   time.Time
	won     chan *link
	dialers sync.WaitGroup
	dialed  []string // under the finder's lock
}

// search returns the first link that suits, or nil if ctx ends first. It
// reports why the other addresses were of no use.
func (f *finder) search(ctx context.Context, report func(string, error), suits func(context.Context, *link) bool) *link {
	s := &search{finder: f, report: report, suits: suits, began: time.Now(), won: make(chan *link)}
	ctx, cancel := context.WithCancel(ctx)
	defer s.dialers.Wait()
	defer cancel()
	for {
		f.mu.Lock()
		for _, address := range slices.Concat(f.given, f.learned) {
			s.add(ctx, address)
		}
		f.mu.Unlock()
		select {
		case l := <-s.won:
			return l
		case <-ctx.Done():
			return nil
		case <-time.After(idleRedialDelay): // more masters may have been learned
		}
	}
}

// add starts on an address, unless that has been done. The caller holds mu.
func (s *search) add(ctx context.Context, address string) {
	if slices.Contains(s.dialed, address) || len(s.dialed) >= len(s.given)+len(s.learned)+maxHints {
		return
	}
	s.dialed = append(s.dialed, address)
	handicap := address == s.suspect
	s.dialers.Go(func() {
		if handicap {
			sleep(ctx, 2*redialDelay)
		}
		for ctx.Err() == nil {
			s.try(ctx, address)
			sleep(ctx, s.pause())
		}
	})
}

func (s *search) pause() time.Duration {
	if time.Since(s.began) < electionTime {
		return redialDelay
	}
	return idleRedialDelay
}

func (s *search) try(ctx context.Context, address string) {
	dialing, cancel := context.WithTimeout(ctx, max(s.patience/4, time.Second))
	defer cancel()
	conn, welcome, err := s.dialer.Dial(dialing, address, wire.Hello{Role: wire.RoleSlave})
	switch {
	case welcome.Leader != "":
		s.mu.Lock()
		s.add(ctx, welcome.Leader)
		s.mu.Unlock()
	case err != nil && ctx.Err() == nil:
		s.report(address, withoutPorts(err))
	}
	if err != nil {
		if errors.Is(err, kv.ErrDenied) {
			sleep(ctx, deniedDelay)
		}
		return
	}
	l := newLink(conn, address, s.patience)
	l.newest = tpc.Level(welcome.Level)
	if welcome.Leader == "" && s.suits(dialing, l) {
		select {
		case s.won <- l:
			<-ctx.Done()
			return
		case <-ctx.Done():
		}
	}
	conn.Close()
}

// failed logs why an address was of no use, unless that is old news.
func (f *finder) failed(address string, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.logged[address] != err.Error() {
		f.logged[address] = err.Error()
		f.log.Warn("cannot join the master; still trying", "master", address, "error", err)
	}
}

// refused says that a master claimed to lead, and then would not have the slave.
// The others get a head start, lest it win every search.
func (f *finder) refused(address string, err error) {
	f.failed(address, err)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.suspect = address
}

// served says that a session has lasted for so long. What fails next is news
// and, unless sessions keep breaking at once, is tried without a pause.
func (f *finder) served(address string, lasted time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.suspect = ""; lasted < 2*redialDelay {
		f.suspect = address
	}
	clear(f.logged)
}

// sleep returns after delay, or as soon as ctx ends.
func sleep(ctx context.Context, delay time.Duration) {
	timer := time.NewTimer(delay)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}
