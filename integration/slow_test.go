package integration

import (
	"testing"

	"github.com/tpckv/tpckv/kv"
)

// The slave never counts as down here, so only its slowness can let the write go on.
func TestWritesGoOnWithoutASlowSlave(t *testing.T) {
	t.Parallel()
	f := startFleet(t, 1, 3, "--silence", "1h", "--slow-after", "200ms")
	slow := f.slaves[2]
	f.write(100)
	f.awaitHealth()

	slow.Freeze()
	f.write(100)
	f.awaitSlave(slow, "to be out as slow", func(s kv.SlaveStatus) bool { return s.Slow && s.InSync == 0 })
	if r := f.kvctl("status").Exits(0); !r.Mentions("slave s3 is slow") {
		t.Errorf("the status is:\n%s", r.Stdout)
	}
	f.hasAll()

	slow.Thaw()
	f.awaitSlave(slow, "to return", func(s kv.SlaveStatus) bool { return !s.Slow && isInSync(s) })
	f.heals()
}
