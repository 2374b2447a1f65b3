package storage_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// files is the serial model of a store. Its values never change.
type files map[string]modelFile

type modelFile struct {
	data, meta []byte
	version    kv.Version
	expiry     int64
}

// An edit is a write, to the store and to the model.
type edit struct {
	storage.LogWrite
}

// target returns the name of the file that results.
func (e edit) target() string {
	if e.Kind == storage.WriteRename {
		return e.To
	}
	return e.Name
}

func (e edit) run(a *storage.Action) error {
	switch e.Kind {
	case storage.WritePut:
		return a.Put(e.Name, e.Data)
	case storage.WriteDelete:
		return a.Delete(e.Name)
	case storage.WriteAt:
		return a.WriteAt(e.Name, e.Data, e.Offset)
	case storage.WriteAppend:
		return a.Append(e.Name, e.Data)
	case storage.WriteTruncate:
		return a.Truncate(e.Name, e.Size)
	case storage.WriteRename:
		return a.Rename(e.Name, e.To)
	case storage.WriteExpiry:
		return a.SetExpiry(e.Name, e.Expiry)
	case storage.WriteMeta:
		return a.SetMeta(e.Name, e.Data)
	}
	return a.SetVersion(e.Name, e.Version)
}

func resized(b []byte, size int64) []byte {
	grown := make([]byte, size)
	copy(grown, b)
	return grown
}

// apply reports whether the edit found the file that it needs.
func (m files) apply(e edit) bool {
	f, exists := m[e.Name]
	if !exists && e.Kind >= storage.WriteRename {
		return false
	}
	delete(m, e.Name)
	switch e.Kind {
	case storage.WriteDelete:
		return true
	case storage.WritePut:
		f = modelFile{data: e.Data}
	case storage.WriteAt:
		if len(e.Data) > 0 {
			f.data = resized(f.data, max(int64(len(f.data)), e.Offset+int64(len(e.Data))))
			copy(f.data[e.Offset:], e.Data)
		}
	case storage.WriteAppend:
		f.data = slices.Concat(f.data, e.Data)
	case storage.WriteTruncate:
		f.data = resized(f.data, e.Size)
	case storage.WriteExpiry:
		f.expiry = e.Expiry
	case storage.WriteMeta:
		f.meta = e.Data
	}
	f.version = e.Version
	m[e.target()] = f
	return true
}

type reader interface {
	Stat(name string) (storage.Info, error)
	ReadAt(name string, p []byte, off int64) (int, error)
}

type lister interface {
	reader
	Seek(from string) *storage.Cursor
	NextData(name string, off int64) (int64, error)
}

var errDiffers = errors.New("differs from the model")

func (m files) compareFile(from reader, name string, r *rand.Rand) error {
	want, exists := m[name]
	info, err := from.Stat(name)
	if errors.Is(err, storage.ErrNotFound) && !exists {
		return nil
	} else if err != nil {
		return err
	}
	if !exists || info.Size != int64(len(want.data)) || info.Version != want.version ||
		info.Expiry != want.expiry || !bytes.Equal(info.Meta, want.meta) {
		return fmt.Errorf("%+v %w, which has %d bytes at version %d", info, errDiffers, len(want.data), want.version)
	}
	off := r.Int64N(info.Size+1) * r.Int64N(2)
	p := bytes.Repeat([]byte{1}, []int{len(want.data) + 1, r.IntN(700)}[r.IntN(2)])
	n, err := from.ReadAt(name, p, off)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if rest := want.data[off:]; !bytes.Equal(p[:n], rest[:min(len(p), len(rest))]) || (err != nil) != (n < len(p)) {
		return fmt.Errorf("%q from offset %d %w", name, off, errDiffers)
	}
	return nil
}

func (m files) compare(from lister, r *rand.Rand) error {
	var listed []string
	for c := from.Seek(""); ; {
		info, ok := c.Next()
		if !ok {
			break
		}
		listed = append(listed, info.Name)
		data := m[info.Name].data
		off := r.Int64N(int64(len(data)) + 1)
		next, err := from.NextData(info.Name, off)
		if err != nil {
			return err
		}
		if next < off || next > int64(len(data)) || bytes.Count(data[off:next], []byte{0}) != int(next-off) {
			return fmt.Errorf("the hole in %q from %d to %d %w", info.Name, off, next, errDiffers)
		}
	}
	if !slices.Equal(listed, slices.Sorted(maps.Keys(m))) {
		return fmt.Errorf("the listing %q %w", listed, errDiffers)
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(listed, names)))) {
		if err := m.compareFile(from, name, r); err != nil {
			return err
		}
	}
	return nil
}

func (m files) expired(now int64) []string {
	due := slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(n string) bool { return m[n].expiry == 0 || m[n].expiry > now })
	slices.SortStableFunc(due, func(a, b string) int { return cmp.Compare(m[a].expiry, m[b].expiry) })
	return due
}
