package shell

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/storage"
	"github.com/tpckv/tpckv/wal"
)

// readChunk bounds the memory that printing a value takes.
const readChunk = 4 << 20

var errLogCleared = errors.New("the log no longer reaches back to the store's beginning, and could not rebuild cell storage")

// start opens the store. If its cell storage is damaged and the log could
// rebuild that, it leaves the choice to the user.
func (s *shell) start() error {
	err := s.dir.Probe()
	if err == nil {
		err = s.openStore()
	}
	damage, damaged := errors.AsType[*storage.DamageError](err)
	switch {
	case damaged && damage.File == s.dir.CellsPath() && !s.dir.Slave && s.checkLog() == nil:
		s.remarkf("%v; SYSTEM_RECOVERY rebuilds it", err)
	case err != nil:
		return err
	case s.dir.Slave:
		s.remarkf("the store belongs to %s, so the shell only reads it", s.dir.Owner())
	case s.Interactive:
		s.remarkf("HELP lists the commands")
	}
	if s.store != nil && s.store.Stats().Prepared > 0 {
		s.remarkf("a prepared batch awaits its outcome, so a key may have a newer value than is read here")
	}
	return nil
}

func (s *shell) openStore() error {
	opts := storage.Options{Capacity: s.Capacity, KeepLog: true, Manual: true, ReadOnly: s.dir.Slave}
	s.store, s.down = s.dir.Open(opts)
	return s.down
}

func (s *shell) closeStore() error {
	if s.store == nil {
		return nil
	}
	for len(s.actions) > 0 {
		s.abortAction(s.actions[0])
	}
	err := s.store.Close()
	s.store, s.down = nil, storage.ErrClosed
	return err
}

// settle does the store's background work.
func (s *shell) settle() error {
	for {
		if worked, err := s.store.Step(); !worked {
			return err
		}
	}
}

func (s *shell) readValue(args []string) error {
	info, err := s.dir.Find(s.store, args[0])
	if err != nil {
		return err
	}
	buffer := make([]byte, min(info.Size, readChunk))
	for off := int64(0); off < info.Size; off += readChunk {
		part := buffer[:min(info.Size-off, readChunk)]
		if _, err := s.store.ReadAt(info.Name, part, off); errors.Is(err, storage.ErrDamaged) {
			return fmt.Errorf("%s; %s", err.Error(), datadir.AfterDamagedValue(s.Dir)) // not wrapped, or handle would advise too
		} else if err != nil {
			return err
		}
		if s.Escape {
			part = []byte(cmdline.Harmless(string(part)))
		}
		if _, err := s.Out.Write(part); err != nil {
			return err
		}
	}
	_, err = fmt.Fprintln(s.Out)
	return err
}

// checkLog returns nil if the log is all there, and every record can be read.
func (s *shell) checkLog() error {
	log, err := wal.Open(filepath.Join(s.Dir, layout.Log), wal.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer log.Close()
	if log.Tail() > 0 {
		return errLogCleared
	}
	return storage.ReadLog(s.Dir, nil, func(storage.LogRecord) error { return nil })
}

func (s *shell) crash([]string) error {
	if err := s.checkLog(); err != nil {
		return fmt.Errorf("SYSTEM_CRASH is refused: %w", err)
	}
	if err := s.erase(); err != nil {
		return err
	}
	s.remarkf("%v", s.down)
	return nil
}

func (s *shell) erase() error {
	if err := s.closeStore(); err != nil {
		return err
	}
	if err := disk.OS.Remove(s.dir.CellsPath()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.down = errors.New("cell storage is erased")
	return disk.OS.SyncDir(s.Dir)
}

// recover rebuilds cell storage whatever its state, and so also mends it. Once
// the log has been cleared, the most it can do is what a restart does.
func (s *shell) recover([]string) error {
	did := "cell storage is rebuilt from the log"
	err := s.checkLog()
	if errors.Is(err, errLogCleared) {
		did, err = "the log has been cleared, so recovery began at the last checkpoint", s.closeStore()
	} else if err == nil {
		err = s.erase()
	}
	if err == nil {
		err = s.openStore()
	}
	if err != nil {
		return err
	}
	s.remarkf("%s", did)
	return s.settle()
}

func (s *shell) clearLog([]string) error {
	if err := s.store.ClearLog(); err != nil {
		return err
	}
	s.remarkf("the log is cleared")
	return nil
}
