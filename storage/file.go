package storage

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage/internal/segment"
	"github.com/tpckv/tpckv/storage/internal/tree"
)

// Info describes a file.
type Info struct {
	Name    string
	Size    int64
	Version kv.Version
	Expiry  int64 // the caller's Unix milliseconds, or 0; the store never acts on it
	Meta    []byte
}

// A file is one version of a file: pending, committed or stored. It changes
// only once, when write-back gives it an inode in place of its delta.
//
// There is one in memory for each name, so it is kept to 32 bytes and its tag:
//
//	| name | version, without its leading zero bytes | the version's length: 1 |
type file struct {
	tag     string
	extras  atomic.Pointer[extras] // nil in most files, once they are stored
	sizeLow uint32
	inode   segment.ID
}

type extras struct {
	rareFields
	delta *delta // nil once stored
}

type rareFields struct {
	expiry   int64
	meta     string
	sizeHigh uint32
}

// A delta makes a version from the one before: it resizes, then writes.
type delta struct {
	base *file // nil to start from nothing
	tree.Write
	streak     int64  // where the run of writes began that this one continues
	replacedBy uint64 // the number of the change that did so, or 0
}

// newFile returns a file with nothing but a name, a version and its size.
func newFile[T string | []byte](name T, version kv.Version, size int64) *file {
	var b [9]byte
	binary.BigEndian.PutUint64(b[:], uint64(version))
	b[8] = byte(bits.Len64(uint64(version))+7) / 8
	return &file{tag: string(name) + string(b[8-b[8]:]), sizeLow: uint32(size)}
}

// newUnstored returns a file that is made by d.
func newUnstored(name string, version kv.Version, size int64, rare rareFields, d delta) *file {
	both := &struct { // in one allocation
		extras
		own delta
	}{own: d}
	rare.sizeHigh = uint32(size >> 32)
	both.extras = extras{rare, &both.own}
	f := newFile(name, version, size)
	f.extras.Store(&both.extras)
	return f
}

// store makes f a stored file.
func (f *file) store(inode segment.ID, rare rareFields) {
	if f.inode = inode; rare != (rareFields{}) {
		f.extras.Store(&extras{rareFields: rare})
	} else if f.extras.Load() != nil {
		f.extras.Store(nil)
	}
}

func (f *file) name() string {
	last := len(f.tag) - 1
	return f.tag[:last-int(f.tag[last])]
}

func (f *file) version() (v kv.Version) {
	for i := len(f.name()); i < len(f.tag)-1; i++ {
		v = v<<8 | kv.Version(f.tag[i])
	}
	return v
}

// delta, fields and size take a missing file for an empty one that is stored.
func (f *file) delta() *delta { return f.more().delta }

func (f *file) fields() rareFields { return f.more().rareFields }

func (f *file) more() *extras {
	if f == nil {
		return &noExtras
	}
	return cmp.Or(f.extras.Load(), &noExtras)
}

var noExtras extras

func (f *file) size() int64 {
	if f == nil {
		return 0
	}
	return int64(f.fields().sizeHigh)<<32 | int64(f.sizeLow)
}

func (f *file) info() Info {
	rare := f.fields()
	info := Info{Name: f.name(), Size: f.size(), Version: f.version(), Expiry: rare.expiry}
	if rare.meta != "" {
		info.Meta = []byte(rare.meta)
	}
	return info
}

// draft describes the bytes of f, as changes to the stored version under it.
// The caller holds mu or stepMu. The writes are appended to an empty slice.
func (f *file) draft(writes []tree.Write) tree.Draft {
	d := tree.Draft{Size: f.size(), Keep: f.size(), Writes: writes}
	for ; f.delta() != nil; f = f.delta().base {
		if w := f.delta().Write; len(w.Data) > 0 && w.Offset < d.Keep {
			w.Data = w.Data[:min(int64(len(w.Data)), d.Keep-w.Offset)]
			d.Writes = append(d.Writes, w)
		}
		d.Keep = min(d.Keep, f.delta().base.size())
	}
	slices.Reverse(d.Writes)
	d.Base = f.storedBase()
	return d
}

// stored returns the stored version that f is, or is made from, or else nil.
func (f *file) stored() *file {
	for f.delta() != nil {
		f = f.delta().base
	}
	return f
}

// storedBase is stored, as the trees know it.
func (f *file) storedBase() tree.File {
	if f = f.stored(); f == nil {
		return tree.File{}
	}
	return tree.File{Inode: f.inode, Size: f.size()}
}

// The label of an inode is all that memory holds of a file. Numbers are uvarints:
//
//	| size | version | expiry | name length | name | meta |
const labelFields = 5 + 10 + 10 + 2

func (f *file) labelBound() int { return labelFields + len(f.name()) + len(f.fields().meta) }

func (f *file) appendLabel(b []byte) []byte {
	rare := f.fields()
	b = binary.AppendUvarint(b, uint64(f.size()))
	b = binary.AppendUvarint(b, uint64(f.version()))
	b = binary.AppendUvarint(b, uint64(rare.expiry))
	return append(appendField(b, f.name()), rare.meta...)
}

// decodeLabel returns the file with this inode, or nil if b is not a label.
func decodeLabel(inode segment.ID, b []byte) *file {
	d := decoder{rest: b}
	size, version, expiry, name := d.number(), d.id(), d.number(), d.field()
	if d.bad || size < 0 || size > MaxFileSize {
		return nil
	}
	f := newFile(name, version, size)
	f.store(inode, rareFields{expiry: expiry, meta: string(d.rest), sizeHigh: uint32(size >> 32)})
	return f
}
