package steps

import (
	"errors"
	"slices"
	"strconv"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

func TestCommit(t *testing.T) {
	var keys []string
	var deletes []kv.Op
	for i := range 1000 {
		keys, deletes = append(keys, strconv.Itoa(i)), append(deletes, kv.Delete(strconv.Itoa(i)))
	}
	for name, c := range map[string]struct {
		room     int // deletes that the store takes at once
		refusal  error
		want     error
		maxCalls int
	}{
		"room for all":      {room: 1000, maxCalls: 1},
		"room for some":     {room: 100, refusal: kv.ErrFull, maxCalls: 25},
		"room for one":      {room: 1, refusal: kv.ErrFull, maxCalls: 2010},
		"no room":           {refusal: kv.ErrFull, want: kv.ErrFull, maxCalls: 10},
		"an unknown result": {refusal: kv.ErrUnknown, want: kv.ErrUnknown, maxCalls: 1},
	} {
		t.Run(name, func(t *testing.T) {
			var deleted []string
			calls := 0
			err := new(Size).Commit(deletes, func(step []kv.Op) error {
				calls++
				if len(step) > c.room {
					return c.refusal
				}
				for _, op := range step {
					deleted = append(deleted, op.Key)
				}
				return nil
			})
			if !errors.Is(err, c.want) || calls > c.maxCalls || err == nil && !slices.Equal(deleted, keys) {
				t.Errorf("deleted %d keys in %d calls, with the error %v", len(deleted), calls, err)
			}
		})
	}
}
