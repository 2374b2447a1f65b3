package wal

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tpckv/tpckv/disk"
)

func openProtected(t testing.TB, fsys disk.FS) *Log {
	t.Helper()
	l, err := Open(dir, Options{FS: fsys, FileSize: 2 * stripeSize, Parity: true})
	check(t, err)
	return l
}

// protectedLog returns the disk of a killed log with two files, the second of
// which has two stripes.
func protectedLog(t testing.TB) (fake *disk.Fake, l *Log, records [][]byte) {
	fake = disk.NewFake(1)
	l = openProtected(t, fake)
	records = fill(t, l, 60, 10_000)
	check(t, l.Protect())
	return fake, l, records
}

func TestParityRestoresAPageOfAnyRecord(t *testing.T) {
	skipIfShort(t)
	healthy, l, want := protectedLog(t)
	for i, base := range l.bases {
		end := append(l.bases[1:], l.head)[i]
		for off := int64(0); off+4096 < offsetIn(base, end)/512*512; off += 15 * 512 {
			for _, harm := range []func(*disk.Fake, string, int64, int64) error{(*disk.Fake).Zero, (*disk.Fake).MakeUnreadable} {
				fake := healthy.Clone()
				check(t, harm(fake, pathOf(base), off, 4096))
				// Opening makes the parity anew, and must not make it from the damage.
				check(t, openProtected(t, fake).Protect())
				fake.Kill()
				l := openProtected(t, fake)
				wantRecords(t, l, want...)
				wantCuts(t, l, 0)
				if _, err := l.Read(Position(min(off+int64(base), int64(end)-1) / 10_020 * 10_020)); err != nil || len(l.Flaws()) == 0 {
					t.Fatalf("offset %d of %s: Read gives %v, and the flaws are %v", off, fileName(base), err, l.Flaws())
				}
			}
		}
	}
}

func TestParityProvesTheLastRecords(t *testing.T) {
	fake, l, _ := protectedLog(t)
	fake.Kill()
	last := l.head - 3*10_020
	check(t, fake.Zero(pathOf(l.active.base), l.active.offset(last), 3*10_020))
	_, err := tryOpen(fake)
	wantDamage(t, err, pathOf(l.active.base), l.active.offset(last))
}

func TestFreeRemovesParity(t *testing.T) {
	fake, l, _ := protectedLog(t)
	check(t, errors.Join(l.Rotate(), l.Free(l.Head()), l.Close()))
	names, err := fake.List(dir)
	if want := []string{fileName(l.head), parityName(l.head), controlName}; err != nil || !slices.Equal(names, want) {
		t.Errorf("the directory has %v, %v", names, err)
	}
}

func TestWriteReplacesABadSector(t *testing.T) {
	for _, off := range []int64{0, 512} { // one that has records, and the next
		fake := disk.NewFake(1)
		l := open(t, fake)
		want := fill(t, l, 2, 100)
		check(t, fake.MakeUnreadable(pathOf(0), off, 512))
		commit(t, l, value(9, 400))
		fake.PowerCut()
		wantRecords(t, open(t, fake), append(want, value(9, 400))...)
	}
}

func TestVerifyRepairsBothCopiesOfTheControlState(t *testing.T) {
	fake := disk.NewFake(1)
	l := open(t, fake)
	want := fill(t, l, 2, 100)
	check(t, fake.MakeUnreadable(dir+"/"+controlName, 0, 2*secondCopy))
	if next, found, err := l.Verify(0); next != 0 || len(found) != 1 || err != nil {
		t.Fatalf("Verify gives %d, %v, %v", next, found, err)
	}
	fake.PowerCut()
	wantRecords(t, open(t, fake), want...)
}

