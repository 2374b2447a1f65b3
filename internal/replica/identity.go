package replica

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

// An Identity is who a slave is, and where it belongs.
type Identity struct {
	tpc.Identity
	Cluster string // empty until it joins one
}

// The identity has a file of its own, so that it outlives damage to the store.
//
//	| "TPKI" | format: 1 | name, store, cluster: msgpack | CRC-32C of all before it: 4 |
//
// The checksum is big-endian. Every format keeps the magic, the format's
// number and the checksum in these places.
const (
	identityMagic   = "TPKI"
	maxIdentitySize = 4 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func codeIdentity(c *wire.Codec, id *Identity) {
	defer c.End(c.Begin())
	wire.String(c, &id.Name)
	wire.String(c, &id.Store)
	wire.String(c, &id.Cluster)
}

func encodeIdentity(id Identity) []byte {
	data := encode([]byte(identityMagic), &id, codeIdentity)
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func decodeIdentity(data []byte) (id Identity, err error) {
	end := len(data) - crc32.Size
	if end < len(identityMagic) || string(data[:len(identityMagic)]) != identityMagic ||
		crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return id, fmt.Errorf("%w: it fails its checksum", storage.ErrDamaged)
	}
	err = decode(data[len(identityMagic):end], &id, codeIdentity)
	return id, err
}

// ReadIdentity returns the identity in dir, without taking a lock. For a
// directory that is no slave's, the error matches fs.ErrNotExist.
func ReadIdentity(fsys disk.FS, dir string) (Identity, error) {
	path := filepath.Join(dir, layout.Identity)
	file, err := fsys.Open(path, disk.ReadOnly)
	if err != nil {
		return Identity{}, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.NewSectionReader(file, 0, maxIdentitySize))
	if disk.Unreadable(err) {
		return Identity{}, fmt.Errorf("%s: %w: the disk cannot read it", path, storage.ErrDamaged)
	} else if err != nil {
		return Identity{}, err
	}
	id, err := decodeIdentity(data)
	if err != nil {
		return Identity{}, fmt.Errorf("%s: %w", path, err)
	}
	return id, nil
}

// writeIdentity leaves the old identity or the new one, whenever power fails.
func writeIdentity(fsys disk.FS, dir string, id Identity) error {
	return replaceFile(fsys, dir, layout.Identity, encodeIdentity(id))
}

func replaceFile(fsys disk.FS, dir, name string, data []byte) error {
	draft := filepath.Join(dir, layout.Identity+".new")
	if err := writeFile(fsys, draft, data); err != nil {
		return err
	}
	if err := fsys.Rename(draft, filepath.Join(dir, name)); err != nil {
		return err
	}
	return fsys.SyncDir(dir)
}

func writeFile(fsys disk.FS, path string, data []byte) error {
	file, err := fsys.Open(path, disk.Create)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(data, 0); err == nil {
		err = file.Truncate(int64(len(data)))
	}
	if err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

// A name is one word in traces, tables and command lines.
var nameSyntax = regexp.MustCompile(`^[\pL\pN][\pL\pN._:@-]*$`)

func checkName(name string) error {
	if !nameSyntax.MatchString(name) || utf8.RuneCountInString(name) > 64 {
		return kv.Errorf(kv.Invalid, "--name is %s, but must be a letter or digit followed by up to 63 letters, digits and ._:@-", kv.Quote(name))
	}
	return nil
}

// defaultName tells apart the slaves of one host.
func defaultName(fsys disk.FS) string {
	host, _ := os.Hostname() // there is a name even without it
	host, _, _ = strings.Cut(host, ".")
	suffix := fmt.Sprintf("-%06x", disk.Random(fsys)>>40)
	if name := fmt.Sprintf("%.40s", host) + suffix; checkName(name) == nil {
		return name
	}
	return "slave" + suffix
}

// newIdentity returns the identity of an empty store that takes old's place. It
// keeps the name, and never the store id.
func newIdentity(old Identity, opts Options) (id Identity) {
	fsys := opts.Storage.FS
	if id.Name = cmp.Or(old.Name, opts.Name); id.Name == "" {
		id.Name = defaultName(fsys)
	}
	if old.Store == "" {
		id.Store = opts.StoreID
	}
	for id.Store == "" || id.Store == old.Store {
		id.Store = fmt.Sprintf("%016x", disk.Random(fsys))
	}
	return id
}
