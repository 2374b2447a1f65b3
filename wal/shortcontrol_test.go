package wal

import (
	"errors"
	"testing"

	"github.com/tpckv/tpckv/disk"
)

// A tightFS is a full disk whose blocks are smaller than a page, so that no file can grow.
type tightFS struct{ disk.FS }

type tightFile struct{ disk.File }

func (t tightFS) Open(path string, mode disk.Mode) (disk.File, error) {
	file, err := t.FS.Open(path, mode)
	if err != nil {
		return nil, err
	}
	return tightFile{file}, nil
}

func (f tightFile) WriteAt(p []byte, off int64) (int, error) {
	if size, err := f.Size(); err == nil && off+int64(len(p)) > size {
		return 0, disk.ErrNoSpace
	}
	return f.File.WriteAt(p, off)
}

// The first release's control file ends with its second copy, in the middle of a page.
func TestAShortControlFileNeedNotGrow(t *testing.T) {
	fake := disk.NewFake(1)
	addRecord := func(fsys disk.FS) Position {
		t.Helper()
		l, err := Open("/log", Options{FS: fsys})
		if err != nil {
			t.Fatal(err)
		}
		_, end, err := l.Append([]byte("record"))
		if err := errors.Join(err, l.Sync(end), l.Close()); err != nil {
			t.Fatal(err)
		}
		return end
	}
	first := addRecord(fake)
	file, err := fake.Open("/log/"+controlName, disk.ReadWrite)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if err := file.Truncate(secondCopy + labelSize); err != nil {
		t.Fatal(err)
	}
	if second := addRecord(tightFS{fake}); second <= first {
		t.Errorf("the log ends at %d, and ended at %d before", second, first)
	}
	if found, err := readControl(file, controlName); err != nil || found.other != nil {
		t.Errorf("a copy of the state is bad: %v, %v", err, found.other)
	}
}
