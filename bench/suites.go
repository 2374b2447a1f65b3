package main

import (
	"cmp"
	"context"
	"slices"
	"time"
)

const (
	tableSuite   = "table" // the one that the chart shows
	millionSuite = "million"
	slowSuite    = "slow"
)

// A suite is rows that are measured and reported in the same way.
type suite struct {
	name     string
	rounds   int
	duration time.Duration
	measure  func(*lab, context.Context, row) ([]side, error)
	report   func([]rowResult) []table
	rows     []row
}

// A row is one workload on clusters of its own. What it leaves zero, choose fills in.
type row struct {
	name      string
	workload  workload
	clients   int
	keys      int
	valueSize int
	systems   []system
	targets   targets
	rounds    int
	duration  time.Duration

	slaves      int
	masterFlags []string
	slowness    slowness // of one replica, in the suite slow

	// overloads says that requests may fail, and that package client gets a
	// connection for each 512 clients, so that they all reach the leader.
	overloads bool
}

// suites returns them all. The large ones begin with so many keys.
func suites(keys int) []suite {
	return []suite{
		{tableSuite, 5, 2 * time.Second, (*lab).compare, reportTable, tableRows()},
		{"more", 3, time.Second, (*lab).compare, reportMore, moreRows()},
		{millionSuite, 1, 2 * time.Second, (*lab).compareLives, reportMillion, millionRows(keys)},
		{"scale", 5, 4 * time.Second, (*lab).compare, reportScale, scaleRows(keys)},
		{"overload", 3, 3 * time.Second, (*lab).compare, reportOverload, overloadRows()},
		{slowSuite, 3, 10 * time.Second, (*lab).compareSpells, reportSlow, slowRows()},
	}
}

func tableRows() []row {
	return []row{
		{name: "set, 1 client", workload: setAny, clients: 1, targets: targets{viaRedis: 1.7, viaGo: 1.7}},
		{name: "set, 64 clients", workload: setAny, clients: 64, targets: targets{viaRedis: 3, viaGo: 5}},
		{name: "set, 512 clients", workload: setAny, clients: 512, targets: targets{viaRedis: 3, viaGo: 8}},
		{name: "set of one hot key, 64 clients", workload: setHot, clients: 64, targets: targets{viaRedis: 3, viaGo: 5}},
		{name: "atomic set of 4 keys, 64 clients", workload: setFour, clients: 64, targets: targets{viaRedis: 3, viaGo: 4}},
		{name: "linearizable get, 1 client", workload: getAny, clients: 1, targets: targets{viaRedis: 2, viaGo: 2}},
		{name: "linearizable get, 64 clients", workload: getAny, clients: 64, targets: targets{viaRedis: 3, viaGo: 6}},
	}
}

func moreRows() []row {
	return []row{
		{name: "incr of one hot key, 64 clients", workload: incrHot, clients: 64, keys: 1},
		{name: "compare-and-set transfer, 64 clients", workload: transfers, clients: 64, keys: 1000},
		{name: "set of 1 MiB, 4 clients", workload: setAny, clients: 4, keys: 24, valueSize: 1 << 20},
		{name: "get of 1 MiB, 4 clients", workload: getAny, clients: 4, keys: 24, valueSize: 1 << 20},
		{name: "get that misses the cache, 64 clients", workload: getCold, clients: 64, masterFlags: []string{"--cache-size", "0"}},
		{name: "list of 1,000 keys and values, 4 clients", workload: listBlock, clients: 4},
		{name: "set on five slaves, 64 clients", workload: setAny, clients: 64, slaves: 5},
		{
			name: "set of 4 KiB while cleaning, 64 clients", workload: setAny, clients: 64, valueSize: 4 << 10,
			systems: []system{etcd, viaGo}, duration: 4 * time.Second,
		},
	}
}

func millionRows(keys int) []row {
	return []row{{name: count(float64(keys)) + " keys", workload: setAny, keys: keys, systems: []system{etcd, viaGo}}}
}

func scaleRows(keys int) []row {
	var rows []row
	for _, n := range []int{keys, 10 * keys} {
		name := "set among " + count(float64(n)) + " keys, 512 clients"
		rows = append(rows, row{name: name, workload: setAny, clients: 512, keys: n, systems: []system{viaGo}})
	}
	return rows
}

func overloadRows() []row {
	both := []system{viaRedis, viaGo}
	return []row{
		{name: "set, 512 clients", workload: setAny, clients: 512, overloads: true, systems: both},
		{name: "set, 5,120 clients", workload: setAny, clients: 5120, overloads: true, systems: both},
		// go-redis would need more connections than a master takes.
		{name: "set, 51,200 clients", workload: setAny, clients: 51_200, overloads: true, systems: []system{viaGo}},
	}
}

// slowRows turn the leader's cache off, so that a slave answers each read.
func slowRows() []row {
	both, noCache := []system{etcd, viaGo}, []string{"--cache-size", "0"}
	return []row{
		{name: "runs 10 ms in every 200", workload: setAny, clients: 64, systems: both, masterFlags: noCache, slowness: throttled},
		{name: "syncs take 100 ms", workload: setAny, clients: 64, systems: both, masterFlags: noCache, slowness: slowSyncs},
	}
}

// choose returns the suites and rows that opts asks for, with their defaults filled in.
func choose(all []suite, opts options) []suite {
	var chosen []suite
	for _, s := range all {
		var rows []row
		for _, r := range s.rows {
			if r = r.complete(s, opts); len(r.systems) > 0 && opts.run.MatchString(s.name+"/"+r.name) {
				rows = append(rows, r)
			}
		}
		if s.rows = rows; len(rows) > 0 {
			chosen = append(chosen, s)
		}
	}
	return chosen
}

func (r row) complete(s suite, opts options) row {
	r.keys = cmp.Or(r.keys, 20_000)
	r.valueSize = cmp.Or(r.valueSize, 256)
	r.rounds = cmp.Or(opts.rounds, s.rounds)
	r.duration = cmp.Or(opts.duration, r.duration, s.duration)
	r.systems = slices.DeleteFunc(slices.Clone(opts.systems), func(sys system) bool {
		return r.systems != nil && !slices.Contains(r.systems, sys)
	})
	return r
}
