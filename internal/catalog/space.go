package catalog

import (
	"context"
	"fmt"
)

// whyFull says that this master cannot write its catalog, or is empty if it can.
// While there is a leader, the master is of use all the same.
func (g *Group) whyFull() string {
	if _, leader := g.raft.LeaderWithID(); leader != "" || !g.file.db.full.Load() {
		return ""
	}
	return fmt.Sprintf("the master at %s cannot write %s: %v", g.cfg.Address, g.file.db.path, errNoSpace)
}

// keepHeadroom refills the headroom until ctx ends, and logs when the disk fills
// up and when it has space again.
func (g *Group) keepHeadroom(ctx context.Context) {
	db := g.file.db
	var wasUsed, wasFull, warned bool
	every(ctx, spaceInterval, func() {
		err := db.headroom.Refill()
		if err != nil && !warned {
			g.cfg.Log.Warn("cannot make the headroom; still trying", "error", err)
		}
		used := db.headroom.Used() > 0
		full := db.full.Load()
		switch {
		case full && !wasFull:
			g.cfg.Log.Error("cannot write the catalog", "file", db.path, "error", errNoSpace)
		case used && !wasUsed:
			g.cfg.Log.Warn("the disk is full, and the master is using its headroom; free some space", "data", g.cfg.Dir)
		case !used && wasUsed:
			g.cfg.Log.Info("the disk has space again")
		}
		wasUsed, wasFull, warned = used, full || wasFull && used, err != nil
	})
}
