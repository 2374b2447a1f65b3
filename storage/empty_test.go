package storage_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/tpckv/tpckv/storage"
)

// An empty value, or one of only zeros, is a cell without data. Write-back
// between the writes lets a later one take the id of an earlier one.
func TestValuesWithoutDataSurviveReopening(t *testing.T) {
	for _, value := range [][]byte{{}, make([]byte, 9)} {
		for _, c := range []struct {
			writes []func(*storage.Action) error
			left   string
		}{
			{[]func(*storage.Action) error{put("a", value), put("a", value), put("a", value)}, "a"},
			{[]func(*storage.Action) error{put("a", value), remove("a"), put("b", value)}, "b"},
		} {
			for _, cleaned := range []bool{false, true} {
				t.Run(fmt.Sprintf("%d zeros, %s is left, cleaned %t", len(value), c.left, cleaned), func(t *testing.T) {
					r := newRig(t, small())
					for _, write := range c.writes {
						must(t, r.try(write))
						r.settle()
					}
					want := files{c.left: {data: value, version: r.LastID()}}
					for before := r.blocks(c.left)[0].Offset; cleaned && r.blocks(c.left)[0].Offset == before; r.settle() {
						must(t, errors.Join(r.try(put("churn", pattern(2000))), r.Checkpoint(), r.try(remove("churn"))))
					}
					r.closeAndCheck()
					r.open()
					must(t, want.equal(r.Store))
				})
			}
		}
	}
}
