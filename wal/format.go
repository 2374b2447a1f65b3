package wal

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
)

// All integers are little-endian, and all checksums are CRC32C.
var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

const (
	formatVersion = 1
	fileMagic     = "tpckvLOG"
	controlMagic  = "tpckvCTL"
	parityMagic   = "tpckvPAR"
	labelSize     = 64
)

// encodeLabel returns a label: the start of a log file, or one copy of the
// state in the control file. Every format version keeps this frame, so that a
// newer version can be told from damage.
//
//	0       8         12                           60         64
//	+-------+---------+----------------------------+----------+
//	| magic | version | fields, 8 bytes each, or 0 | checksum |
//	+-------+---------+----------------------------+----------+
//
// The checksum covers the 60 bytes before it.
func encodeLabel(magic string, fields ...uint64) []byte {
	b := make([]byte, labelSize)
	copy(b, magic)
	le.PutUint32(b[8:], formatVersion)
	for i, field := range fields {
		le.PutUint64(b[12+8*i:], field)
	}
	le.PutUint32(b[60:], crc32.Checksum(b[:60], castagnoli))
	return b
}

// decodeLabel returns the fields of the label b, which was read from off in path.
func decodeLabel(b []byte, magic, path string, off int64) (fields [6]uint64, err error) {
	if string(b[:8]) != magic {
		return fields, &DamageError{path, off, "wrong magic number"}
	}
	if le.Uint32(b[60:]) != crc32.Checksum(b[:60], castagnoli) {
		return fields, &DamageError{path, off, "the header fails its checksum"}
	}
	if v := le.Uint32(b[8:]); v != formatVersion {
		return fields, fmt.Errorf("%w: %s has format version %d, and this program reads version %d",
			ErrVersion, path, v, formatVersion)
	}
	for i := range fields {
		fields[i] = le.Uint64(b[12+8*i:])
	}
	return fields, nil
}

// fileHeader is the label of a log file. Records follow it without gaps, and
// then zeros. No record spans two files.
type fileHeader struct {
	salt     uint64
	base     Position // of the first record; in hexadecimal, the file's name
	previous Position // the base of the file before
	size     int64    // that the file was made with, or 0 if unknown. It never gets shorter than that.
}

func (h fileHeader) encode() []byte {
	return encodeLabel(fileMagic, h.salt, uint64(h.base), uint64(h.previous), uint64(h.size))
}

func decodeFileHeader(b []byte, path string) (fileHeader, error) {
	f, err := decodeLabel(b, fileMagic, path, 0)
	return fileHeader{f[0], Position(f[1]), Position(f[2]), int64(f[3])}, err
}

// state is the label in the control file, which holds it at offsets 0 and 4096.
type state struct {
	salt   uint64   // drawn at random when the log is made
	run    uint32   // how many times the log has been opened for writing
	cuts   uint64   // how many torn tails it has cut
	tail   Position // the base of the oldest file
	newest Position // the base of a file that exists; there may be newer ones
	synced Position // all before this was synced; at least the head at the last Open or Close
	closed bool     // Close came last, so there is no record after synced
}

// closedFlag shares a field with the run. A program that does not know the flag
// clears it when it opens the log, as it must.
const closedFlag = 1 << 32

func (s state) encode() []byte {
	run := uint64(s.run)
	if s.closed {
		run |= closedFlag
	}
	return encodeLabel(controlMagic, s.salt, run, s.cuts, uint64(s.tail), uint64(s.newest), uint64(s.synced))
}

func decodeState(b []byte, path string, off int64) (state, error) {
	f, err := decodeLabel(b, controlMagic, path, off)
	return state{f[0], uint32(f[1]), f[2], Position(f[3]), Position(f[4]), Position(f[5]), f[1]&closedFlag != 0}, err
}

// recordHeader comes before each record's bytes.
//
//	0        4          8     12    16           20
//	+--------+----------+-----+-----+------------+----------------+
//	| length | data sum | run | lag | header sum | data ...       |
//	+--------+----------+-----+-----+------------+----------------+
//
// The header sum covers the 16 bytes before it, and starts from a hash of the
// log's salt and the record's position. So bytes that look like a record are
// not one in any other place or log.
type recordHeader struct {
	length  uint32
	dataSum uint32
	// run never falls along the log and is never 0. That rules out a fragment
	// of an earlier run, even if the disk failed to erase it.
	run uint32
	// lag is how far the synced part of the log ended before this record when
	// it was written, or unknownLag.
	lag uint32
}

const unknownLag = math.MaxUint32

func lagBehind(at, synced Position) uint32 { return uint32(min(at-synced, unknownLag)) }

// proves returns the position before which the record at at proves the log synced.
func (h recordHeader) proves(at Position) Position {
	if h.lag == unknownLag || Position(h.lag) > at {
		return 0
	}
	return at - Position(h.lag)
}

// size is what the record takes in the log.
func (h recordHeader) size() Position { return Overhead + Position(h.length) }

func (h recordHeader) covers(data []byte) bool { return h.dataSum == crc32.Checksum(data, castagnoli) }

func (h recordHeader) encode(b []byte, salt uint64, at Position) {
	le.PutUint32(b[0:], h.length)
	le.PutUint32(b[4:], h.dataSum)
	le.PutUint32(b[8:], h.run)
	le.PutUint32(b[12:], h.lag)
	le.PutUint32(b[16:], headerSum(b, salt, at))
}

// parseRecordHeader trusts b.
func parseRecordHeader(b []byte) recordHeader {
	return recordHeader{le.Uint32(b), le.Uint32(b[4:]), le.Uint32(b[8:]), le.Uint32(b[12:])}
}

// decodeRecordHeader reports whether b starts with the header of a record at at.
func decodeRecordHeader(b []byte, salt uint64, at Position) (recordHeader, bool) {
	if len(b) < Overhead {
		return recordHeader{}, false
	}
	h := parseRecordHeader(b)
	return h, h.run != 0 && h.length <= MaxRecord && le.Uint32(b[16:]) == headerSum(b, salt, at)
}

func headerSum(b []byte, salt uint64, at Position) uint32 {
	const golden = 0x9e3779b97f4a7c15 // spreads neighboring positions far apart
	return crc32.Update(uint32((salt+uint64(at))*golden>>32), castagnoli, b[:16])
}
