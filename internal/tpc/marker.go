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
// The marker is empty if the version is not known.
const (
	markerMagic = "lost"
	markerSize  = int64(len(markerMagic) + 8)
)

func encodeMarker(version kv.Version) []byte {
	if version == 0 {
		return nil
	}
	return binary.BigEndian.AppendUint64([]byte(markerMagic), uint64(version))
}

// markedVersion returns the version that a file with version zero stands for, or zero.
func markedVersion(files Reader, file File) kv.Version {
	if file.Size != markerSize {
		return 0
	}
	data, err := readRange(files, file.Name, 0, markerSize)
	number, isMarker := bytes.CutPrefix(data, []byte(markerMagic))
	if err != nil || !isMarker {
		return 0
	}
	return kv.Version(binary.BigEndian.Uint64(number))
}

// protectIntact returns the pieces that catch-up should store. It leaves out those
// of a version that the slave has, since the source may be damaged further on in
// that value. Any other value that a marker would replace is set aside first: it
// may be the current one, or the last that can be read.
func (p *Participant) protectIntact(pieces []Piece) (needed []Piece, err error) {
	var replaced []Name
	for _, piece := range pieces {
		own, found, err := p.store.Stat(piece.Name)
		if err != nil && !errors.Is(err, kv.ErrDamaged) {
			return nil, err
		}
		whole := found && err == nil && own.Version != 0
		if whole && own.Version == piece.Current {
			continue
		}
		if whole && piece.Damaged {
			replaced = append(replaced, piece.Name)
		}
		needed = append(needed, piece)
	}
	for done := len(replaced) == 0; !done && err == nil; {
		done, err = p.store.SetAside("damaged", replaced, setAsideBudget)
	}
	return needed, err
}
