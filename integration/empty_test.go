package integration

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/kv"
)

// awaitWriteBack returns once cell storage has all that the slave voted for. Both
// figures come from one scrape, because an outcome moves writes from the first
// to the second.
func (s *server) awaitWriteBack() {
	s.t.Helper()
	await(s.t, s.Name+" to write back", func() bool {
		metrics := s.scrape()
		backlog, open := metrics["store_backlog_writes"]
		return open && backlog == 0 && metrics["store_prepared_batches"] == 0
	})
}

// An empty value, or one of only zeros, is a cell without data. Write-back
// between the writes lets a later cell take the id of an earlier one. After a
// clean stop the log is not replayed, so it cannot hide a mistake between them.
func TestValuesWithoutDataSurviveACleanRestart(t *testing.T) {
	t.Parallel()
	for _, value := range [][]byte{{}, make([]byte, 9)} {
		sequences := map[string][]kv.Op{
			"replaced": {kv.Set("a", value), kv.Set("a", value), kv.Set("a", value)},
			"deleted":  {kv.Set("a", value), kv.Delete("a"), kv.Set("b", value)},
		}
		for name, ops := range sequences {
			t.Run(fmt.Sprintf("%d zeros %s", len(value), name), func(t *testing.T) {
				t.Parallel()
				keepsOnlyTheLastWrite(t, ops)
			})
		}
	}
}

func keepsOnlyTheLastWrite(t *testing.T, ops []kv.Op) {
	c := newCluster(t, 3)
	for _, s := range c.slaves {
		s.Args = slices.Concat(s.Args, httpFlag)
	}
	c.startAll()
	var version kv.Version
	for _, op := range ops {
		outcome, err := c.client.Txn(t.Context(), kv.Txn{Ops: []kv.Op{op}})
		must(t, err)
		version = outcome.Version
		each(c.slaves, (*server).awaitWriteBack)
	}

	c.proxy.leadTo("") // the master's port may be given to anyone
	each(c.servers(), (*server).Stop)
	for _, s := range c.slaves {
		run(t, "slave", "fsck", "--data", s.Dir).Exits(0)
	}
	c.startAll()

	last := ops[len(ops)-1]
	c.insist("list").Exits(0).Prints(last.Key)
	got, err := c.client.Get(t.Context(), last.Key)
	if err != nil || got.Version != version || string(got.Value) != string(last.Value) {
		t.Errorf("%s is %+v, %v; want %q at version %d", last.Key, got, err, last.Value, version)
	}
	if _, err := c.client.Get(t.Context(), "a"); last.Key != "a" && !errors.Is(err, kv.ErrNotFound) {
		t.Errorf("the deleted key gives %v", err)
	}
	c.insist("verify").Exits(0)
}
