package catalog

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tpckv/tpckv/internal/tpc"
)

// scrubInterval is how often a running master checks its whole file.
const scrubInterval = 10 * time.Second

// A DamageError says that a master's catalog file is damaged, and what to do.
type DamageError struct {
	Path string
	Err  error

	// Peers are the addresses of all masters, this one's included, as far as known.
	Peers []string
}

func (e *DamageError) Unwrap() error { return e.Err }

func (e *DamageError) Error() string {
	return fmt.Sprintf("%s is damaged: %v. If a majority of the masters is intact, this master gets a new catalog from them when it runs with --peers. "+
		"If this is the only master, or a majority is lost, move %s aside, do the same on every master, and run 'master rebuild'",
		e.Path, e.Err, filepath.Dir(e.Path))
}

// Repairable reports whether the other masters would be a majority without this one.
func (e *DamageError) Repairable() bool { return len(e.Peers)-1 > len(e.Peers)/2 }

// Damaged is closed once the file is found damaged. From then on this master stores
// nothing, and so neither votes nor commits. It can still hand over the lead, and
// should then be closed.
func (g *Group) Damaged() <-chan struct{} { return g.file.db.damaged }

// Damage returns why Damaged is closed, or nil if it is not.
func (g *Group) Damage() *DamageError {
	cause := g.file.db.damageFound()
	if cause == nil {
		return nil
	}
	return &DamageError{Path: g.file.db.path, Err: cause, Peers: g.peersToRejoin()}
}

// peersToRejoin prefers the members to --peers, which is out of date from a change
// of masters until the next start.
func (g *Group) peersToRejoin() []string {
	if len(g.servers()) == 0 {
		return g.cfg.Peers // it has yet to join
	}
	// A master that was removed would come back empty, and could be admitted again.
	if _, isMember := g.member(g.self().id); !isMember {
		return nil
	}
	peers := []string{g.cfg.Address}
	for _, m := range g.members() {
		if m.id != g.self().id {
			peers = append(peers, g.contacts.locate(m))
		}
	}
	slices.Sort(peers)
	return slices.Compact(peers)
}

// explain names the file in an error that came from reading it.
func explain(path string, err error) error {
	if isDamage(err) {
		return &DamageError{Path: path, Err: err}
	}
	return fmt.Errorf("cannot use %s: %w", path, err)
}

// isDamage reports whether err is the fault of the file's contents. A file that is
// only locked, newer, or on a full disk must not be given up.
func isDamage(err error) bool {
	if _, ok := errors.AsType[syscall.Errno](err); ok {
		return isDiskFault(err)
	}
	return !errors.Is(err, errNewerFormat) && !errors.Is(err, tpc.ErrUnknownLevel) && !errors.Is(err, bolterrors.ErrTimeout)
}

// isDiskFault reports whether the disk has failed, or a file system's own checksum.
func isDiskFault(err error) bool {
	return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG)
}

// panicError turns what bbolt panicked with into an error.
func panicError(cause any) error {
	// bbolt maps the file, so a sector that cannot be read is a memory fault.
	if _, ok := cause.(interface{ Addr() uintptr }); ok {
		return errors.New("a page cannot be read")
	}
	return fmt.Errorf("a page makes no sense (%v)", cause)
}
