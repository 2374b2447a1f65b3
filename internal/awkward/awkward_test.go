package awkward_test

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/awkward"
	"github.com/tpckv/tpckv/storage"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// smallStore returns a disk with a store that has one file.
func smallStore(t *testing.T) *disk.Fake {
	fake := disk.NewFake(1)
	s, err := storage.Open("/store", storage.Options{FS: fake, Manual: true, Geometry: storage.TinyGeometry()})
	must(t, err)
	err = s.Update(t.Context(), func(a *storage.Action) error { return a.Put("name", []byte("contents")) })
	must(t, errors.Join(err, s.Close()))
	return fake
}

func TestEachKindOfValueHasItsSeedAndHalfAreAwkward(t *testing.T) {
	const draws = 1000
	fake, favored, ordinary := smallStore(t), map[string]bool{}, 0
	for seed := range uint64(awkward.Period) {
		source, counts := awkward.New(seed), map[string]int{}
		must(t, source.Learn(fake, "/store"))
		var previous []byte
		for i := range draws {
			usual := bytes.Repeat([]byte{'x'}, 200+i)
			value := source.Value(usual)
			if bytes.Equal(value, previous) {
				counts["repeated"]++
			}
			switch rest := bytes.Trim(value, "\x00"); {
			case len(value) == 0:
				counts["empty"]++
			case bytes.Equal(value, previous): // which is counted above
			case len(value) != len(usual):
				t.Fatalf("seed %d: a value has %d bytes, want %d", seed, len(value), len(usual))
			case bytes.Equal(value, usual):
				ordinary++
			case len(rest) == 0:
				counts["zeros"]++
			case bytes.HasPrefix(usual, rest):
				counts["sparse"]++
			default:
				counts["record"]++
			}
			previous = value
		}
		// Empty values are repeated too, so the seed counts only for the first kind.
		for _, kind := range []string{"empty", "zeros", "record", "sparse", "repeated"} {
			if counts[kind] > draws*9/10 {
				favored[kind] = true
				break
			}
		}
	}
	if len(favored) != 5 {
		t.Errorf("only these kinds have a seed of their own: %v", slices.Sorted(maps.Keys(favored)))
	}
	if percent := 100 * ordinary / (draws * awkward.Period); percent < 35 || percent > 50 {
		t.Errorf("%d%% of the values are ordinary", percent)
	}
}

func TestValuesHoldRealRecords(t *testing.T) {
	fake, source := smallStore(t), awkward.New(0)
	before := fake.IOs()
	must(t, source.Learn(fake, "/store", "/store/log", "/missing"))
	if fake.IOs() != before {
		t.Error("Learn counts as I/O")
	}
	var drawn []byte
	for range 500 {
		drawn = append(drawn, source.Value(make([]byte, 500))...)
	}
	for what, text := range map[string]string{
		"superblock": "TKsb", "checkpoint": "TKcp", "chunk header": "TKch", "label of the log": "tpckvLOG",
		"summary": "\x04name\x01", "log record": "\x04name\x00\x08contents",
	} {
		if !bytes.Contains(drawn, []byte(text)) {
			t.Errorf("no value holds a %s", what)
		}
	}
}

func TestSizesLieAtAndBesideEachBoundary(t *testing.T) {
	source, sizes := awkward.New(1), map[int]bool{}
	for range 2000 {
		sizes[source.Size(50, 0, 512)] = true
	}
	if got, want := slices.Sorted(maps.Keys(sizes)), []int{0, 1, 50, 511, 512, 513}; !slices.Equal(got, want) {
		t.Errorf("the sizes are %v, want %v", got, want)
	}
}

func TestKeysDifferAndReachBothLimits(t *testing.T) {
	usual, lengths := []string{"aa", "bb", "cc", "dd"}, map[int]bool{}
	for seed := range uint64(50) {
		keys := awkward.New(seed).Keys(usual, 1, 40)
		if len(slices.Compact(slices.Sorted(slices.Values(keys)))) != len(usual) {
			t.Errorf("seed %d has the keys %q", seed, keys)
		}
		for _, key := range keys {
			lengths[len(key)] = true
		}
	}
	if all := slices.Sorted(maps.Keys(lengths)); all[0] != 1 || all[len(all)-1] != 40 {
		t.Errorf("the keys have the lengths %v, want from 1 to 40", all)
	}
}

func TestAMixPicksByWeight(t *testing.T) {
	r, counts := rand.New(rand.NewPCG(1, 1)), map[string]int{}
	mix := awkward.Mix[string]{{0, "never"}, {1, "rare"}, {9, "common"}}
	for range 1000 {
		counts[mix.Pick(r)]++
	}
	if counts["never"] > 0 || counts["rare"] < 60 || counts["rare"] > 140 {
		t.Errorf("the mix gave %v", counts)
	}
}
