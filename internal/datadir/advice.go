package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/replica"
	"github.com/tpckv/tpckv/storage"
)

// AfterFaults says what to do about the worst of the faults that a check of the
// store in path has found.
func AfterFaults(path string, faults []storage.Fault) string {
	switch {
	case slices.ContainsFunc(faults, func(f storage.Fault) bool { return !f.OneFile && !f.Repairable }):
		return AfterDamagedStore(path)
	case IsAside(path) || slices.ContainsFunc(faults, func(f storage.Fault) bool { return !f.Repairable }):
		return AfterDamagedValue(path)
	}
	return "no data is lost: the store repairs this by itself when it next runs. Check its disk"
}

// AfterDamagedValue says what to do about damage that costs only some values of
// the store in path.
func AfterDamagedValue(path string) string {
	switch {
	case IsAside(path):
		return replica.SalvageAdvice(path)
	case hasIdentity(path):
		return "start the slave, which repairs a value from another replica; if none has it, set or delete the key. " +
			"'kvctl backup --skip-damaged' saves all the rest"
	}
	return "replace or delete each damaged file. " + replica.SalvageAdvice(path)
}

// AfterDamagedStore says what to do about any other damage to the store in path.
func AfterDamagedStore(path string) string {
	if hasIdentity(path) && !IsAside(path) {
		return "start the slave, which repairs its store or is filled again from the other slaves. If they lack its data, " + replica.SalvageAdvice(path)
	}
	return replica.SalvageAdvice(path)
}

// Advise adds the next step to an error that reports damage to the store in
// path, and returns any other error as it is.
func Advise(path string, err error) error {
	if !errors.Is(err, storage.ErrDamaged) {
		return err
	}
	return fmt.Errorf("%w; 'slave fsck' looks for more faults\n%s", err, AfterDamagedStore(path))
}

// IsAside reports whether path has the files that a reset has moved away. No slave runs on those.
func IsAside(path string) bool {
	return filepath.Base(path) == replica.AsideDir && hasIdentity(filepath.Dir(filepath.Clean(path)))
}

func hasIdentity(path string) bool {
	_, err := replica.ReadIdentity(disk.OS, path)
	return !errors.Is(err, fs.ErrNotExist)
}
