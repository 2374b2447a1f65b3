package awkward

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"path"

	"github.com/tpckv/tpckv/disk"
)

// padding is more zeros than the fields of a structure hold in a row. So it is
// what parts the structures of a file, whatever their format.
var padding = make([]byte, 32)

// Learn copies what the files in dirs hold now, to serve as the values that look
// like records. These are real log records, chunk headers, summaries and
// checkpoints, with the salts and serials of the store under test. They replace
// those of an earlier call, unless there are none.
//
// Learn reads a clone of the disk, so it counts as no I/O and meets no fault.
func (s *Source) Learn(fake *disk.Fake, dirs ...string) error {
	clone := fake.Clone()
	var records [][]byte
	for _, dir := range dirs {
		names, err := clone.List(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		for _, name := range names {
			name = path.Join(dir, name)
			if _, err := clone.List(name); err == nil {
				continue // a directory
			}
			data, err := readFile(clone, name)
			if err != nil {
				return err
			}
			records = append(records, splitAtPadding(data)...)
		}
	}
	if len(records) > 0 {
		s.records = records
	}
	return nil
}

func readFile(fsys disk.FS, name string) ([]byte, error) {
	file, err := fsys.Open(name, disk.ReadOnly)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	size, err := file.Size()
	if err != nil || size == 0 {
		return nil, err
	}
	data := make([]byte, size)
	_, err = file.ReadAt(data, 0)
	return data, err
}

// splitAtPadding keeps the padding at the end of each part, because a structure
// may itself end in zeros.
func splitAtPadding(data []byte) (parts [][]byte) {
	for {
		data = bytes.TrimLeft(data, "\x00")
		end := bytes.Index(data, padding)
		switch {
		case len(data) == 0:
			return parts
		case end < 0:
			return append(parts, data)
		}
		end += len(padding)
		parts, data = append(parts, data[:end]), data[end:]
	}
}

// likeRecord returns as many bytes of records as usual has. A record that is too
// long gives its beginning, where headers are, or its end, where summaries are.
func (s *Source) likeRecord(usual []byte) []byte {
	// A generator of its own, so that a change of format changes no other draw.
	r := rand.New(rand.NewPCG(s.rand.Uint64(), 0))
	if len(s.records) == 0 {
		return usual
	}
	value := make([]byte, 0, len(usual))
	for room := len(usual); room > 0; room = len(usual) - len(value) {
		part := s.records[r.IntN(len(s.records))]
		if len(part) > room {
			part = part[r.IntN(2)*(len(part)-room):][:room]
		}
		value = append(value, part...)
	}
	return value
}
