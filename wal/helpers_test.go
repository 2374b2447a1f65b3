package wal

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/tpckv/tpckv/disk"
)

const (
	dir      = "/data/log"
	fileSize = 4096
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("it is a long sweep in one goroutine")
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantDamage(t testing.TB, err error, file string, offset int64) {
	t.Helper()
	var damage *DamageError
	if !errors.As(err, &damage) || damage.File != file || damage.Offset != offset {
		t.Fatalf("got error %v, want damage to %s at offset %d", err, file, offset)
	}
}

func tryOpen(fsys disk.FS) (*Log, error) { return Open(dir, Options{FS: fsys, FileSize: fileSize}) }

func open(t testing.TB, fsys disk.FS) *Log {
	t.Helper()
	l, err := tryOpen(fsys)
	check(t, err)
	return l
}

// value returns n bytes, none of them zero, that differ from seed to seed.
func value(seed, n int) []byte {
	rng := rand.NewPCG(uint64(seed), 1)
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rng.Uint64()) | 1
	}
	return b
}

func add(t testing.TB, l *Log, data []byte) Position {
	t.Helper()
	at, _, err := l.Append(data)
	check(t, err)
	return at
}

func commit(t testing.TB, l *Log, data []byte) Position {
	t.Helper()
	at := add(t, l, data)
	check(t, l.Sync(l.Head()))
	return at
}

// fill commits n records of the given size, one at a time.
func fill(t testing.TB, l *Log, n, size int) (records [][]byte) {
	t.Helper()
	for i := range n {
		records = append(records, value(i, size))
		commit(t, l, records[i])
	}
	return records
}

func wantRecords(t testing.TB, l *Log, want ...[]byte) {
	t.Helper()
	n, next := 0, l.Tail()
	check(t, l.Replay(next, func(at, end Position, data []byte) error {
		if n >= len(want) || at != next || !bytes.Equal(data, want[n]) {
			t.Fatalf("record %d, at position %d, is not the one appended", n, at)
		}
		n, next = n+1, end
		return nil
	}))
	if n != len(want) || next != l.Head() {
		t.Fatalf("replayed %d records to position %d, want %d to %d", n, next, len(want), l.Head())
	}
}

func wantCuts(t testing.TB, l *Log, want uint64) {
	t.Helper()
	if l.Cuts() != want {
		t.Fatalf("Cuts() = %d, want %d", l.Cuts(), want)
	}
}

func scan(t testing.TB, fsys disk.FS) (records []Record, sum Summary) {
	t.Helper()
	sum, err := Scan(fsys, dir, func(r Record) error {
		records = append(records, r)
		return nil
	})
	check(t, err)
	return records, sum
}

func overwrite(t testing.TB, fsys disk.FS, path string, off int64, b []byte) {
	t.Helper()
	file, err := fsys.Open(path, disk.Create)
	check(t, err)
	check(t, errors.Join(writeAndSync(file, b, off), file.Close()))
}

func contents(t testing.TB, fsys disk.FS, path string) []byte {
	t.Helper()
	file, err := fsys.Open(path, disk.ReadOnly)
	check(t, err)
	defer file.Close()
	size, err := file.Size()
	check(t, err)
	b := make([]byte, size)
	check(t, readPadded(file, b, 0))
	return b
}

func pathOf(base Position) string { return directory{path: dir}.file(base) }
