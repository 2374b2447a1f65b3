// Package backup copies a live cluster to a stream, and such a stream to an empty
// cluster.
//
// A backup holds the keys, values and expiry of both spaces at one read point. It
// does not hold versions, request ids, unfinished uploads, or anything about the
// cluster's members. Memory is bounded whatever the size of a value.
//
// Its checksums show damage, not forgery, and it is not encrypted.
package backup

import (
	"fmt"
	"time"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

// A Header says where a backup came from.
type Header struct {
	Cluster string     `json:"cluster"`
	Version kv.Version `json:"version"` // the read point
	Taken   time.Time  `json:"taken"`
}

// Counts say how much a backup holds.
type Counts struct {
	Keys     int64 `json:"keys"`      // in kv.Keys
	FileKeys int64 `json:"file_keys"` // in kv.Files
	Bytes    int64 `json:"bytes"`     // of values, zeros included
}

func (c *Counts) add(e entry) {
	if e.space == kv.Files {
		c.FileKeys++
	} else {
		c.Keys++
	}
	c.Bytes += e.size
}

// A Summary describes a whole backup.
type Summary struct {
	Header
	Counts
	Size     int64  `json:"size"`     // of the backup itself
	Checksum string `json:"checksum"` // the last frame's, which depends on every byte
}

// Describe words how much a backup holds, and of which moment.
func (s Summary) Describe() string {
	keys := cmdline.Count(int(s.Keys), "key")
	if s.FileKeys > 0 {
		keys += " and " + cmdline.Count(int(s.FileKeys), "file system key")
	}
	return fmt.Sprintf("%s, %v, as of version %d", keys, cmdline.Size(s.Bytes), s.Version)
}

// An entry is a key, without the bytes of its value.
type entry struct {
	space        kv.Space
	key          string
	size, expiry int64
}

// follows reports whether e may come after previous in a backup.
func (e entry) follows(previous entry) bool {
	return e.space > previous.space || e.space == previous.space && e.key > previous.key
}
