package tpc

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/tpckv/tpckv/kv"
)

// When no in-sync replica can read a value, catch-up stores a marker in its
// place: a file with version zero, which exists and cannot be read. The marker's
// contents are the version of the value that is missing. A slave that returns
// with that version then keeps it, and the others are repaired from that slave.
//
//	| "lost" | version: 8 bytes, big-endian |
//
// The version is zero if it is not known. The first release writes empty markers.
const (
	markerMagic = "lost"
	markerSize  = int64(len(markerMagic) + 8)
)

func encodeMarker(version kv.Version) []byte {
	return binary.BigEndian.AppendUint64([]byte(markerMagic), uint64(version))
}

// readMarker reports whether a file is a marker, and the version that it stands for.
// It can take a value that is being copied for one.
func readMarker(files Reader, file File) (version kv.Version, isMarker bool) {
	if file.Version != 0 || file.Size != markerSize {
		return 0, file.Version == 0 && file.Size == 0
	}
	data, err := readRange(files, file.Name, 0, markerSize)
	number, isMarker := bytes.CutPrefix(data, []byte(markerMagic))
	if err != nil || !isMarker {
		return 0, err != nil
	}
	return kv.Version(binary.BigEndian.Uint64(number)), true
}

// landsOnMarker reports whether p is only a part of a value for which the slave has a
// marker. The slave took that while it was in sync, and the others have since been
// repaired and written to. With p laid on it, the marker would pass for the value.
func (p *Piece) landsOnMarker(files Reader) bool {
	if p.Missing || p.Damaged || p.Size == 0 || p.Span == whole(p.Name) {
		return false
	}
	file, found, _ := files.Stat(p.Name) // writing p meets any error again
	_, isMarker := readMarker(files, file)
	return found && isMarker
}

// protectIntact returns the pieces that catch-up should store. It leaves out those
// of a version that the slave has, since the source may be damaged further on in
// that value. Any other value that damage would replace is set aside first: it
// may be the current one, or the last that can be read.
func (p *Participant) protectIntact(pieces []Piece) (needed []Piece, err error) {
	var replaced []Name
	for _, piece := range pieces {
		own, found, err := p.store.Stat(piece.Name)
		if err != nil && !errors.Is(err, kv.ErrDamaged) {
			return nil, err
		}
		intact := found && err == nil && own.Version != 0
		if intact && own.Version == piece.Current {
			continue
		}
		if intact && (piece.Damaged || piece.CutShort) {
			replaced = append(replaced, piece.Name)
		}
		needed = append(needed, piece)
	}
	for done := len(replaced) == 0; !done && err == nil; {
		done, err = p.setAside("damaged", replaced)
	}
	return needed, err
}
