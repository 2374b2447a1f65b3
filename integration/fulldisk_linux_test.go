package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/kv"
)

// A volume is a small file system of its own, on a loop device.
type volume struct {
	t       *testing.T
	dir     string
	fillers int
}

var mkfsPackages = map[string]string{"ext4": "e2fsprogs", "xfs": "xfsprogs", "btrfs": "btrfs-progs"}

// mountVolume must come before the servers that use it, so that they end first.
func mountVolume(t *testing.T, kind string, size int64) *volume {
	skipIfShort(t)
	if os.Geteuid() != 0 {
		t.Skip("mounting a loop device takes root")
	}
	t.Parallel()
	mkfs := needInstalled(t, mkfsPackages[kind], "mkfs."+kind)
	image, v := writeFile(t, nil), &volume{t: t, dir: t.TempDir()}
	must(t, os.Truncate(image, size))
	mkfs.Run("", "-q", image).Exits(0)
	if out, err := exec.CommandContext(t.Context(), "mount", "-o", "loop", image, v.dir).CombinedOutput(); err != nil {
		t.Skipf("cannot mount %s on a loop device here: %v: %s", kind, err, out)
	}
	t.Cleanup(func() { must(t, syscall.Unmount(v.dir, syscall.MNT_DETACH)) })
	return v
}

// holds moves the data directory of a server that has not started to the volume.
func (v *volume) holds(s *server) {
	s.Dir = filepath.Join(v.dir, s.Name)
	s.Args[len(s.Args)-1] = s.Dir
}

// fill takes all the space that is left, as another program would. Being root, it
// takes even what ext4 keeps from the store.
func (v *volume) fill() {
	v.fillers++
	file, err := os.Create(filepath.Join(v.dir, fmt.Sprint("filler", v.fillers)))
	must(v.t, err)
	defer file.Close()
	for size, end := int64(64<<20), int64(0); size >= 4096; {
		if err := syscall.Fallocate(int(file.Fd()), 0, end, size); errors.Is(err, syscall.ENOSPC) {
			size /= 2
		} else {
			must(v.t, err)
			end += size
		}
	}
}

func (v *volume) removeFillers() {
	for ; v.fillers > 0; v.fillers-- {
		must(v.t, os.Remove(filepath.Join(v.dir, fmt.Sprint("filler", v.fillers))))
	}
}

func startOnVolume(t *testing.T, kind string, size int64) (*cluster, *volume) {
	v := mountVolume(t, kind, size)
	c := newCluster(t, 1, "--replicas", "1")
	v.holds(c.master)
	v.holds(c.slaves[0])
	c.startAll()
	return c, v
}

// fillWithKeys writes keys of one size until not one more fits, and counts them.
func (c *cluster) fillWithKeys(size int) (n int) {
	for perTxn := 400_000 / size; perTxn > 0; {
		ops := make([]kv.Op, perTxn)
		for i := range ops {
			ops[i] = kv.Set(fmt.Sprintf("k/%0*d", size-2, n+i), []byte("v"))
		}
		if _, err := c.client.Txn(c.t.Context(), kv.Txn{Ops: ops}); errors.Is(err, kv.ErrFull) {
			perTxn /= 2
		} else {
			must(c.t, err)
			n += perTxn
		}
	}
	return n
}

func (c *cluster) restartAll() {
	c.killAll()
	for _, s := range c.servers() {
		c.start(s)
	}
}

// awaitRefusal repeats a kvctl command until it is refused with text.
func (c *cluster) awaitRefusal(text string, args ...string) {
	c.t.Helper()
	await(c.t, "a refusal that says "+text, func() bool {
		r := c.kvctl(append(args, "--timeout", "1s")...)
		return r.Code == 3 && r.Mentions(text)
	})
}

func TestAFullDiskDeletesAPrefix(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		kind       string
		size       int64
		overfilled bool // by another program, before and after a restart
	}{{"ext4", 64 << 20, false}, {"ext4", 64 << 20, true}, {"xfs", 300 << 20, true}, {"btrfs", 160 << 20, false}} {
		t.Run(fmt.Sprint(test.kind, "/overfilled=", test.overfilled), func(t *testing.T) {
			if (test.kind != "ext4" || test.overfilled) && !*thorough {
				t.Skip("it needs -thorough")
			}
			c, v := startOnVolume(t, test.kind, test.size)
			n := c.fillWithKeys(200)
			if test.overfilled {
				v.fill()
				c.restartAll()
				c.awaitHealth()
				v.fill()
			}
			c.kvctl("del", "--prefix", "k/").Exits(0).Prints(fmt.Sprint(n))
			c.awaitRoom("set", "again", strings.Repeat("x", 10_000))
		})
	}
}

func TestAFullDiskRemovesExpiredKeys(t *testing.T) {
	c, v := startOnVolume(t, "ext4", 64<<20)
	for round := range 40 {
		ops := make([]kv.Op, 100)
		for i := range ops {
			ops[i] = kv.Set(fmt.Sprintf("%04000d", 100*round+i), nil)
			ops[i].TTL = 3 * time.Second
		}
		_, err := c.client.Txn(t.Context(), kv.Txn{Ops: ops})
		must(t, err)
	}
	lasting := c.fillWithKeys(4000)
	v.fill()
	// The status reads no key. A read would remove those that it met.
	c.awaitSlave(c.slaves[0], "to lose its expired keys", func(s kv.SlaveStatus) bool { return s.Keys == int64(lasting) })
}

func TestAFullBtrfs(t *testing.T) {
	c, v := startOnVolume(t, "btrfs", 256<<20)
	for _, key := range []string{"kept", "deleted"} {
		c.set(key, "value")
	}
	for _, s := range c.servers() {
		await(t, "the headroom of "+s.Name, func() bool {
			info, err := os.Stat(filepath.Join(s.Dir, layout.Headroom, "15"))
			return err == nil && info.Size() > 0
		})
	}
	for range 2 {
		v.fill()
		c.restartAll()
		c.reads("kept", "value")
		await(t, "a write to be refused", func() bool {
			v.fill() // the slave may have lived on what the master gave up
			return c.kvctl("set", "new", "value").Code != 0
		})
		c.awaitRefusal("free some space on that disk", "set", "new", "value")
	}
	c.kvctl("del", "deleted").Exits(0)

	// With no headroom left, both servers start, say what is wrong, stop cleanly, and wait.
	c.killAll()
	for _, s := range c.servers() {
		must(t, os.RemoveAll(filepath.Join(s.Dir, layout.Headroom)))
	}
	must(t, exec.CommandContext(t.Context(), "sync", "--file-system", v.dir).Run())
	for _, stop := range []bool{true, false} {
		v.fill()
		c.restartAll()
		c.slaves[0].AwaitLog("the disk is full; free some space")
		c.awaitRefusal("catalog.db: the disk is full; free some space", "get", "kept")
		if stop {
			each(c.servers(), (*server).Stop)
		}
	}
	v.removeFillers()
	c.awaitHealth()
	c.set("new", "value")
	c.reads("kept", "value")
	c.kvctl("get", "deleted").Exits(1)
}
