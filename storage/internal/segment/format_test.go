package segment

import (
	"bytes"
	"errors"
	"testing"
)

var testLayout = Layout{BlockSize: 512, SegmentBlocks: 6}

func FuzzCheckpoint(f *testing.F) {
	k := checkpoint{number: 3, live: 200, segments: 9, pages: 1, head: head{segment: 8, start: 512}, inUse: []byte{1, 1}}
	f.Add(k.encode()[stampSize:])
	f.Fuzz(func(t *testing.T, body []byte) {
		b := seal(append(appendStamp(nil, checkpointMagic, FirstFormat), body...))
		if k, ok := decodeCheckpoint(b, testLayout); ok && !bytes.Equal(k.encode(), b) {
			t.Errorf("%+v does not survive encoding", k)
		}
	})
}

func FuzzSummary(f *testing.F) {
	f.Add(appendEntry(nil, key{kindData, 7}, place{length: 40, labelLen: 2}, []byte("ab")), uint16(40))
	f.Fuzz(func(t *testing.T, summary []byte, dataLen uint16) {
		c := &Cells{layout: testLayout}
		var again []byte
		err := c.decodeSummary(summary, 0, 0, int64(dataLen), func(e entry) error {
			if e.offset+uint32(e.length) > headerSize+uint32(dataLen) {
				t.Errorf("%+v reaches past the data", e)
			}
			again = appendEntry(again, e.key, e.place, e.label)
			return nil
		})
		if !errors.Is(err, ErrDamaged) && !bytes.Equal(again, summary) {
			t.Errorf("a summary does not survive encoding: %v", err)
		}
	})
}

func FuzzSuperblock(f *testing.F) {
	f.Add(superblock{testLayout, NewestFormat}.encode()[stampSize:])
	f.Fuzz(func(t *testing.T, body []byte) {
		b := seal(append(appendStamp(nil, superblockMagic, NewestFormat), append(body, make([]byte, superblockSize)...)...)[:superblockSize])
		if s, ok := decodeSuperblock(b); ok && !bytes.Equal(s.encode(), b) {
			t.Errorf("%+v does not survive encoding", s)
		}
	})
}

func FuzzHeader(f *testing.F) {
	f.Add(make([]byte, headerSize-stampSize), uint16(99))
	f.Fuzz(func(t *testing.T, body []byte, bit uint16) {
		b := seal(append(appendStamp(nil, chunkMagic, NewestFormat), body...))
		want, ok := decodeHeader(b)
		if !ok {
			return
		}
		want.encode(b)
		flip(b, int(bit)%(8*headerSize))
		correctHeader(b)
		if got, ok := decodeHeader(b); !ok || got != want {
			t.Errorf("%+v came back as %+v", want, got)
		}
	})
}

// FuzzCorrect sees that one flipped bit is corrected, and that two are left alone.
func FuzzCorrect(f *testing.F) {
	f.Add([]byte("pointers"), uint16(0), uint16(95))
	f.Fuzz(func(t *testing.T, data []byte, first, second uint16) {
		good := appendGuard(bytes.Clone(data))
		b, i, j := bytes.Clone(good), int(first)%(8*len(good)), int(second)%(8*len(good))
		if flip(b, i); !correct(b, checksum(good), endsInGuard) || !bytes.Equal(b, good) {
			t.Fatalf("bit %d was not corrected", i)
		}
		flip(b, i)
		if flip(b, j); correct(b, checksum(good), endsInGuard) {
			t.Errorf("bits %d and %d passed for one", i, j)
		}
	})
}
