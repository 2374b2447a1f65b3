package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
)

// results is all that a run measured, as -json saves it. Times are in
// seconds, and sizes in bytes.
type results struct {
	Machine string
	Rows    []rowResult
}

type rowResult struct {
	Suite   string
	Name    string
	Keys    int
	Targets targets `json:",omitempty"`
	Sides   []side
}

// targets are the multiples of etcd's throughput to reach.
type targets map[system]float64

// A side is one system's part in a row. It has turns, lives or spells.
type side struct {
	System system
	Stores int     // client objects, among which the clients were shared
	Heap   float64 `json:",omitempty"` // of a slave or a member, once the keys were loaded
	Turns  []turn  `json:",omitempty"`
	Lives  []life  `json:",omitempty"`
	Spells []spell `json:",omitempty"`
}

// A turn is one timed stretch of load.
type turn struct {
	Seconds         float64
	Done, Failed    int64
	P50, P99, Worst float64
	CPU             cpuUse

	// Checkpoints and cleaned segments, on the first slave.
	Checkpoints, Cleaned float64

	// The most memory that the leader, and any slave or member, has had resident.
	LeaderPeak, HolderPeak float64
}

// cpuUse is processor time, by who took it.
type cpuUse struct {
	Generator float64
	Leader    float64
	Followers float64 // the other masters or members, together
	Slaves    float64 // together
}

// A life is what one cluster showed between its bulk load and its restart.
type life struct {
	Load, Restart float64
	Heap, Disk    float64 // the median of the slaves or members
}

func (t turn) throughput() float64 { return float64(t.Done) / t.Seconds }

func (s side) throughput() sample { return sampleOf(s.Turns, turn.throughput) }

func (s side) p99() sample { return sampleOf(s.Turns, func(t turn) float64 { return t.P99 }) }

func (r rowResult) side(sys system) (side, bool) {
	i := slices.IndexFunc(r.Sides, func(s side) bool { return s.System == sys })
	if i < 0 {
		return side{}, false
	}
	return r.Sides[i], true
}

func (res results) suite(name string) []rowResult {
	return slices.DeleteFunc(slices.Clone(res.Rows), func(r rowResult) bool { return r.Suite != name })
}

// save does nothing if path is empty.
func (res results) save(path string) error {
	if path == "" {
		return nil
	}
	text, err := json.MarshalIndent(res, "", "\t")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o644)
}

func readResults(path string) (results, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return results{}, err
	}
	var res results
	if err := json.Unmarshal(text, &res); err != nil {
		return results{}, fmt.Errorf("%s: %w", path, err)
	}
	if len(res.Rows) == 0 || slices.ContainsFunc(res.Rows, rowResult.incomplete) {
		return results{}, fmt.Errorf("%s lacks the measurements that -json saves", path)
	}
	return res, nil
}

func (r rowResult) incomplete() bool {
	return len(r.Sides) == 0 || slices.ContainsFunc(r.Sides, func(s side) bool {
		switch r.Suite {
		case millionSuite:
			return len(s.Lives) == 0
		case slowSuite:
			return len(s.Spells) == 0
		}
		return len(s.Turns) == 0
	})
}
