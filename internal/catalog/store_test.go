package catalog

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/tpckv/tpckv/internal/layout"
)

// Each byte that is not zero, or is near one, has a bit flipped: one of the eight, in turn.
func TestAFlippedBitIsNamedOrHarmless(t *testing.T) {
	t.Parallel()
	cfg := config(t.TempDir())
	g, cat := lead(t, cfg)
	must(t, g.raft.Snapshot().Error())
	must(t, g.Replace(t.Context(), successor(cat)))
	must(t, g.Close())
	path := filepath.Join(cfg.Dir, layout.Catalog)
	intact, err := os.ReadFile(path)
	must(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	put := func(at int, b byte) {
		_, err := file.WriteAt([]byte{b}, int64(at))
		must(t, err)
	}

	const near = 16
	refused := 0
	for at := range len(bytes.TrimRight(intact, "\x00")) {
		if len(bytes.Trim(intact[max(0, at-near):at+near], "\x00")) == 0 {
			continue
		}
		put(at, intact[at]^1<<(at%8))
		s, err := openStore(path, nil)
		if err == nil {
			if !maps.EqualFunc(s.image, g.file.db.image, bytes.Equal) {
				t.Errorf("byte %d: the file opens with other contents", at)
			}
			must(t, s.Close())
		} else if isDamage(err) {
			refused++
		} else {
			t.Errorf("byte %d: %v is not taken for damage", at, err)
		}
		put(at, intact[at])
	}
	if refused < 1000 {
		t.Errorf("only %d flips were refused", refused)
	}
}

// The first release keeps its file with raft-boltdb, and knows nothing of the checksum.
func TestTheFirstReleaseCanUseTheFileInBetween(t *testing.T) {
	cfg := config(t.TempDir())
	g, cat := lead(t, cfg)
	must(t, g.Close())

	db, err := raftboltdb.New(raftboltdb.Options{Path: filepath.Join(cfg.Dir, layout.Catalog), MsgpackUseNewTimeFormat: true})
	must(t, err)
	term, err := db.GetUint64([]byte("CurrentTerm"))
	must(t, err)
	var last raft.Log
	must(t, db.GetLog(g.raft.LastIndex(), &last))
	if term != g.raft.CurrentTerm() || !isIntact(&last, g.raft.LastIndex()) {
		t.Errorf("it reads term %d and entry %+v", term, last)
	}
	raise := &raft.Log{Index: last.Index + 1, Term: term + 1, Type: raft.LogCommand, Data: raiseCommand(0)}
	must(t, errors.Join(db.SetUint64([]byte("CurrentTerm"), raise.Term), summedLog{db}.StoreLog(raise), db.Close()))

	g, after := lead(t, cfg)
	defer g.Close()
	if after.Epoch != cat.Epoch+2 {
		t.Errorf("epoch %d has become %d", cat.Epoch, after.Epoch)
	}
}

// flipIn changes a bit in each copy of text in the file of a running master.
func flipIn(t *testing.T, g *Group, text string) {
	t.Helper()
	db := g.file.db
	db.mu.Lock()
	defer db.mu.Unlock()
	data, err := os.ReadFile(db.path)
	must(t, err)
	file, err := os.OpenFile(db.path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	flipped := []byte(text)
	flipped[len(flipped)-1] ^= 1
	_, err = file.WriteAt(bytes.ReplaceAll(data, []byte(text), flipped), 0)
	must(t, err)
}

func TestDamageWhileRunningIsNeverReturnedAndEndsAllWrites(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, text string
		meet       func(*store)
	}{
		{"the members", "@127.0.0.1:1\xa2", func(s *store) { _ = s.GetLog(1, new(raft.Log)) }},
		{"a vote's key", voteTermKey, func(s *store) { _, _ = s.GetUint64([]byte(voteTermKey)) }},
		{"the snapshot", `"State"`, func(s *store) { _, _ = s.Get(snapshotKey) }},
		{"a term that nobody reads", "CurrentTerm\x00", (*store).scrub},
	} {
		t.Run(c.name, func(t *testing.T) {
			g, cat := lead(t, config(t.TempDir()))
			must(t, g.raft.Snapshot().Error())
			db := g.file.db
			written := db.currentImage()
			flipIn(t, g.Group, c.text)
			c.meet(db)
			if damage := g.Damage(); damage == nil || damage.Repairable() {
				t.Errorf("a lone master reports %v", damage)
			}
			for at, want := range written {
				if !bytes.Equal(db.read(at), want) {
					t.Errorf("%v has changed", at)
				}
			}
			if err := g.Replace(t.Context(), successor(cat)); err == nil {
				t.Error("it wrote to the damaged file")
			}
			must(t, g.Close())
		})
	}
}

func TestADamagedMasterDoesNotVote(t *testing.T) {
	t.Parallel()
	v := newLoneVoter(t)
	term := v.raft.CurrentTerm() + 10
	if !v.votesFor(t, v.peers[0], term, term) {
		t.Fatal("it refused a candidate that has every entry")
	}
	flipIn(t, v.Group, voteCandidateKey)
	if v.votesFor(t, v.peers[1], term, term) {
		t.Error("it lost its vote, and voted twice in one term")
	}
	if v.votesFor(t, v.peers[1], term+1, term) {
		t.Error("it gave a vote that it could not store")
	}
	if damage := v.Damage(); damage == nil || !damage.Repairable() || !strings.Contains(damage.Error(), voteCandidateKey) {
		t.Errorf("it reports %v", damage)
	}
}
