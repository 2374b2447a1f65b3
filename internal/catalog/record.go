package catalog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/hashicorp/raft"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/internal/wire/peer"
)

// Neither bbolt nor Raft checksums what it holds, so all that this package
// gives them is a record:
//
//	| "TPKM" | format: 2 | kind: 1 | body | CRC-32C of all before it: 4 |
//
// Numbers are big-endian. Every format keeps the first two fields and the last.
const (
	magic      = "TPKM"
	headerSize = len(magic) + 3
	sumSize    = 4
)

// The formats have the same layout.
const (
	firstFormat = 1
	levelFormat = 2 // the record holds a catalog whose level the reader must check

	newestFormat = levelFormat
)

// formatOf returns the format of a record that holds cat, which may be nil. The
// first release skips a catalog's level as an unknown field, and would write the
// catalog back without it. It does refuse an unknown format.
func formatOf(cat *tpc.Catalog) uint16 {
	if cat != nil && cat.Level > tpc.FirstLevel {
		return levelFormat
	}
	return firstFormat
}

// A kind says what a record's body is. The numbers are stored.
type kind uint8

const (
	kindIdentity kind = iota + 1 // this master's identity
	kindSnapshot                 // the latest snapshot, with Raft's description of it
	kindState                    // a snapshot's contents: the moves on a line, then any catalog
	kindCreate                   // command: start from this catalog, unless there is one
	kindRaise                    // command: raise the epoch, to at least these eight bytes
	kindReplace                  // command: put this catalog in place, if it is accepted
	kindMove                     // command: put these moves, in JSON, in place of all others
	kindSum                      // the checksum of the whole file: see sumKey
)

var (
	errDamaged     = errors.New("a record is damaged")
	errNewerFormat = errors.New("use a newer master")
	castagnoli     = crc32.MakeTable(crc32.Castagnoli)
)

// seal makes a record that holds no catalog.
func seal(k kind, body []byte) []byte { return sealAs(firstFormat, k, body) }

func sealCatalog(k kind, cat *tpc.Catalog) []byte {
	return sealAs(formatOf(cat), k, encodeCatalog(cat))
}

func sealAs(format uint16, k kind, body []byte) []byte {
	record := binary.BigEndian.AppendUint16([]byte(magic), format)
	record = append(append(record, byte(k)), body...)
	return binary.BigEndian.AppendUint32(record, crc32.Checksum(record, castagnoli))
}

func unseal(record []byte) (kind, []byte, error) {
	end := len(record) - sumSize
	if end < headerSize || string(record[:len(magic)]) != magic ||
		crc32.Checksum(record[:end], castagnoli) != binary.BigEndian.Uint32(record[end:]) {
		return 0, nil, errDamaged
	}
	if found := binary.BigEndian.Uint16(record[len(magic):]); found < firstFormat || found > newestFormat {
		return 0, nil, fmt.Errorf("it has catalog format %d, and this program knows only up to format %d; %w", found, newestFormat, errNewerFormat)
	}
	return kind(record[headerSize-1]), record[headerSize:end], nil
}

// unsealAs returns the body of a record that can be of only one kind.
func unsealAs(want kind, record []byte) ([]byte, error) {
	k, body, err := unseal(record)
	if err == nil && k != want {
		return nil, errDamaged
	}
	return body, err
}

// A summedLog stores a checksum with each entry, because Raft's own entries,
// such as the list of members, are not records. An entry from the leader keeps the
// checksum that it came with: a new one would make damage look intact.
type summedLog struct{ raft.LogStore }

func (l summedLog) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l summedLog) StoreLogs(entries []*raft.Log) error {
	summed := make([]*raft.Log, len(entries))
	for i, entry := range entries {
		summed[i] = new(*entry)
		if len(entry.Extensions) == 0 {
			summed[i].Extensions = entrySum(entry)
		}
	}
	return l.LogStore.StoreLogs(summed)
}

// isIntact takes the index that entry should have, which its checksum does not cover.
func isIntact(entry *raft.Log, index uint64) bool {
	return entry.Index == index && bytes.Equal(entry.Extensions, entrySum(entry))
}

func entrySum(entry *raft.Log) []byte {
	head := binary.BigEndian.AppendUint64([]byte{byte(entry.Type)}, entry.Term)
	return binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.Checksum(head, castagnoli), castagnoli, entry.Data))
}

func encodeCatalog(cat *tpc.Catalog) []byte { return wire.Append(nil, cat, peer.Catalog) }

func decodeCatalog(body []byte) (*tpc.Catalog, error) {
	cat := new(tpc.Catalog)
	if err := wire.Decode(body, cat, peer.Catalog); err != nil {
		return nil, err
	}
	if err := cat.Level.CheckKnown(); err != nil {
		return nil, err
	}
	return cat, nil
}
