package sector

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tpckv/tpckv/disk"
)

func noise(seed uint64, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(b)
	return b
}

func encode(data []byte, width, step int) []byte {
	p := NewParity(width)
	for part := range slices.Chunk(data, step) {
		p.Add(part)
	}
	return p.Append(nil)
}

func TestParityRestoresAnyRunWithinItsWidth(t *testing.T) {
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 0))
		width := Size * (2 + r.IntN(8))
		data := noise(seed, 1+r.IntN([]int{Size, width, 9 * width}[seed%3]))
		encoded := encode(data, width, 1+r.IntN(2000))
		if !bytes.Equal(encoded, encode(data, width, len(data))) || len(encoded) != ParitySize(len(data), width) {
			t.Fatalf("seed %d: the parity depends on how the data was added", seed)
		}
		damaged, from := slices.Clone(data), r.IntN(len(data))
		copy(damaged[from:], noise(seed+1000, width-Size))
		if Restore(damaged, encoded, width); !bytes.Equal(damaged, data) {
			t.Fatalf("seed %d: damage from %d of %d was not restored", seed, from, len(data))
		}
	}
}

// FuzzRestore sees that any parity leaves each piece as it was or as it should be.
func FuzzRestore(f *testing.F) {
	const width = 2 * Size
	f.Add(uint16(0), make([]byte, 2*width), uint16(0), []byte{})
	f.Add(uint16(600), []byte("x"), uint16(width), []byte("junk"))
	f.Fuzz(func(t *testing.T, at uint16, junk []byte, parityAt uint16, parityJunk []byte) {
		data := noise(1, 5000)
		damaged, encoded := slices.Clone(data), encode(data, width, Size)
		copy(damaged[int(at)%len(data):], junk)
		copy(encoded[int(parityAt)%len(encoded):], parityJunk)
		for _, repair := range Restore(damaged, encoded, width) {
			end := min(repair.Offset+Size, len(data))
			if !bytes.Equal(damaged[repair.Offset:end], data[repair.Offset:end]) {
				t.Errorf("the piece at %d was restored wrongly", repair.Offset)
			}
		}
	})
}

func TestReadAround(t *testing.T) {
	fake, want := disk.NewFake(1), noise(1, 10_000)
	file, err := fake.Open("/f", disk.Create)
	if err != nil {
		t.Fatal(err)
	}
	_, err = file.WriteAt(want, 0)
	if err := errors.Join(err, fake.MakeUnreadable("/f", 4608, Size)); err != nil {
		t.Fatal(err)
	}
	got := noise(2, 11_000)
	unreadable, err := ReadAround(file, got, 100)
	clear(want[4608:][:Size])
	if err != nil || !slices.Equal(unreadable, Ranges{{4608, 5120}}) || !bytes.Equal(got[:9900], want[100:]) || !Blank(got[9900:]) {
		t.Errorf("got %v, %v", unreadable, err)
	}
	fake.FailAt(fake.IOs())
	if _, err := ReadAround(file, got, 0); !errors.Is(err, disk.ErrInjected) {
		t.Errorf("a failure that is no bad sector gave %v", err)
	}
}
