package catalog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
	"time"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
)

// This file finds the damage that bbolt passes over, or meets only when Raft is
// already running. It changes nothing.

// A bbolt file begins with two meta pages, which take turns at describing the
// latest transaction. After a page's header come, in the machine's byte order:
//
//	| magic: 4 | version: 4 | page size: 4 | 28 more | pages in use: 8 | transaction: 8 | FNV-1a of all before it: 8 |
const (
	pageHeaderSize = 16
	metaPageSize   = 8 // these are offsets
	metaPagesInUse = 40
	metaChecksum   = 56
	metaLength     = 64
)

// checkFile reads all that the file holds. Like bbolt, it may panic.
func checkFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if err := checkPages(f, info.Size()); err != nil {
		return err
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{Timeout: 100 * time.Millisecond, ReadOnly: true, PreLoadFreelist: true})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(func(tx *bbolt.Tx) error {
		if err := checkBucket(tx, "conf", checkSetting); err != nil {
			return err
		}
		return checkBucket(tx, "logs", checkEntry)
	})
}

// checkPages wants both meta pages intact. If the newer is damaged, bbolt goes
// back to the older without a word. The master would forget a vote or an entry
// that it has acknowledged, and could help elect a leader that lacks the entry.
func checkPages(f io.ReaderAt, size int64) error {
	if size == 0 {
		return errors.New("it is empty") // bbolt would take it for a new file
	}
	pageSize, firstInUse, err := readMeta(f, 0)
	if err != nil {
		return err
	}
	_, secondInUse, err := readMeta(f, pageSize)
	if err != nil {
		return err
	}
	used := max(firstInUse, secondInUse) * pageSize
	if size < used {
		return fmt.Errorf("it is cut short: it has %d of %d bytes", size, used)
	}
	_, err = io.Copy(io.Discard, io.NewSectionReader(f, 0, used))
	return err
}

func readMeta(f io.ReaderAt, offset int64) (pageSize, pagesInUse int64, err error) {
	meta := make([]byte, metaLength)
	if _, err := f.ReadAt(meta, offset+pageHeaderSize); errors.Is(err, io.EOF) {
		return 0, 0, errors.New("it is cut short")
	} else if err != nil {
		return 0, 0, err
	}
	sum := fnv.New64a()
	sum.Write(meta[:metaChecksum])
	if sum.Sum64() != binary.NativeEndian.Uint64(meta[metaChecksum:]) {
		return 0, 0, fmt.Errorf("the meta page at byte %d fails its checksum", offset)
	}
	return int64(binary.NativeEndian.Uint32(meta[metaPageSize:])), int64(binary.NativeEndian.Uint64(meta[metaPagesInUse:])), nil
}

// checkBucket wants the keys in order. A large page spans several of the disk's,
// and bbolt checks only the first. A key in a lost one reads as zeros, and bbolt
// would then say that the key does not exist.
func checkBucket(tx *bbolt.Tx, name string, check func(key, value []byte) error) error {
	bucket := tx.Bucket([]byte(name))
	if bucket == nil {
		return fmt.Errorf("it has no bucket %q", name)
	}
	var previous []byte
	return bucket.ForEach(func(key, value []byte) error {
		if bytes.Compare(key, previous) <= 0 {
			return fmt.Errorf("the keys of bucket %q are out of order", name)
		}
		previous = key
		return check(key, value)
	})
}

// checkSetting covers Raft's own numbers. The records are checked as they are loaded.
func checkSetting(key, value []byte) error {
	if name := string(key); (name == "CurrentTerm" || name == "LastVoteTerm") && len(value) != 8 {
		return fmt.Errorf("%s has %d bytes", name, len(value))
	}
	return nil
}

// checkEntry also covers the entries that the snapshot has passed. This master
// does not apply them again, but as a leader it would send them to a follower.
func checkEntry(key, value []byte) error {
	if len(key) != 8 {
		return fmt.Errorf("a log entry has a key of %d bytes", len(key))
	}
	index := binary.BigEndian.Uint64(key)
	var entry raft.Log
	err := codec.NewDecoderBytes(value, new(codec.MsgpackHandle)).Decode(&entry)
	if err != nil || entry.Index != index || !bytes.Equal(entry.Extensions, entrySum(&entry)) {
		return fmt.Errorf("log entry %d: %w", index, errDamaged)
	}
	return nil
}
