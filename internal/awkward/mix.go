package awkward

import "math/rand/v2"

// A Choice is one entry of a [Mix].
type Choice[T any] struct {
	Weight int
	Value  T
}

// A Mix is a set of choices, each as likely as its share of the weights.
type Mix[T any] []Choice[T]

// Add adds a choice.
func (m *Mix[T]) Add(weight int, value T) { *m = append(*m, Choice[T]{weight, value}) }

// Pick draws one choice. At least one weight must be above zero.
func (m Mix[T]) Pick(r *rand.Rand) T {
	total := 0
	for _, c := range m {
		total += c.Weight
	}
	n := r.IntN(total)
	for n >= m[0].Weight {
		n, m = n-m[0].Weight, m[1:]
	}
	return m[0].Value
}

// Skewed returns the same choices, with some much rarer and some much more
// common. One choice can hide the fault that others would find: frequent
// checkpoints, for example, hide what goes wrong between two of them.
func (m Mix[T]) Skewed(r *rand.Rand) Mix[T] {
	var skewed Mix[T]
	for _, c := range m {
		skewed.Add(c.Weight*[]int{1, 8, 8, 8, 32}[r.IntN(5)], c.Value)
	}
	return skewed
}
