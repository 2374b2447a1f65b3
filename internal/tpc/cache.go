package tpc

import (
	"bytes"
	"strings"

	"github.com/tpckv/tpckv/kv"
)

// A cache holds the latest committed state of keys that were read, the least
// recently used going first. Writes go through it, and add nothing to it.
type cache struct {
	slots       map[KeyHash]*slot
	ring        *slot // its next is the most recently used
	size, limit int64
}

// A slot is reserved when a read is sent, and filled when that is answered. A
// write in between takes the slot away, so what it overtook never gets in.
type slot struct {
	hash   KeyHash
	space  kv.Space
	key    string
	filled bool
	found  bool
	file   File
	value  []byte

	prev, next *slot
}

const (
	slotOverhead   = 192
	maxCachedValue = 256 << 10
)

func newCache(limit int64) cache {
	c := cache{limit: limit}
	c.clear()
	return c
}

func (c *cache) clear() {
	c.slots, c.ring, c.size = map[KeyHash]*slot{}, &slot{}, 0
	c.ring.prev, c.ring.next = c.ring, c.ring
}

func (s *slot) size() int64 { return int64(slotOverhead + len(s.key) + len(s.value)) }

func (s *slot) isFor(op *kv.Op) bool { return s != nil && s.space == op.Space && s.key == op.Key }

func (c *cache) link(s *slot) {
	s.prev, s.next = c.ring, c.ring.next
	s.prev.next, s.next.prev = s, s
	c.size += s.size()
}

func (c *cache) unlink(s *slot) {
	s.prev.next, s.next.prev = s.next, s.prev
	c.size -= s.size()
}

func (c *cache) remove(s *slot) {
	c.unlink(s)
	delete(c.slots, s.hash)
}

func (c *cache) trim() {
	for c.size > max(c.limit, 0) {
		c.remove(c.ring.prev)
	}
}

// has reports whether every key is there, and counts that as a use.
func (c *cache) has(keys []KeyHash, ops []kv.Op) bool {
	for i, key := range keys {
		s := c.slots[key]
		if !s.isFor(&ops[i]) || !s.filled {
			return false
		}
		c.unlink(s)
		c.link(s)
	}
	return true
}

// reserve returns a slot for each operation whose answer may be kept, and nil
// for the others.
func (c *cache) reserve(keys []KeyHash, ops []kv.Op) []*slot {
	slots := make([]*slot, len(ops))
	for i, key := range keys {
		op := &ops[i]
		if op.Kind != kv.OpGet || op.Offset != 0 || c.limit <= 0 {
			continue
		}
		if s := c.slots[key]; s != nil && !s.isFor(op) {
			c.remove(s)
		}
		if c.slots[key] == nil {
			c.slots[key] = &slot{hash: key, space: op.Space, key: strings.Clone(op.Key)}
			c.link(c.slots[key])
		}
		slots[i] = c.slots[key]
	}
	c.trim()
	return slots
}

func (c *cache) fill(slots []*slot, results []kv.Result) {
	for i, s := range slots {
		if r := &results[i]; s != nil && c.slots[s.hash] == s && !s.filled && !r.Expired && int64(len(r.Value)) == r.Size {
			c.store(s, r.Found, r, r.Value)
		}
	}
}

// update applies a committed write.
func (c *cache) update(key KeyHash, op *kv.Op, r *kv.Result) {
	switch s := c.slots[key]; {
	case !s.isFor(op):
	case s.filled && r.Code == kv.OK && (op.Kind == kv.OpSet || op.Kind == kv.OpPut):
		c.store(s, true, r, op.Value)
	default:
		c.remove(s)
	}
}

// forget drops these keys, and what is being read for them.
func (c *cache) forget(keys []KeyHash) {
	for _, key := range keys {
		if s := c.slots[key]; s != nil {
			c.remove(s)
		}
	}
}

// store copies the value, which would otherwise keep its whole frame alive.
func (c *cache) store(s *slot, found bool, r *kv.Result, value []byte) {
	if len(value) > maxCachedValue {
		c.remove(s)
		return
	}
	c.unlink(s)
	s.filled, s.found, s.value = true, found, bytes.Clone(value)
	s.file = File{Version: r.Version, Size: int64(len(value)), Expiry: r.Expiry}
	c.link(s)
	c.trim()
}

// Stat makes the cache a Reader of the keys that it has.
func (c *cache) Stat(name Name) (File, bool, error) {
	s := c.slots[hashKey(name.Key())]
	return s.file, s.found, nil
}

// ReadAt makes the cache a Reader of the keys that it has.
func (c *cache) ReadAt(name Name, p []byte, offset int64) error {
	copy(p, c.slots[hashKey(name.Key())].value[offset:])
	return nil
}
