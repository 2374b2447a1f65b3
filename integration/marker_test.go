package integration

import (
	"path/filepath"
	"strings"
	"testing"
)

// A slave of the first release does not refuse a range for a marker, so the master must not send one.
func TestARangeIsNotLaidOnAReleasedSlavesMarker(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	release := buildRelease(t)
	c := newCluster(t, 3)
	s1, s2, s3 := c.slaves[0], c.slaves[1], c.slaves[2]
	s3.Program = filepath.Join(release, s3.Program)
	c.startAll()
	value := strings.Repeat("precious", 400)

	s3.Stop()
	c.set("k", value)
	c.kvctl("verify").Exits(3) // which the slaves answer only after the outcome
	s1.Stop()
	s2.Stop() // the intact copy, which stays in sync
	flip(t, cells(s1), []byte(value[:64]))
	s1.Start()
	s3.Start()
	c.awaitSlave(s3, "to be in sync", isInSync)

	s3.Stop()
	s2.Start()
	c.awaitSlave(s2, "to be in sync", isInSync)
	c.kvctl("verify") // which has s1 repaired
	c.master.AwaitLog(`damage repaired`)
	_, err := c.client.Append(t.Context(), "k", []byte("+"))
	must(t, err)
	s3.Start()
	c.awaitSlave(s3, "to be in sync", isInSync)

	s1.Stop()
	s2.Stop()
	if got := c.insist("get", "k").Stdout; strings.TrimSuffix(got, "\n") != value+"+" {
		t.Errorf("k is %d bytes, %d of them zeros: %.24q", len(got), strings.Count(got, "\x00"), got)
	}
}
