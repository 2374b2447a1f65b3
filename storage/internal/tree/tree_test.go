package tree

import (
	"encoding/binary"
	"errors"
	"testing"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/storage/internal/segment"
)

// FuzzTree reads and removes a file whose inode and pointer block, cells 2 and
// 1, hold anything under a good checksum. That may be damage and nothing worse.
func FuzzTree(f *testing.F) {
	f.Add(appendPointers(make([]byte, ownerSize), []segment.ID{0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0}), []byte{2, 0, 0, 0, 9, 0, 0, 0})
	f.Fuzz(func(t *testing.T, inode, pointers []byte) {
		fsys, layout := disk.NewFake(1), segment.Layout{BlockSize: 256, SegmentBlocks: 8}
		createErr := segment.Create(fsys, "/cells", layout, segment.NewestFormat, segment.Policy{})
		cells, err := segment.Open(fsys, "/cells", segment.Policy{})
		if err := errors.Join(createErr, err); err != nil {
			t.Fatal(err)
		}
		file := File{Size: 32 << 10}
		for _, data := range [][]byte{pointers[:min(len(pointers), 32)], inode[:min(len(inode), 256)]} {
			if file.Inode, err = cells.WriteGuarded(binary.AppendUvarint(nil, 7), data[:len(data):len(data)]); err != nil {
				t.Fatal(err)
			}
		}
		trees := New(cells)
		err = trees.ReadAt(Draft{Base: file, Keep: file.Size, Size: file.Size}, make([]byte, file.Size), 0)
		if err != nil && !errors.Is(err, segment.ErrDamaged) {
			t.Fatal(err)
		}
		if err := trees.Remove(file); err != nil {
			t.Fatal(err)
		}
	})
}
