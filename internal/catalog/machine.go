package catalog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
)

var (
	// errStale means that the catalog has changed since the writer read it.
	errStale = errors.New("the catalog has moved on to another epoch")

	errNoCatalog = errors.New("the cluster has not been created")
)

// A machine is the state that Raft replicates. Raft calls it from one goroutine.
type machine struct {
	catalog *tpc.Catalog // nil until the cluster is created

	moves  atomic.Pointer[moves] // any goroutine may read it
	level  atomic.Uint32         // the catalog's tpc.Level, likewise
	formed atomic.Bool           // the cluster has had all its first slaves, likewise

	// broken is set by a command that cannot be read. Going on without it
	// would make this master disagree with the others.
	broken error
}

// A result is what a command left behind, or why it was refused.
type result struct {
	catalog *tpc.Catalog
	term    uint64 // in which the command was logged
	err     error
}

func (m *machine) Apply(entry *raft.Log) any {
	if m.broken != nil {
		return result{err: m.broken}
	}
	err := m.run(entry.Data)
	if err != nil && !errors.Is(err, errStale) && !errors.Is(err, errNoCatalog) {
		m.broken = fmt.Errorf("log entry %d: %w", entry.Index, err)
		err = m.broken
	}
	return result{m.catalog, entry.Term, err}
}

func (m *machine) run(command []byte) error {
	k, body, err := unseal(command)
	switch {
	case err != nil:
		return err
	case k == kindCreate:
		return m.create(body)
	case k == kindMove:
		return m.move(body)
	case m.catalog == nil:
		return errNoCatalog
	case k == kindRaise && len(body) == 8:
		m.catalog = m.catalog.Raised(binary.BigEndian.Uint64(body))
		return nil
	case k == kindReplace:
		return m.replace(body)
	}
	return errDamaged
}

func (m *machine) create(body []byte) error {
	first, err := decodeCatalog(body)
	if err == nil && m.catalog == nil {
		m.setCatalog(first)
	}
	return err
}

func (m *machine) replace(body []byte) error {
	next, err := decodeCatalog(body)
	if err != nil {
		return err
	}
	if !m.catalog.Accepts(next) {
		return errStale
	}
	m.setCatalog(next)
	return nil
}

func (m *machine) setCatalog(cat *tpc.Catalog) {
	m.catalog = cat
	m.level.Store(uint32(cat.Level))
	m.formed.Store(len(cat.InSync) > 0)
}

func (m *machine) move(body []byte) error {
	next, err := decodeMoves(body)
	if err == nil {
		m.moves.Store(&next)
	}
	return err
}

// moved returns the latest moves, which must not be changed.
func (m *machine) moved() moves {
	if latest := m.moves.Load(); latest != nil {
		return *latest
	}
	return nil
}

func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	if m.broken != nil {
		return nil, m.broken
	}
	body := append(m.moved().encode(), '\n')
	if m.catalog != nil {
		body = append(body, encodeCatalog(m.catalog)...)
	}
	return state(sealAs(formatOf(m.catalog), kindState, body)), nil
}

func (m *machine) Restore(from io.ReadCloser) error {
	defer from.Close()
	record, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	body, err := unsealAs(kindState, record)
	if err != nil {
		return err
	}
	moved, cat, _ := bytes.Cut(body, []byte("\n"))
	m.catalog, m.broken = nil, m.move(moved)
	if m.broken == nil && len(cat) > 0 {
		m.broken = m.create(cat)
	}
	return m.broken
}

// A state is a machine's contents, as a record.
type state []byte

func (s state) Persist(sink raft.SnapshotSink) error {
	_, err := sink.Write(s)
	return err
}

func (state) Release() {}
