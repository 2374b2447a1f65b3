package storage

// Upgrade raises a store that was opened with Options.KeepFormat to the newest
// format, after which older programs refuse it. It returns at once, and
// background work does the rest. It does nothing to a store that has that format.
func (s *Store) Upgrade() error {
	s.upgradeWanted.Store(true)
	s.wakeWorker()
	return s.writable()
}

// upgradeStep rewrites a segment of an older format, and reports whether there was one.
func (s *Store) upgradeStep() (bool, error) {
	n := s.cells.Outdated()
	if n < 0 || s.repair.noRoom {
		return false, nil
	}
	_, err := s.rewrite(n)
	return true, err
}

// upgradeAtOpen raises the format, and rewrites enough segments to finish with a
// small store. Background work does the rest.
func (s *Store) upgradeAtOpen() error {
	if err := s.cells.Upgrade(); err != nil {
		return err
	}
	for range retiredBatch {
		worked, err := s.upgradeStep()
		if err != nil {
			return err
		} else if !worked {
			break
		}
	}
	if retired, _ := s.cells.Retired(); retired > 0 && s.cells.Usage().Cleaned > 0 {
		return ignoreFull(s.takeCheckpoints(2))
	}
	return nil
}
