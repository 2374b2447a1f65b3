package storage_test

import (
	"errors"
	"math/rand/v2"
	"sort"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// Some names share their first 16 bytes, and one is another with a zero added.
var names = []string{"a", "a\x00", "b", "c", "0123456789abcdef", "0123456789abcdef/1", "0123456789abcdef/2", "\xff"}

// limits are the sizes at which a store of some geometry changes its behavior.
type limits struct {
	block, segment int
	direct         int // an action that writes this much skips the log
	name, meta     int // the longest
}

// limitsOf asks a store, so that the limits follow any change of the format.
func limitsOf(t *testing.T, g storage.Geometry) limits {
	r := newRig(t, storage.Options{Geometry: g})
	longest := func(write func(a *storage.Action, n int) error) int {
		return sort.Search(storage.MaxName+1, func(n int) bool {
			a, err := r.Begin(t.Context())
			must(t, err)
			defer a.Abort()
			return write(a, n+1) != nil
		})
	}
	layout := r.Layout()
	return limits{
		block: layout.Geometry.BlockSize, segment: int(layout.SegmentSize()), direct: int(layout.Geometry.DirectBytes),
		name: longest(func(a *storage.Action, n int) error { return a.Put(strings.Repeat("n", n), nil) }),
		meta: longest(func(a *storage.Action, n int) error {
			return errors.Join(a.Put("f", nil), a.SetMeta("f", make([]byte, n)))
		}),
	}
}

// An editSource draws the edits of one seed. Each seed has its own names, and its
// own mix of values and of kinds of write.
type editSource struct {
	*awkward.Source
	limits
	rand  *rand.Rand
	names []string
	kinds awkward.Mix[storage.WriteKind]
	small bool // nearly all values are inline
}

func newEditSource(seed uint64, l limits) *editSource {
	s := &editSource{Source: awkward.New(seed), limits: l, rand: rand.New(rand.NewPCG(seed, 2))}
	s.names = s.Keys(names, 0, l.name)
	for i, weight := range []int{5, 3, 4, 2, 2, 1, 1, 1, 1} {
		s.kinds.Add(weight, storage.WritePut+storage.WriteKind(i))
	}
	if s.OneKind() && s.rand.IntN(6) > 0 { // a few files are replaced, deleted and made again
		s.names = s.names[:2+s.rand.IntN(3)]
		s.small = s.rand.IntN(4) > 0
		s.kinds.Add(400, storage.WritePut)
		s.kinds.Add(160, storage.WriteDelete)
	} else if s.rand.IntN(2) == 0 {
		s.kinds = s.kinds.Skewed(s.rand)
	}
	return s
}

// learn makes the store's own records available as values.
func (s *editSource) learn(t *testing.T, fsys *disk.Fake) { must(t, s.Learn(fsys, dir, dir+"/log")) }

func (s *editSource) name() string { return s.names[s.rand.IntN(len(s.names))] }

// bytes returns up to n bytes for metadata, a note or a state.
func (s *editSource) bytes(n int) []byte {
	b := s.Value(noise(s.rand, n))
	return b[:min(n, len(b))]
}

func (s *editSource) data() []byte { return s.Value(noise(s.rand, s.size())) }

func (s *editSource) size() int {
	if s.small && s.rand.IntN(50) > 0 {
		return s.Size(s.rand.IntN(20), 1, s.block/2-1)
	}
	usual := s.rand.IntN([]int{20, s.block, s.block, 5 * s.block}[s.rand.IntN(4)])
	if s.rand.IntN(8) == 0 { // seldom, since these sizes take most of the time
		return s.Size(usual, 8*s.block, s.segment, s.direct)
	}
	return s.Size(usual, 1, s.block/2, s.block)
}

// largeEdit is an edit whose bytes, if it has any, are about enough to skip the log.
func (s *editSource) largeEdit() edit {
	e := s.edit()
	if len(e.Data) > 0 && e.Kind != storage.WriteMeta {
		e.Data = s.Value(noise(s.rand, s.Size(s.direct+s.rand.IntN(s.block), s.direct)))
	}
	return e
}

// offset reaches past the inline limit, and into direct, indirect and
// double-indirect blocks.
func (s *editSource) offset() int {
	usual := s.rand.IntN(s.block * []int{1, 3, 12, s.block/2 + 30}[s.rand.IntN(4)])
	return s.Size(usual, 0, s.block/2, s.block, 8*s.block, (8+s.block/4)*s.block)
}

func (s *editSource) edit() edit {
	e := edit{storage.LogWrite{Kind: s.kinds.Pick(s.rand), Name: s.name()}}
	switch e.Kind {
	case storage.WritePut, storage.WriteAppend:
		e.Data = s.data()
	case storage.WriteAt:
		e.Data, e.Offset = s.data(), int64(s.offset())
		if s.rand.IntN(2) == 0 { // the write ends at the offset instead
			e.Offset = max(0, e.Offset-int64(len(e.Data)))
		}
	case storage.WriteTruncate:
		e.Size = int64(s.offset()) * min(1, s.rand.Int64N(4))
	case storage.WriteRename:
		e.To = s.name()
	case storage.WriteExpiry:
		e.Expiry = s.rand.Int64N(5)
	case storage.WriteMeta:
		e.Data = s.bytes(min(s.meta, s.Size(s.rand.IntN(20), 0, s.meta)))
	case storage.WriteVersion:
		e.Version = kv.Version(s.rand.IntN(3))
	}
	return e
}
