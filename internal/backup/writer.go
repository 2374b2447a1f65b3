package backup

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/posixfs"
	"github.com/tpckv/tpckv/kv"
)

// A Writer makes a backup from a source that may be damaged. What it cannot read
// it leaves out and reports, so the backup never has a part of a value.
//
// A file system takes missing contents for zeros. So with a file's contents the
// Writer also leaves out its names and its inode, and the file is gone.
type Writer struct {
	encoder   wholeEncoder
	report    func(Problem) error
	last      entry
	lostFiles map[file]bool
}

// A file is an inode of a file system.
type file struct {
	system string
	ino    posixfs.Ino
}

// NewWriter begins a backup. An error from report ends it. The caller must close the Writer.
func NewWriter(out io.Writer, h Header, report func(Problem) error) *Writer {
	return &Writer{encoder: wholeEncoder{encoder: newEncoder(out, h)}, report: report, lostFiles: map[file]bool{}}
}

// Add takes keys in order of space and then key, and reports whether it wrote this
// one. value yields e.Size bytes or fails with kv.ErrDamaged, and may be Sparse.
func (w *Writer) Add(space kv.Space, e kv.Entry, value io.Reader) (written bool, err error) {
	key := entry{space, e.Key, e.Size, e.Expiry}
	if why := key.whyUnfit(); why != "" {
		return false, w.report(Problem{Space: space, Key: e.Key, Kind: LeftOut, Detail: why})
	}
	if !key.follows(w.last) {
		return false, fmt.Errorf("the key %s is out of order", kv.Quote(e.Key))
	}
	w.last = key
	written, err = w.addUnlessLost(key, value)
	if errors.Is(err, kv.ErrDamaged) {
		return false, w.Skip(space, e.Key)
	}
	return written, err
}

// whyUnfit returns the reason why a restore would refuse e, if there is one.
func (e entry) whyUnfit() string {
	switch {
	case e.isMarker():
		return "it marks an unfinished restore, so the other keys are only part of that backup"
	case e.key == "" || len(e.key) > kv.MaxKeySize:
		return "a cluster's keys have from 1 byte to 8 KiB"
	}
	return ""
}

func (w *Writer) addUnlessLost(key entry, value io.Reader) (written bool, err error) {
	system, part := fileSystemKey(key.space, key.key)
	switch {
	case part.Kind == posixfs.InodeKey && w.lostFiles[file{system, part.Ino}]:
		return false, nil
	case part.Kind == posixfs.EntryKey && len(w.lostFiles) > 0 && key.size <= maxExtent:
		record := make([]byte, key.size)
		if _, err := io.ReadFull(value, record); err != nil {
			return false, err
		}
		if name, ino, err := posixfs.ParseEntry(record); err == nil && w.lostFiles[file{system, ino}] {
			detail := fmt.Sprintf("it names the file %q, whose contents, of inode %d, are damaged", name, ino)
			return false, w.report(Problem{Space: key.space, Key: key.key, Kind: LeftOut, Detail: detail})
		}
		value = bytes.NewReader(record)
	}
	err = w.encoder.add(key, value)
	return err == nil, err
}

// Skip takes, in its turn, a key that is already known to be damaged.
func (w *Writer) Skip(space kv.Space, key string) error {
	if system, part := fileSystemKey(space, key); part.Kind == posixfs.ContentsKey {
		w.lostFiles[file{system, part.Ino}] = true
	}
	return w.report(Problem{Space: space, Key: key, Kind: Damaged})
}

// fileSystemKey returns zeros for a key that no file system stores.
func fileSystemKey(space kv.Space, key string) (system string, part posixfs.Key) {
	if system, rest, ok := layout.SplitFileSystemKey(key); ok && space == kv.Files {
		return system, posixfs.ParseKey(rest)
	}
	return "", posixfs.Key{}
}

// Finish writes the trailer, without which no restore takes the backup.
func (w *Writer) Finish() (Summary, error) { return w.encoder.finish() }

// Close drops the Writer's temporary file.
func (w *Writer) Close() { w.encoder.close() }
