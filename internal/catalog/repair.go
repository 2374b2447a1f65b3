package catalog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

const (
	// replacementName is the file that is about to take a damaged catalog's place.
	replacementName = layout.Catalog + ".next"

	// maxSetAside keeps a disk that damages every new file from filling up with them.
	maxSetAside = 8
)

// Repair puts an empty catalog in the place of a damaged one, which it keeps in
// layout.Damaged. The next Open is then that of a new member: the old one may have
// lost a vote or an entry, and must never vote again.
//
// Repair first waits until a majority of cfg.Peers is intact, since only they can
// admit that member. If ctx ends before, it has changed nothing.
func Repair(ctx context.Context, cfg Config, damage *DamageError) error {
	lock, err := disk.OS.Lock(cfg.Dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	cluster, err := cfg.awaitIntactMajority(ctx, damage)
	if err != nil {
		return err
	}
	kept, err := setAside(cfg.Dir, identity{ID: randomID(), Rejoins: cluster})
	if err != nil {
		return fmt.Errorf("%s is damaged: %w; and it cannot be set aside: %w", damage.Path, damage.Err, err)
	}
	cfg.Log.Warn("set the damaged catalog aside", "file", kept, "cluster", cluster, "next", "check the disk; this master rejoins by itself")
	return nil
}

// awaitIntactMajority returns the id of the majority's cluster.
func (cfg Config) awaitIntactMajority(ctx context.Context, damage *DamageError) (string, error) {
	for reported := -1; ; {
		cluster, intact := largestGroup(cfg.probePeers(ctx))
		if ctx.Err() != nil {
			return "", ctx.Err()
		}
		if intact > len(cfg.Peers)/2 {
			return cluster, nil
		}
		if intact != reported {
			reported = intact
			cfg.Log.Error("waiting to replace the damaged catalog", "detail", fmt.Sprintf(
				"only %d of the %d masters answered with an intact catalog, and it takes a majority. %v", intact, len(cfg.Peers), damage))
		}
		sleep(ctx, seekInterval)
	}
}

// probePeers returns the cards of the other masters, with nil where there was no answer.
func (cfg Config) probePeers(ctx context.Context) []*wire.Card {
	ctx, cancel := context.WithTimeout(ctx, cfg.ElectionTimeout.Stretch(dialTimeout))
	defer cancel()
	hello := wire.Hello{Role: wire.RoleProbe, From: &wire.Card{Address: cfg.Address, Level: uint32(tpc.NewestLevel)}}
	others := cfg.otherPeers()
	cards := make([]*wire.Card, len(others))
	var probes sync.WaitGroup
	for i, address := range others {
		probes.Go(func() {
			if conn, welcome, err := cfg.Dialer.Dial(ctx, address, hello); err == nil {
				conn.Close()
				cards[i] = welcome.Card
			}
		})
	}
	probes.Wait()
	return cards
}

func (cfg Config) otherPeers() []string {
	return slices.DeleteFunc(slices.Clone(cfg.Peers), func(peer string) bool { return peer == cfg.Address })
}

// largestGroup counts the masters of one Raft group. An empty master, or one that
// has begun a cluster of its own, does not add to a majority.
func largestGroup(cards []*wire.Card) (cluster string, size int) {
	sizes := make(map[string]int)
	for _, card := range cards {
		if card == nil || card.Cluster == "" {
			continue
		}
		sizes[card.Group]++
		if sizes[card.Group] > size {
			cluster, size = card.Cluster, sizes[card.Group]
		}
	}
	return cluster, size
}

// setAside returns where the damaged file is now. It writes the replacement first.
// Otherwise a crash could leave a directory that looks new, and the master could
// found a cluster.
func setAside(dir string, next identity) (string, error) {
	asideDir := filepath.Join(dir, layout.Damaged)
	if err := disk.OS.MkdirAll(asideDir); err != nil {
		return "", err
	}
	kept, err := freeName(asideDir)
	if err != nil {
		return "", err
	}
	fill := func(db *raftboltdb.BoltStore) error { return next.save(db) }
	if err := create(filepath.Join(dir, replacementName), fill); err != nil {
		return "", err
	}
	if err := disk.OS.SyncDir(dir); err != nil {
		return "", err
	}
	if err := disk.OS.Rename(filepath.Join(dir, layout.Catalog), kept); err != nil {
		return "", err
	}
	return kept, errors.Join(disk.OS.SyncDir(asideDir), disk.OS.SyncDir(dir))
}

// freeName returns a path that replaces no file that was set aside before.
func freeName(asideDir string) (string, error) {
	names, err := disk.OS.List(asideDir)
	if err != nil {
		return "", err
	}
	for n := 1; n <= maxSetAside; n++ {
		if name := fmt.Sprintf("%s.%d", layout.Catalog, n); !slices.Contains(names, name) {
			return filepath.Join(asideDir, name), nil
		}
	}
	return "", fmt.Errorf("%s has %d damaged catalogs already; replace the disk, or move them away", asideDir, maxSetAside)
}

// provide gives a directory that has no catalog the replacement that setAside has
// left there, or else a new file.
func provide(path string, fill func(*raftboltdb.BoltStore) error) error {
	err := disk.OS.Rename(filepath.Join(filepath.Dir(path), replacementName), path)
	if errors.Is(err, fs.ErrNotExist) {
		return create(path, fill)
	}
	return err
}
