package awkward

import (
	"slices"
	"strings"
)

// Keys returns as many different keys as usual has, with about half of them
// replaced: by the shortest and longest keys, by keys that differ only in their
// last byte, and by keys that begin with another key.
func (s *Source) Keys(usual []string, shortest, longest int) []string {
	keys := slices.Clone(usual)
	for i := range keys {
		other := keys[s.rand.IntN(len(keys))]
		choices := []string{
			strings.Repeat("\x00", shortest),
			strings.Repeat("\xff", shortest+1),
			strings.Repeat("\x00", longest),
			strings.Repeat("\xff", longest),
			strings.Repeat("\xff", longest-1),
			strings.Repeat("\xff", longest-1) + "\xfe",
			other + "\x00",
		}
		key := choices[s.rand.IntN(len(choices))]
		if s.rand.IntN(3) > 0 && len(key) <= longest && !slices.Contains(keys, key) {
			keys[i] = key
		}
	}
	return keys
}
