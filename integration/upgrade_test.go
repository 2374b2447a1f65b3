package integration

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/integration/internal/programs"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

// An upgrade is a fleet of three masters and three slaves that began with the
// programs of the last release.
type upgrade struct {
	*fleet
	release string // the directory of those programs
	writers *writers
}

func TestAClusterOfTheReleaseIsUpgradedUnderLoad(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for i, order := range []struct {
		name  string
		steps func(*upgrade)
	}{
		{"mixed", (*upgrade).inMixedOrder},
		{"masters first", func(u *upgrade) { u.inOrder(slices.Concat(u.masters, u.slaves)) }},
		{"slaves first", func(u *upgrade) { u.inOrder(slices.Concat(u.slaves, u.masters)) }},
	} {
		if i > 0 && !*thorough {
			break
		}
		t.Run(order.name, func(t *testing.T) {
			u := startRelease(t)
			u.write(100)
			u.writers = u.startWriters(u.released("kvctl"))
			order.steps(u)
			u.awaitNewestLevel()
			u.writers.awaitProgress()
			u.refusesOldServers()
			u.writers.stop()
			u.keepsItsLevelThroughARebuild()
			u.heals()
			u.writers.check()
			run(t, u.released("kvctl"), "--masters", u.address, "verify").Exits(0)
			run(t, u.released("kvctl"), "--masters", u.address, "status").Exits(0)
		})
	}
}

// buildRelease returns the directory with the last release's programs.
func buildRelease(t *testing.T) string {
	release, err := programs.BuildRelease()
	if errors.Is(err, programs.ErrNoRelease) && !*thorough {
		t.Skip(err)
	}
	must(t, err)
	return release
}

func startRelease(t *testing.T) *upgrade {
	release := buildRelease(t)
	u := &upgrade{fleet: newFleet(t, nil, 3), release: release}
	for _, m := range u.masters {
		m.Args = append(m.Args, "--peers", u.address)
		u.addSlave()
	}
	for _, s := range u.servers() {
		s.Program = u.released(s.Program)
		s.Start()
	}
	u.awaitAllUp()
	return u
}

func (u *upgrade) released(program string) string { return filepath.Join(u.release, program) }

func isReleased(s *server) bool { return filepath.IsAbs(s.Program) }

func (u *upgrade) awaitAllUp() {
	u.t.Helper()
	u.awaitMasters(u.masters...)
	u.awaitHealth()
}

// restart does as docs/operations.md says, and then wants all clients to go on.
func (u *upgrade) restart(s *server, program string) {
	u.t.Helper()
	s.Stop()
	s.Program = program
	s.Start()
	s.AwaitLog(`msg=listening|msg="joined the master"`)
	u.awaitAllUp()
	u.writers.awaitProgress()
}

func (u *upgrade) install(s *server)  { u.restart(s, filepath.Base(s.Program)) }
func (u *upgrade) rollBack(s *server) { u.restart(s, u.released(s.Program)) }

// inOrder rolls the last server but one back and forth, at the latest moment
// at which that must work.
func (u *upgrade) inOrder(servers []*server) {
	last := len(servers) - 1
	for _, s := range servers[:last] {
		u.install(s)
		u.isHeldBack()
	}
	u.rollBack(servers[last-1])
	u.isHeldBack()
	u.install(servers[last-1])
	u.install(servers[last])
}

// inMixedOrder passes the lead from an old master to a new one and back.
func (u *upgrade) inMixedOrder() {
	first := u.leader()
	followers := except(u.masters, first)
	u.install(u.slaves[0])
	u.install(followers[0])
	u.isHeldBack()
	u.install(followers[1])
	u.install(u.slaves[1])
	u.moveLeadTo(followers...)
	u.isHeldBack()

	u.rollBack(u.slaves[0])
	u.rollBack(u.leader())
	u.moveLeadTo(u.stillReleased(u.masters)...)
	u.isHeldBack()

	for _, s := range except(u.stillReleased(u.servers()), u.slaves[2]) {
		u.install(s)
	}
	u.isHeldBack()

	// A member that is down may come back with either program.
	u.slaves[2].Stop()
	u.awaitBlockers(kv.LevelBlocker{Role: "slave", Name: u.slaves[2].Name, Reason: "it is down"})
	u.install(u.slaves[2])
}

func (u *upgrade) stillReleased(servers []*server) []*server {
	return slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return !isReleased(s) })
}

// moveLeadTo restarts leaders, who hand over, until one of these masters leads.
func (u *upgrade) moveLeadTo(masters ...*server) {
	u.t.Helper()
	await(u.t, "the lead to reach "+peers(masters), func() bool {
		leader := u.leader()
		if slices.Contains(masters, leader) {
			return true
		}
		u.restart(leader, leader.Program)
		return false
	})
}

