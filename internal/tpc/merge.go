package tpc

import (
	"container/heap"
	"iter"
	"strings"

	"github.com/tpckv/tpckv/kv"
)

// InKeyOrder merges partitions, each of which is in key order. It yields the
// files that r's Space, Prefix and After select.
func InKeyOrder(view View, partitions PartitionSet, r kv.Range) iter.Seq[File] {
	return func(yield func(File) bool) {
		var heads cursors
		start := max(r.Prefix, r.After+"\x00")
		for p := range partitions.All() {
			c := &cursor{next: view.Seek(NameOf(p, r.Space, start)), prefix: NameOf(p, r.Space, r.Prefix)}
			if c.advance() {
				heads = append(heads, c)
			}
		}
		heap.Init(&heads)
		for len(heads) > 0 && yield(heads[0].file) {
			if heads[0].advance() {
				heap.Fix(&heads, 0)
			} else {
				heap.Pop(&heads)
			}
		}
	}
}

// A cursor walks the files that have a prefix.
type cursor struct {
	next   func() (File, bool)
	prefix Name
	file   File
}

func (c *cursor) advance() (ok bool) {
	c.file, ok = c.next()
	return ok && strings.HasPrefix(string(c.file.Name), string(c.prefix))
}

// cursors is a heap with the least key on top.
type cursors []*cursor

func (h cursors) Len() int           { return len(h) }
func (h cursors) Less(i, j int) bool { return h[i].file.Name[1:] < h[j].file.Name[1:] }
func (h cursors) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *cursors) Push(c any)        { *h = append(*h, c.(*cursor)) }

func (h *cursors) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
