package catalog

import (
	"errors"
	"fmt"
	"path/filepath"
	"syscall"

	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tpckv/tpckv/internal/tpc"
)

// A DamageError says that a master's catalog file is damaged, and what to do.
type DamageError struct {
	Path string
	Err  error
}

func (e *DamageError) Unwrap() error { return e.Err }

func (e *DamageError) Error() string {
	return fmt.Sprintf("%s is damaged: %v. If a majority of the masters is intact, move %s aside and start this master with an empty directory and --peers. "+
		"If this is the only master, or a majority is lost, move the masters' directories aside and run 'master rebuild'",
		e.Path, e.Err, filepath.Dir(e.Path))
}

// explain names the file in an error that came from reading it.
func explain(path string, err error) error {
	if isDamage(err) {
		return &DamageError{Path: path, Err: err}
	}
	return fmt.Errorf("cannot use %s: %w", path, err)
}

// isDamage reports whether err is the fault of the file's contents. An operator
// must not be told to give up a file that is only locked, newer, or on a full disk.
func isDamage(err error) bool {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno == syscall.EIO || errno == syscall.EBADMSG // the latter is a file system's own checksum
	}
	return !errors.Is(err, errNewerFormat) && !errors.Is(err, tpc.ErrUnknownLevel) && !errors.Is(err, bolterrors.ErrTimeout)
}

// panicError turns what bbolt or Raft panicked with into an error.
func panicError(cause any) error {
	// bbolt maps the file, so a sector that cannot be read is a memory fault.
	if _, ok := cause.(interface{ Addr() uintptr }); ok {
		return errors.New("a page cannot be read")
	}
	return fmt.Errorf("a page makes no sense (%v)", cause)
}
