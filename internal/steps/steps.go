// Package steps splits a large delete into transactions that a full store takes.
//
// A delete is logged before it frees anything, and a full disk leaves little
// room for the log. So a full store may refuse many deletes at once, and still
// take the same deletes a few at a time.
package steps

import (
	"errors"

	"github.com/tpckv/tpckv/kv"
)

// A Size is how many deletes to try in one transaction. The zero Size tries all.
type Size struct{ limit int }

// Of returns how many of n deletes to try next.
func (s *Size) Of(n int) int {
	if s.limit == 0 {
		return n
	}
	return min(n, s.limit)
}

// Adjust takes the result of a transaction of n deletes, and reports whether it
// was refused and a smaller one is worth trying.
func (s *Size) Adjust(n int, err error) (retry bool) {
	switch {
	case errors.Is(err, kv.ErrFull) && n > 1:
		s.limit = n / 2
		return true
	case err == nil && n == s.limit:
		// It grows slowly, because each refusal costs the master a catalog write.
		s.limit += s.limit/4 + 1
	}
	return false
}

// Commit passes all of deletes to commit, in order and in as few calls as the
// store allows. It stops at the first error that a smaller step cannot avoid.
func (s *Size) Commit(deletes []kv.Op, commit func([]kv.Op) error) error {
	for len(deletes) > 0 {
		n := s.Of(len(deletes))
		err := commit(deletes[:n:n])
		retry := s.Adjust(n, err)
		if err == nil {
			deletes = deletes[n:]
		} else if !retry {
			return err
		}
	}
	return nil
}
