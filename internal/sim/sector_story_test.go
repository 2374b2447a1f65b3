package sim

import (
	"bytes"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

const sectorSize = 512

// A sector is a part of a slave's file.
type sector struct {
	file   string
	offset int64
}

// sectors returns those of a slave's files that hold anything.
func (x *slave) sectors() (all []sector) {
	names, err := x.disk.List(path.Join(dataDir, layout.Log))
	x.w.must(err)
	files := []string{path.Join(dataDir, layout.Identity), path.Join(dataDir, layout.Cells)}
	for _, name := range names {
		files = append(files, path.Join(dataDir, layout.Log, name))
	}
	for _, name := range files {
		file, err := x.disk.Open(name, disk.ReadOnly)
		x.w.must(err)
		data, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
		x.w.must(err)
		for i, b := range slices.Collect(slices.Chunk(data, sectorSize)) {
			if len(bytes.Trim(b, "\x00")) > 0 {
				all = append(all, sector{name, int64(i) * sectorSize})
			}
		}
	}
	return all
}

// fillSmallStores leaves values of each shape in cell storage, and more in the log.
func (s *story) fillSmallStores() {
	for round := range 3 {
		var ops []kv.Op
		for k := round; k < 20; k += round + 1 {
			ops = append(ops, set(keyName(k), strings.Repeat(fmt.Sprint(k, round), []int{0, 10, 60, 300}[k%4])))
		}
		s.commit(append(ops, kv.Delete(keyName(19-round)))...)
		for _, x := range s.slaves[:3-round] {
			s.must(x.replica.Storage().Checkpoint())
		}
	}
}

// Each sector of one slave goes bad in turn, with another sector of each of the
// other two, and everything restarts at once.
func TestSlavesWithBadSectorsHealOneAnother(t *testing.T) {
	cluster := everywhere(3, 2)
	cluster.keys, cluster.geometry = 20, storage.Geometry{BlockSize: sectorSize, SegmentBlocks: 32}
	harms := map[string]func(*disk.Fake, string, int64, int64) error{"zeros": (*disk.Fake).Zero, "EIO": (*disk.Fake).MakeUnreadable}
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stride := 1
			if testing.Short() {
				stride = 9
			}
			for i, sectors := 0, 1; i < sectors; i += stride {
				tell(t, cluster, func(s *story) {
					s.fillSmallStores()
					sectors = len(s.slaves[0].sectors())
					s.down("s1", "s2", "s3")
					for j, x := range s.slaves {
						all := x.sectors()
						bad := all[(i+j*len(all)/3)%len(all)]
						s.say("%s loses %v", x.name, bad)
						s.must(harm(x.disk, bad.file, bad.offset, sectorSize))
						x.rotten = true
					}
					s.failover()
					s.up("s1", "s2", "s3")
					s.awaitHealth()
					// A segment with an unreadable value is rewritten only after the scrub
					// has had that value repaired.
					s.pass(20 * tpc.PulseInterval)
					s.verify()
					for _, x := range s.slaves {
						x.rotten = false // so that the audit wants each store clean
					}
				})
			}
		})
	}
}

func TestAValueIsPutTogetherFromReplicasDamagedInDifferentBlocks(t *testing.T) {
	cluster := everywhere(2, 2)
	cluster.geometry = storage.Geometry{BlockSize: 256, SegmentBlocks: 32}
	tell(t, cluster, func(s *story) {
		value := strings.Repeat("a", 256) + strings.Repeat("b", 256) + "c"
		s.commit(set("k0", value))
		for i, x := range s.slaves {
			store := x.replica.Storage()
			s.must(store.Checkpoint())
			s.must(store.Blocks(string(tpc.NameOf(0, kv.Keys, "k0")), func(b storage.Block) error {
				if b.Level != 0 || b.Start != int64(256*i) {
					return nil
				}
				return x.disk.Zero(path.Join(dataDir, layout.Cells), b.Offset, 8)
			}))
		}
		s.sees("damage repaired", "damage repaired")
		s.sawNo("not repaired")
		s.reads("k0", value)
	})
}
