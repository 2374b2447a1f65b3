package backup

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"io"
)

// The payloads of the frames. A number is an unsigned varint, a string is its
// length and then its bytes, and a time is in Unix milliseconds.
//
//	header   | read point | time taken | cluster (string) |
//
//	records  | 1 | space | key (string) | size | expiry, or 0 |    a key
//	         | 2 | offset | bytes (string) |                       an extent
//
//	trailer  | keys in kv.Keys | keys in kv.Files | sum of their sizes |
//
// Keys come in order of space and then key. Each is followed by the extents of its
// value, in order and perhaps in later frames. What no extent covers is zeros.
const (
	keyRecord    = 1
	extentRecord = 2
)

const (
	frameTarget = 1 << 20 // a frame ends with the record that takes it past this
	maxExtent   = 1 << 20
	blockSize   = 4 << 10 // an aligned block of zeros is left out
)

var zeroBlock [blockSize]byte

// An encoder writes a backup. Without finish, no decoder accepts what it wrote.
type encoder struct {
	frames  *frameWriter
	summary Summary
	records []byte // of the next frame
	window  []byte // on the value that is being added
}

func newEncoder(out io.Writer, h Header) *encoder {
	e := &encoder{frames: newFrameWriter(out), summary: Summary{Header: h}, window: make([]byte, maxExtent)}
	payload := appendNumbers(binary.AppendUvarint(nil, uint64(h.Version)), h.Taken.UnixMilli(), int64(len(h.Cluster)))
	e.frames.write(headerFrame, append(payload, h.Cluster...))
	return e
}

func appendNumbers(to []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		to = binary.AppendUvarint(to, uint64(n))
	}
	return to
}

// A Sparse value can pass over its holes without reading them.
type Sparse interface {
	io.Reader

	// SkipHole moves to the next byte that is in no hole, or else to the value's
	// end, and returns that offset.
	SkipHole() (int64, error)
}

// add writes a key, and the key.size bytes that value must yield. If a value of
// up to maxExtent bytes cannot be read, nothing of its key is written.
func (e *encoder) add(key entry, value io.Reader) error {
	offset, data, err := e.read(value, 0, key.size)
	if err != nil {
		return err
	}
	e.summary.add(key)
	e.records = append(appendNumbers(e.records, keyRecord, int64(key.space), int64(len(key.key))), key.key...)
	e.records = appendNumbers(e.records, key.size, key.expiry)
	e.flushAt(frameTarget)
	for len(data) > 0 && e.frames.err == nil {
		e.addExtents(offset, data)
		if offset, data, err = e.read(value, offset+int64(len(data)), key.size); err != nil {
			return err
		}
	}
	return e.frames.err
}

// read fills the window with the next data of a value that has been read up to
// offset, and returns where that data begins. At the value's end there is none.
func (e *encoder) read(value io.Reader, offset, size int64) (start int64, data []byte, err error) {
	if sparse, ok := value.(Sparse); ok && size-offset > maxExtent {
		if offset, err = sparse.SkipHole(); err != nil {
			return 0, nil, err
		}
	}
	data = e.window[:min(maxExtent, size-offset)]
	_, err = io.ReadFull(value, data)
	return offset, data, err
}

func (e *encoder) addExtents(offset int64, data []byte) {
	for at := skipBlocks(data, 0, true); at < len(data); {
		end := skipBlocks(data, at, false)
		e.records = append(appendNumbers(e.records, extentRecord, offset+int64(at), int64(end-at)), data[at:end]...)
		e.flushAt(frameTarget)
		at = skipBlocks(data, end, true)
	}
}

// skipBlocks returns the end of a run of blocks that are all zeros, or all not.
func skipBlocks(data []byte, at int, zeros bool) int {
	for at < len(data) {
		block := data[at:min(at+blockSize, len(data))]
		if bytes.Equal(block, zeroBlock[:len(block)]) != zeros {
			break
		}
		at += len(block)
	}
	return at
}

func (e *encoder) flushAt(size int) {
	if len(e.records) >= size {
		e.frames.write(recordsFrame, e.records)
		e.records = e.records[:0]
	}
}

func (e *encoder) finish() (Summary, error) {
	e.flushAt(1)
	e.frames.write(trailerFrame, appendNumbers(nil, e.summary.Keys, e.summary.FileKeys, e.summary.Bytes))
	e.summary.Size, e.summary.Checksum = e.frames.size, hex.EncodeToString(e.frames.sum)
	return e.summary, e.frames.err
}
