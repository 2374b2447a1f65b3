package catalog

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
)

// The buckets of the file. The first two are those of hashicorp/raft-boltdb.
const (
	confBucket = "conf"
	logsBucket = "logs"
	sumsBucket = "sums"
)

// sumKey, in sumsBucket, has a record of kindSum with this body:
//
//	| the bbolt transaction that wrote it: 8 | image.checksum: 4 |
const sumKey = "all"

// A place is where a value is in the file.
type place struct{ bucket, key string }

func entryPlace(index uint64) place {
	return place{logsBucket, string(binary.BigEndian.AppendUint64(nil, index))}
}

// index returns the index of the log entry at p.
func (p place) index() uint64 { return binary.BigEndian.Uint64([]byte(p.key)) }

func (p place) String() string {
	if p.bucket == logsBucket && len(p.key) == 8 {
		return fmt.Sprintf("log entry %d", p.index())
	}
	return fmt.Sprintf("the value of %.40q", p.key)
}

// An image is all that Raft and this package keep in the file. That is a short
// log and one snapshot, so a master keeps the image in memory too.
type image map[place][]byte

// places returns the places in the order of the file.
func (im image) places() []place {
	return slices.SortedFunc(maps.Keys(im), func(a, b place) int {
		return cmp.Or(cmp.Compare(a.bucket, b.bucket), cmp.Compare(a.key, b.key))
	})
}

// with returns a copy of im that has the changes. A nil value deletes.
func (im image) with(changes image) image {
	next := maps.Clone(im)
	for at, value := range changes {
		if value == nil {
			delete(next, at)
		} else {
			next[at] = value
		}
	}
	return next
}

// logRange returns the first and the last index of the log, or zeros if it is empty.
func (im image) logRange() (first, last uint64) {
	for at := range im {
		if at.bucket != logsBucket {
			continue
		}
		index := at.index()
		if first == 0 || index < first {
			first = index
		}
		last = max(last, index)
	}
	return first, last
}

// checksum covers what the checksums of single values cannot: Raft's term and vote,
// which have none, and a key that is lost. A master that had forgotten its vote, or
// its last entry, could help elect a leader that lacks a committed entry.
func (im image) checksum() []byte {
	sum := crc32.New(castagnoli)
	for _, at := range im.places() {
		for _, field := range [][]byte{[]byte(at.bucket), []byte(at.key), im[at]} {
			sum.Write(binary.BigEndian.AppendUint32(nil, uint32(len(field))))
			sum.Write(field)
		}
	}
	return sum.Sum(nil)
}

// putChanges writes the changes, and the checksum of the image that they lead to.
func putChanges(tx *bbolt.Tx, changes, next image) error {
	for _, at := range changes.places() {
		bucket := tx.Bucket([]byte(at.bucket))
		var err error
		if value := changes[at]; value == nil {
			err = bucket.Delete([]byte(at.key))
		} else {
			err = bucket.Put([]byte(at.key), value)
		}
		if err != nil {
			return err
		}
	}
	sums, err := tx.CreateBucketIfNotExists([]byte(sumsBucket))
	if err != nil {
		return err
	}
	body := append(transactionID(tx), next.checksum()...)
	return sums.Put([]byte(sumKey), seal(kindSum, body))
}

func transactionID(tx *bbolt.Tx) []byte { return binary.BigEndian.AppendUint64(nil, uint64(tx.ID())) }

// readImage reads and checks all that the file holds. Like bbolt, it may panic.
func readImage(tx *bbolt.Tx) (image, error) {
	im := image{}
	if err := im.readBucket(tx, confBucket, checkSetting); err != nil {
		return nil, err
	}
	if err := im.readBucket(tx, logsBucket, checkEntry); err != nil {
		return nil, err
	}
	// Damage to a branch page hides a key from a search, but not from the walk above.
	for _, at := range im.places() {
		if err := im.compare(tx, at); err != nil {
			return nil, err
		}
	}
	return im, im.checkSum(tx)
}

// readBucket wants the keys in order. A large page spans several of the disk's,
// and bbolt checks only the first. A key in a lost one reads as zeros, and bbolt
// would then say that the key does not exist.
func (im image) readBucket(tx *bbolt.Tx, name string, check func(key, value []byte) error) error {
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
		im[place{name, string(key)}] = bytes.Clone(value)
		return check(key, value)
	})
}

// compare returns an error unless the file has the same at one place as im has.
func (im image) compare(tx *bbolt.Tx, at place) error {
	bucket := tx.Bucket([]byte(at.bucket))
	if bucket == nil {
		return fmt.Errorf("it has no bucket %q", at.bucket)
	}
	if !bytes.Equal(bucket.Get([]byte(at.key)), im[at]) {
		return fmt.Errorf("%v is not what was written", at)
	}
	return nil
}

func (im image) checkSum(tx *bbolt.Tx) error {
	sums := tx.Bucket([]byte(sumsBucket))
	if sums == nil {
		return nil // the file is new, or of the first release
	}
	body, err := unsealAs(kindSum, sums.Get([]byte(sumKey)))
	if err != nil {
		return fmt.Errorf("the checksum of its contents: %w", err)
	}
	// A master can go back to the first release, which writes to the file and leaves
	// the checksum as it was. That must not count as damage after the next upgrade.
	sum, current := bytes.CutPrefix(body, transactionID(tx))
	if current && !bytes.Equal(sum, im.checksum()) {
		return errors.New("its contents fail their checksum")
	}
	return nil
}

// checkSetting covers Raft's own numbers. The records are checked as they are loaded.
func checkSetting(key, value []byte) error {
	if name := string(key); (name == "CurrentTerm" || name == voteTermKey) && len(value) != 8 {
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
	if err := decodeEntry(value, &entry); err != nil || !isIntact(&entry, index) {
		return fmt.Errorf("log entry %d: %w", index, errDamaged)
	}
	return nil
}

// encodeEntry and decodeEntry use the encoding of hashicorp/raft-boltdb.
func encodeEntry(entry *raft.Log) (value []byte, err error) {
	err = codec.NewEncoderBytes(&value, new(codec.MsgpackHandle)).Encode(entry)
	return value, err
}

func decodeEntry(value []byte, entry *raft.Log) error {
	return codec.NewDecoderBytes(value, new(codec.MsgpackHandle)).Decode(entry)
}
