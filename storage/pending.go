package storage

import "github.com/tpckv/tpckv/kv"

// A Pending reads the files that a prepared batch has written, as they would be if
// all its actions were committed. Any other name gives [ErrNotFound], and so does
// every name once the batch is resolved.
type Pending struct {
	s     *Store
	batch kv.Version
}

// Pending returns a reader of the prepared batch with this id.
func (s *Store) Pending(batch kv.Version) Pending { return Pending{s, batch} }

func (p Pending) lookup(name string) (*file, error) {
	if c := p.s.claims[name]; c.batch != nil && c.batch == p.s.prepared[p.batch] {
		return c.file, nil
	}
	return nil, nil
}

// Stat describes a file.
func (p Pending) Stat(name string) (Info, error) { return p.s.stat(p, name) }

// ReadAt reads from a file.
func (p Pending) ReadAt(name string, data []byte, off int64) (int, error) {
	return p.s.readAt(p, name, data, off)
}

// NextData returns the first offset from off on that is not in a hole.
func (p Pending) NextData(name string, off int64) (int64, error) { return p.s.nextData(p, name, off) }
