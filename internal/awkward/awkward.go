// Package awkward draws test data of the kinds that random bytes never are:
// empty, all zeros, the same as before, copies of a store's own records, sizes
// at a boundary, and keys of extreme length. Only tests and the simulator use it.
//
// Many faults need several such values in a row, with nothing ordinary between
// them. An even mix almost never gives that, so each seed has its own mix, and
// every second seed draws nearly one kind only.
package awkward

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// A kind is a kind of value.
type kind string

const (
	ordinary kind = "ordinary"
	empty    kind = "empty"
	zeros    kind = "all zeros"
	repeated kind = "equal to the previous"
	record   kind = "like a record"
	sparse   kind = "partly zeros"
)

var awkwardKinds = []kind{empty, zeros, repeated, record, sparse}

// Period is how many consecutive seeds it takes to favor each kind of value once.
const Period = 10

// A Source draws values, sizes and keys. The same seed and the same calls give
// the same results. A Source is not safe for concurrent use.
type Source struct {
	rand     *rand.Rand
	kinds    Mix[kind]
	favored  kind
	previous []byte
	records  [][]byte

	boundaryChance float64
}

// New returns the source of a seed. The seeds take the mixes of values in turn,
// not by chance, so that a short run is sure to have them all.
func New(seed uint64) *Source {
	s := &Source{rand: rand.New(rand.NewPCG(seed, 0x61776b)), favored: ordinary}
	s.boundaryChance = []float64{0.1, 0.5, 0.9}[s.rand.IntN(3)]
	turn := seed % Period / 2
	weight := []int{5, 10, 20, 50, 200}[turn] // against 5 for all the awkward kinds
	if seed%2 == 1 {
		s.favored, weight = awkwardKinds[turn], 200
	}
	s.kinds = Mix[kind]{{weight, s.favored}}
	for _, k := range awkwardKinds {
		s.kinds = append(s.kinds, Choice[kind]{1, k})
	}
	return s
}

// String describes the mix, for the log of a test.
func (s *Source) String() string {
	return fmt.Sprintf("values are mostly %s; %.0f%% of sizes are at a boundary", s.favored, 100*s.boundaryChance)
}

// OneKind reports whether nearly all values are of one awkward kind. The caller
// should then often keep to few keys and few kinds of write too.
func (s *Source) OneKind() bool { return s.favored != ordinary }

// Size returns either usual, or a size at or just beside one of the boundaries.
func (s *Source) Size(usual int, boundaries ...int) int {
	if s.rand.Float64() >= s.boundaryChance {
		return usual
	}
	return max(0, boundaries[s.rand.IntN(len(boundaries))]+s.rand.IntN(3)-1)
}

// Value returns either usual, or an awkward value in its place. That value is as
// long as usual, unless it is empty or equal to the previous one. Nobody may
// change the result, because a later call can return it again.
func (s *Source) Value(usual []byte) []byte {
	value := usual
	switch s.kinds.Pick(s.rand) {
	case empty:
		value = []byte{}
	case zeros:
		value = make([]byte, len(usual))
	case repeated:
		if s.previous != nil {
			value = s.previous
		}
	case record:
		value = s.likeRecord(usual)
	case sparse:
		value = s.partlyZeros(usual)
	}
	s.previous = value
	return value
}

// partlyZeros clears the beginning, the end or both. A store may leave out the
// zeros at the end of a value, or take a block of zeros for a hole.
func (s *Source) partlyZeros(usual []byte) []byte {
	value := slices.Clone(usual)
	from := s.rand.IntN(len(value) + 1)
	to := from + s.rand.IntN(len(value)-from+1)
	ends := s.rand.IntN(3)
	if ends != 0 {
		clear(value[:from])
	}
	if ends != 1 {
		clear(value[to:])
	}
	return value
}
