package replica

import (
	"errors"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// codes has the errors of the store that cost only one request.
var codes = [...]struct {
	err  error
	code kv.Code
}{
	{storage.ErrLogHeld, kv.Unavailable}, // before ErrFull: an error that is both passes by itself
	{storage.ErrFull, kv.Full},
	{storage.ErrDamaged, kv.Damaged},
	{storage.ErrPending, kv.Unavailable},
	{storage.ErrSnapshotExpired, kv.Gone},
	{storage.ErrNotFound, kv.Gone}, // what a write was to build on
	{storage.ErrInvalid, kv.TooLarge},
}

// translate gives those errors their kv.Code. That of a failed store gets none,
// even if damage or a full disk was the cause.
func translate(err error) error {
	if err == nil || errors.Is(err, storage.ErrFailed) {
		return err
	}
	for _, c := range codes {
		if errors.Is(err, c.err) {
			return kv.Errorf(c.code, "%v", err)
		}
	}
	return err
}

// files is what a store, a snapshot and an action have in common.
type files interface {
	Stat(name string) (storage.Info, error)
	ReadAt(name string, p []byte, off int64) (int, error)
}

// sparseFiles can also find the holes in a file.
type sparseFiles interface {
	files
	NextData(name string, off int64) (int64, error)
}

// committed is what a store and a snapshot have in common.
type committed interface {
	sparseFiles
	Seek(from string) *storage.Cursor
}

type reader struct{ files files }

func (r reader) Stat(name tpc.Name) (tpc.File, bool, error) {
	info, err := r.files.Stat(string(name))
	if errors.Is(err, storage.ErrNotFound) {
		return tpc.File{}, false, nil
	}
	return fileOf(info), err == nil, translate(err)
}

func (r reader) ReadAt(name tpc.Name, p []byte, offset int64) error {
	_, err := r.files.ReadAt(string(name), p, offset)
	return translate(err)
}

func fileOf(info storage.Info) tpc.File {
	return tpc.File{Name: tpc.Name(info.Name), Version: info.Version, Size: info.Size, Expiry: info.Expiry}
}

type sparseReader struct {
	reader
	sparse sparseFiles
}

func sparseReaderOf(f sparseFiles) sparseReader { return sparseReader{reader{f}, f} }

func (r sparseReader) NextData(name tpc.Name, offset int64) (int64, error) {
	next, err := r.sparse.NextData(string(name), offset)
	return next, translate(err)
}

type view struct {
	sparseReader
	committed committed
}

func viewOf(c committed) view { return view{sparseReaderOf(c), c} }

func (v view) Seek(from tpc.Name) func() (tpc.File, bool) {
	cursor := v.committed.Seek(string(from))
	return func() (tpc.File, bool) {
		info, ok := cursor.Next()
		return fileOf(info), ok
	}
}

type snapshot struct {
	view
	held *storage.Snapshot
}

func (s snapshot) Release() { s.held.Release() }
