package redis

import (
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/tpckv/tpckv/internal/resp"
	"github.com/tpckv/tpckv/internal/steps"
	"github.com/tpckv/tpckv/kv"
)

var listingCommands = []*command{
	{name: "keys", arity: 2, access: reads, plan: listKeys, summary: "List the keys that match a pattern"},
	{name: "scan", arity: -2, access: reads, plan: scan, summary: "List keys a few at a time"},
	{name: "randomkey", arity: 1, access: reads, plan: randomKey, summary: "Return some key"},
	{name: "dbsize", arity: 1, access: reads, plan: dbSize, summary: "Count the keys"},
	{name: "flushdb", arity: -1, access: writes, plan: flush, summary: "Delete all keys"},
	{name: "flushall", arity: -1, access: writes, plan: flush, summary: "Delete all keys"},
}

var errMatchesTooMany = kv.Errorf(kv.TooLarge, "the matching keys are over the limit of 64 MiB for one reply: use SCAN")

func listKeys(args [][]byte) plan {
	pattern := string(args[1])
	return plan{decide: func(v *view) plan {
		var matches []string
		g := compileGlob(pattern)
		v.walk(g.prefix(), func(keys []string) {
			matches = append(matches, v.matching(g, keys)...)
		})
		return says(func(c *conn) { c.out.Strings(matches) })
	}}
}

func (v *view) matching(g glob, keys []string) []string {
	const perKey = 16 // what a key takes beside its bytes
	keys = g.filter(keys)
	for _, key := range keys {
		v.hold(len(key)+perKey, errMatchesTooMany)
	}
	return keys
}

func dbSize([][]byte) plan {
	return plan{decide: func(v *view) plan {
		var n int64
		v.walk("", func(keys []string) { n += int64(len(keys)) })
		return integer(n)
	}}
}

func checkFlushMode(words [][]byte) bool {
	return len(words) == 0 || len(words) == 1 && (is(words[0], "sync") || is(words[0], "async"))
}

// flush deletes each page in a transaction of its own, or in several if a slave is
// full, unless it is part of a transaction.
func flush(args [][]byte) plan {
	if !checkFlushMode(args[1:]) {
		return fail(errSyntax)
	}
	return plan{decide: func(v *view) plan {
		var ops []kv.Op
		var step steps.Size
		deleted := 0
		commit := func(deletes []kv.Op) error {
			_, err := v.conn.submit(deletes, v.pageDeadline())
			if err == nil {
				deleted += len(deletes)
			}
			return err
		}
		v.walk("", func(keys []string) {
			for _, key := range keys {
				ops = append(ops, remove(key))
			}
			if !v.inExec && len(ops) > 0 {
				v.err = step.Commit(ops, commit)
				ops = nil
			}
		})
		if v.err != nil && deleted > 0 {
			v.err = failuref("UNKNOWN only some keys were deleted, at least %d: %v", deleted, v.err)
		}
		return does(replyOK, ops...)
	}}
}

// randomKey is uniform while the keys fit in a page. Beyond that it leaps ahead a
// few times, each by changing one byte of the key that it has.
func randomKey([][]byte) plan {
	const sample, leaps = 256, 4
	return plan{decide: func(v *view) plan {
		keys, next := v.page(kv.Range{Limit: sample}, 0)
		for len(keys) == 0 && next != "" {
			keys, next = v.page(kv.Range{Limit: sample, After: next}, 0)
		}
		if len(keys) == 0 {
			return does(replyNull)
		}
		key := keys[rand.N(len(keys))]
		for i := 0; next != "" && i < leaps; i++ {
			after := []byte(key[:1+rand.N(len(key))])
			after[len(after)-1] += byte(rand.N(1 << rand.N(8)))
			if keys, _ = v.page(kv.Range{Limit: sample, After: string(after)}, 0); len(keys) > 0 {
				key = keys[rand.N(len(keys))]
			}
		}
		return bulk([]byte(key))
	}}
}

type scanOptions struct {
	pattern   string
	count     int
	otherType bool // it asks for a type that no key has
}

func parseScanOptions(words [][]byte) (scanOptions, error) {
	o := scanOptions{pattern: "*", count: 10}
	for pair := range slices.Chunk(words, 2) {
		switch {
		case len(pair) == 1:
			return o, errSyntax
		case is(pair[0], "match"):
			o.pattern = string(pair[1])
		case is(pair[0], "type"):
			o.otherType = !is(pair[1], "string")
		case is(pair[0], "count"):
			n, ok := resp.ParseInt(pair[1])
			if !ok {
				return o, errNotInteger
			} else if n < 1 {
				return o, errSyntax
			}
			o.count = int(min(n, kv.MaxTxnOps))
		default:
			return o, errSyntax
		}
	}
	return o, nil
}

func scan(args [][]byte) plan {
	cursor, err := strconv.ParseUint(string(args[1]), 10, 64)
	if err != nil {
		return fail(failure("ERR invalid cursor"))
	}
	o, err := parseScanOptions(args[2:])
	if err != nil {
		return fail(err)
	}
	return plan{decide: func(v *view) plan {
		after, known := v.conn.server.cursors.position(cursor)
		if !known {
			return fail(failure("ERR invalid cursor: it is too old, or another master gave it; scan again from 0"))
		}
		var keys []string
		var next string
		if g := compileGlob(o.pattern); !o.otherType {
			keys, next = v.page(kv.Range{Prefix: g.prefix(), After: after, Limit: o.count}, 0)
			keys = v.matching(g, keys)
		}
		return says(func(c *conn) {
			c.out.Array(2)
			c.out.String(strconv.FormatUint(c.server.cursors.issue(next), 10))
			c.out.Strings(keys)
		})
	}}
}