// FuzzSalvage writes any bytes into a log file and into its parity. Each record
// must be found as it was appended, or else lie in a gap.
func FuzzSalvage(f *testing.F) {
	healthy := disk.NewFake(1)
	l := openProtected(f, healthy)
	want := fill(f, l, 40, 980)
	check(f, l.Close())
	slot := contents(f, healthy, dir+"/"+parityName(0))
	f.Add(uint16(0), make([]byte, 30_000), uint16(0), []byte{})
	f.Add(uint16(5000), []byte("junk"), uint16(8), slot[:labelSize])
	f.Fuzz(func(t *testing.T, off uint16, junk []byte, parityOff uint16, parityJunk []byte) {
		fake := healthy.Clone()
		overwrite(t, fake, pathOf(0), int64(off), junk)
		overwrite(t, fake, dir+"/"+parityName(0), int64(parityOff), parityJunk)
		next := Position(0)
		_, err := Salvage(fake, dir, 0, func(r Record) error {
			if r.At != next || !bytes.Equal(r.Data, want[r.At/1000]) {
				t.Fatalf("the record at %d is not the one appended at %d", r.At, next)
			}
			next = r.End
			return nil
		}, func(g Gap) error {
			if g.From != next || g.To <= g.From {
				t.Fatalf("%+v follows position %d", g, next)
			}
			next = g.To
			return nil
		})
		if !errors.Is(err, ErrVersion) && (err != nil || next < l.head) {
			t.Fatalf("salvage ended at %d: %v", next, err)
		}
	})
}

func TestParityOfAMissingFileIsGivenUp(t *testing.T) {
	fake := disk.NewFake(1)
	l := openProtected(t, fake)
	fill(t, l, 2, 100)
	check(t, fake.Remove(pathOf(0)))
	for steps, worked := 0, true; worked; steps++ {
		var err error
		worked, err = l.protectStep(false)
		if err != nil || steps > 10 {
			t.Fatalf("after %d steps: %v", steps, err)
		}
	}
	if _, found, err := l.Verify(0); len(found) != 1 || err != nil {
		t.Fatalf("Verify gives %v, %v", found, err)
	}
	check(t, errors.Join(l.Rotate(), l.Free(l.Head())))
	want := fill(t, l, 2, 100)
	check(t, l.Close())
	wantRecords(t, openProtected(t, fake), want...)
}

// Parity that took a failed read for zeros would put zeros in place of sound
// records, as soon as a bad sector called for it.
func TestFailedReadDoesNotSpoilParity(t *testing.T) {
	fake := disk.NewFake(1)
	l := openProtected(t, fake)
	want := fill(t, l, 20, 100)
	check(t, l.Protect())
	want = append(want, fill(t, l, 20, 100)...)
	fake.SetHook(func(op disk.Op) error {
		if op.Kind == disk.OpRead && op.Path == pathOf(0) {
			return syscall.EIO
		}
		return nil
	})
	check(t, l.Protect())
	fake.SetHook(nil)
	fake.Kill()
	check(t, fake.Zero(pathOf(0), 512, 512))
	wantRecords(t, openProtected(t, fake), want...)
}

// Rotating a damaged file that is empty takes the protector's lock, and then the
// spare's. Free must not take them the other way round.
func TestFreeBesideTheReplacementOfAnEmptyFile(t *testing.T) {
	fake, l, _ := protectedLog(t)
	check(t, l.Rotate())
	head := l.Head()
	l.active.flawed = true
	done := make(chan error, 2)
	var once sync.Once
	fake.SetHook(func(op disk.Op) error {
		if op.Kind == disk.OpRemove && strings.HasSuffix(op.Path, parityName(head)) {
			once.Do(func() {
				go func() { done <- l.Free(head) }()
				time.Sleep(50 * time.Millisecond)
			})
		}
		return nil
	})
	go func() { done <- l.Rotate() }()
	for range 2 {
		select {
		case err := <-done:
			check(t, err)
		case <-time.After(20 * time.Second):
			t.Fatal("Rotate and Free wait for each other")
		}
	}
}
