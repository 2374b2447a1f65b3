package sim

import (
	"cmp"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// A step is a transaction that took effect, or saw something, at a point.
type step struct {
	point  kv.Version
	writes bool
	keys   []string // nil for all

	began, ended int // moments; zero where there is no bound
}

// rank puts a read after the write at its point.
func (s step) rank() kv.Version {
	if s.writes {
		return 2 * s.point
	}
	return 2*s.point + 1
}

// checkRealTime fails unless one serial order agrees with both the order of the
// steps on each key and real time. That need not be the order of all ids: a
// deposed master can still commit on slaves that its successor has not reached.
//
// It looks for a cycle in a graph with a node for each step and each moment.
func (r *replay) checkRealTime() {
	slices.SortStableFunc(r.steps, func(a, b step) int {
		return cmp.Compare(a.rank(), b.rank())
	})
	g := newGraph(len(r.steps) + r.history.moments + 1)
	moment := func(m int) int { return len(r.steps) + m }
	for m := range r.history.moments {
		g.link(moment(m), moment(m+1))
	}
	for i, s := range r.steps {
		g.link(moment(s.began), i)
		if s.ended != 0 {
			g.link(i, moment(s.ended))
		}
	}
	for _, key := range r.load.keys {
		if r.known(key) {
			r.linkConflicts(g, key)
		}
	}
	if i := g.firstStuck(); i >= 0 {
		r.fail("no serial order agrees with real time, from %+v on", r.steps[i])
	}
}

func (r *replay) linkConflicts(g *graph, key string) {
	writer, readers := -1, []int(nil)
	for i, s := range r.steps {
		if s.keys != nil && !slices.Contains(s.keys, key) {
			continue
		}
		if writer >= 0 {
			g.link(writer, i)
		}
		if !s.writes {
			readers = append(readers, i)
			continue
		}
		for _, reader := range readers {
			g.link(reader, i)
		}
		writer, readers = i, nil
	}
}

type graph struct {
	after   [][]int
	waiting []int // for how many nodes each one waits
}

func newGraph(nodes int) *graph { return &graph{make([][]int, nodes), make([]int, nodes)} }

func (g *graph) link(first, second int) {
	g.after[first] = append(g.after[first], second)
	g.waiting[second]++
}

// firstStuck returns the first node that is in or behind a cycle, or -1.
func (g *graph) firstStuck() int {
	var free []int
	for n, waiting := range g.waiting {
		if waiting == 0 {
			free = append(free, n)
		}
	}
	for i := 0; i < len(free); i++ {
		for _, n := range g.after[free[i]] {
			if g.waiting[n]--; g.waiting[n] == 0 {
				free = append(free, n)
			}
		}
	}
	return slices.IndexFunc(g.waiting, func(waiting int) bool { return waiting > 0 })
}