// isHeldBack wants the first level, and a new leader to name every old server.
func (u *upgrade) isHeldBack() {
	u.t.Helper()
	const reason = "its program knows only up to level 1"
	var blockers []kv.LevelBlocker
	for _, address := range slices.Sorted(slices.Values(addresses(u.stillReleased(u.masters)))) {
		blockers = append(blockers, kv.LevelBlocker{Role: "master", Name: address, Reason: reason})
	}
	for _, s := range u.stillReleased(u.slaves) {
		blockers = append(blockers, kv.LevelBlocker{Role: "slave", Name: s.Name, Reason: reason})
	}
	u.awaitBlockers(blockers...)
}

// awaitBlockers asks the leader itself, since an old follower would drop the level.
func (u *upgrade) awaitBlockers(blockers ...kv.LevelBlocker) {
	u.t.Helper()
	await(u.t, fmt.Sprint("the level to be held back by ", blockers), func() bool {
		leader := u.leader()
		direct := user{t: u.t, address: leader.address}
		status, text := direct.status(), direct.insist("status").Stdout
		if status.Level != 1 {
			u.t.Fatalf("the level is %d, although %v should hold it back", status.Level, blockers)
		}
		if isReleased(leader) {
			return strings.Contains(text, "held back by  a master: the leader")
		}
		unlisted := func(b kv.LevelBlocker) bool {
			return !strings.Contains(text, fmt.Sprintf("held back by  %s %s: %s\n", b.Role, b.Name, b.Reason))
		}
		return sameBlockers(status.LevelBlockers, blockers) && !slices.ContainsFunc(blockers, unlisted)
	})
}

// sameBlockers ignores the order, in which slaves come as they joined.
func sameBlockers(a, b []kv.LevelBlocker) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(x kv.LevelBlocker) bool { return !slices.Contains(b, x) })
}

func (u *upgrade) awaitNewestLevel() {
	u.t.Helper()
	u.awaitStatus("the newest level", func(s kv.Status) bool { return s.Level == int(tpc.NewestLevel) && len(s.LevelBlockers) == 0 })
	await(u.t, "a master to log the raise", func() bool {
		return slices.ContainsFunc(u.masters, func(m *server) bool { return strings.Contains(m.Logged(), `msg="level raised"`) })
	})
}

// refusesOldServers tries the release's programs on upgraded directories, and on
// empty ones.
func (u *upgrade) refusesOldServers() {
	const tooOld = `knows only up to level 1; upgrade it`
	follower := except(u.masters, u.leader())[0]
	u.awaitNewFormat(u.slaves[0])
	u.refusesDirectory(u.slaves[0], "format")
	u.refusesDirectory(follower, "catalog format 2")

	stranger := newServer(u.t, "s4", u.released("slave"), "--name", "s4", "--masters", u.address)
	stranger.Start()
	stranger.AwaitLog("the slave " + tooOld)
	stranger.Stop()

	follower.Wipe()
	follower.Program = u.released("master")
	follower.Start()
	follower.AwaitLog(follower.address + " " + tooOld)
	u.writers.awaitProgress()
	u.install(follower)
}

// awaitNewFormat waits for a slave's background work to raise the version in its superblock.
func (u *upgrade) awaitNewFormat(s *server) {
	u.t.Helper()
	cells, err := os.Open(filepath.Join(s.Dir, layout.Cells))
	must(u.t, err)
	defer cells.Close()
	await(u.t, s.Name+" to upgrade its store", func() bool {
		var version [4]byte
		_, err := cells.ReadAt(version[:], 8)
		must(u.t, err)
		return binary.LittleEndian.Uint32(version[:]) > 1
	})
}

func (u *upgrade) refusesDirectory(s *server, cause string) {
	u.t.Helper()
	s.Stop()
	before := checksums(u.t, s.Dir)
	run(u.t, u.released(s.Program), s.Args...).Exits(3, s.Dir, cause)
	if !maps.Equal(checksums(u.t, s.Dir), before) {
		u.t.Errorf("the release has changed the files of %s", s.Name)
	}
	s.Start()
	u.awaitAllUp()
}

// checksums returns the checksum of each file under dir.
func checksums(t testing.TB, dir string) map[string][sha256.Size]byte {
	sums := map[string][sha256.Size]byte{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		sums[path] = sha256.Sum256(data)
		return err
	}))
	return sums
}

// keepsItsLevelThroughARebuild also tries the release's rebuild, which would
// drop the level.
func (u *upgrade) keepsItsLevelThroughARebuild() {
	each(u.masters, (*server).Wipe)
	m := u.masters[0]
	flags := []string{"rebuild", "--data", m.Dir, "--listen", m.address}

	old := programs.NewStateless(u.t, "old rebuild", u.released("master"), flags...)
	old.Start()
	for _, s := range u.slaves {
		s.AwaitLog("the master knows only up to level 1")
	}
	old.Kill()

	m.RunInstead(flags...)
	run(u.t, u.released("master"), m.Args...).Exits(3, "catalog format 2")
	each(u.masters, (*server).Start)
	u.awaitAllUp()
	if level := u.status().Level; level != int(tpc.NewestLevel) {
		u.t.Errorf("after a rebuild the level is %d", level)
	}
}
