package sim

import (
	"bytes"
	"maps"
	"slices"
	"strconv"

	"github.com/tpckv/tpckv/kv"
)

// A model is the store as a plain map. It shares no code with the real thing.
type model map[place]cell

type place struct {
	key    string
	upload uint64
}

// A cell's value is never changed in place.
type cell struct {
	value   []byte
	version kv.Version
	expiry  int64
}

// run returns the state after a transaction, with its results, or else the
// reason why it aborts. With a time of zero, nothing has expired.
func (m model) run(ops []kv.Op, id kv.Version, now int64) (model, []kv.Result, kv.Code) {
	next := maps.Clone(m)
	var results []kv.Result
	for _, op := range ops {
		r := next.step(op, id, now)
		if r.Code != kv.OK && !op.Optional {
			return m, nil, r.Code
		}
		results = append(results, r)
	}
	return next, results, kv.OK
}

func (m model) step(op kv.Op, id kv.Version, now int64) (r kv.Result) {
	at := place{key: op.Key}
	if op.Kind == kv.OpStage || op.Kind == kv.OpDiscard || op.Space > kv.Files {
		at.upload = op.Upload
	}
	if c, ok := m[at]; op.Kind != kv.OpSet || op.If != kv.Always || op.KeepExpiry {
		if r.Expired = ok && c.expiry != 0 && c.expiry <= now; r.Expired {
			delete(m, at)
		}
		r.Found = ok && !r.Expired
	}
	switch c := m[at]; {
	case op.If == kv.IfVersion && c.version != op.Version:
		r.Code = kv.Mismatch
	case r.Found && (op.If == kv.IfAbsent || op.Kind == kv.OpPut):
		r.Code = kv.Exists
	case !r.Found && (op.Kind == kv.OpDelete || op.Kind == kv.OpExpire || op.Kind == kv.OpExpect):
		r.Code = kv.NotFound
	case op.Kind == kv.OpExpect:
		if !bytes.Equal(c.value, op.Value) {
			r.Code = kv.Mismatch
		}
	case op.Kind == kv.OpGet:
		r.Value = c.value[min(int(op.Offset), len(c.value)):]
		if op.Length > 0 {
			r.Value = r.Value[:min(int(op.Length), len(r.Value))]
		}
	case op.Kind == kv.OpDelete || op.Kind == kv.OpDiscard:
		delete(m, at)
	case op.Kind != kv.OpStat:
		if r.Number, r.Code = m.change(&c, op, now); r.Code == kv.OK {
			c.version = id
			m[at] = c
		}
	}
	r.Version, r.Size, r.Expiry = m[at].version, int64(len(m[at].value)), m[at].expiry
	return r
}

func (m model) change(c *cell, op kv.Op, now int64) (number int64, code kv.Code) {
	var expiry int64
	if op.TTL > 0 {
		expiry = now + (op.TTL.Nanoseconds()+999_999)/1_000_000
	}
	if op.KeepExpiry {
		expiry = c.expiry
	}
	switch op.Kind {
	case kv.OpPut, kv.OpSet:
		*c = cell{value: op.Value, expiry: expiry}
	case kv.OpExpire:
		c.expiry = expiry
	case kv.OpAppend:
		c.value = slices.Concat(c.value, op.Value)
	case kv.OpWriteAt:
		c.value = overwritten(c.value, int(op.Offset), op.Value)
	case kv.OpTruncate:
		c.value = resized(c.value, int(op.Length))
	case kv.OpIncr:
		n, err := strconv.ParseInt(string(c.value), 10, 64)
		if c.version != 0 && (err != nil || string(c.value) != strconv.FormatInt(n, 10)) {
			return 0, kv.NotInteger
		}
		if number = n + op.Number; op.Number > 0 && number < n || op.Number < 0 && number > n {
			return 0, kv.Overflow
		}
		c.value = []byte(strconv.FormatInt(number, 10))
	case kv.OpStage:
		if int(op.Offset) > len(c.value) {
			return 0, kv.Gone
		}
		c.value, c.expiry = overwritten(c.value, int(op.Offset), op.Value), now+kv.UploadLifetime.Milliseconds()
	case kv.OpPublish:
		from := place{op.Key, op.Upload}
		if upload, ok := m[from]; !ok || len(upload.value) != int(op.Length) {
			return 0, kv.Gone
		}
		*c = cell{value: m[from].value}
		delete(m, from)
	}
	return number, kv.OK
}

func resized(value []byte, size int) []byte {
	next := make([]byte, size)
	copy(next, value)
	return next
}

func overwritten(value []byte, offset int, data []byte) []byte {
	if len(data) == 0 {
		return value
	}
	next := resized(value, max(len(value), offset+len(data)))
	copy(next[offset:], data)
	return next
}
