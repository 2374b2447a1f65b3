package headroom

import (
	"errors"
	"testing"

	"github.com/tpckv/tpckv/disk"
)

const (
	dir   = "/data"
	piece = 8 << 10
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newDisk(t *testing.T) *disk.Fake {
	fs := disk.NewFake(1)
	must(t, fs.MkdirAll(dir))
	return fs
}

func refill(t *testing.T, h *Headroom, wantUsed int) {
	t.Helper()
	must(t, h.Refill())
	if h.Used() != wantUsed {
		t.Fatalf("%d pieces are used, want %d", h.Used(), wantUsed)
	}
}

func TestUseOutlivesAPowerCutAndEndsWithSpace(t *testing.T) {
	fs := newDisk(t)
	h := New(fs, dir, piece)
	refill(t, h, 0)
	for range 10 {
		h.Release()
	}
	fs.SetLimit(fs.Used() + piece)
	fs.PowerCut()
	h = New(fs, dir, piece)
	refill(t, h, 10)

	fs.SetLimit(fs.Used() + 7*piece)
	refill(t, h, 7)
	fs.PowerCut()
	h = New(fs, dir, piece)
	refill(t, h, 7)

	fs.SetLimit(0)
	refill(t, h, 0)
	if fs.Used() != Pieces*piece {
		t.Errorf("the headroom takes %d bytes", fs.Used())
	}
}

// A server on a nearly full disk that does overwrite in place must not ration itself.
func TestAHeadroomThatWasNeverFinishedIsNotInUse(t *testing.T) {
	for cut := 0; ; cut++ {
		fs := newDisk(t)
		fs.CutPowerAt(fs.IOs() + cut)
		if New(fs, dir, piece).Refill() == nil {
			return
		}
		fs.PowerCut()
		fs.SetLimit(fs.Used() + piece)
		refill(t, New(fs, dir, piece), 0)
	}
}

func TestOnlyAnOverwriteDrawsOnTheHeadroom(t *testing.T) {
	fs := newDisk(t)
	h := New(fs, dir, piece)
	refill(t, h, 0)
	file, err := h.FS().Open(dir+"/file", disk.Create)
	must(t, err)
	must(t, file.Truncate(100*piece)) // a hole needs space to be overwritten, as any block of btrfs does
	fs.SetLimit(fs.Used())

	if _, err := file.WriteAt([]byte("more"), 100*piece); !errors.Is(err, disk.ErrNoSpace) || h.Used() != 0 {
		t.Fatalf("extending the file gives %v, and uses %d pieces", err, h.Used())
	}
	data := make([]byte, 3*piece)
	for i := range data {
		data[i] = byte(i % 251)
	}
	n, err := file.WriteAt(data, 0)
	must(t, err)
	got := make([]byte, n)
	_, err = file.ReadAt(got, 0)
	must(t, err)
	if string(got) != string(data) || h.Used() != 3 {
		t.Fatalf("wrote %d of %d bytes, or the wrong ones, with %d pieces", n, len(data), h.Used())
	}
	if _, err := file.WriteAt(make([]byte, 100*piece), 0); !errors.Is(err, disk.ErrNoSpace) || h.Used() != Pieces {
		t.Fatalf("a write beyond the headroom gives %v, and uses %d pieces", err, h.Used())
	}
}
