// Command bench measures tpckv beside etcd, on one Linux machine, and prints
// the results as Markdown. docs/benchmarks.md has the method.
//
//	go run -C bench .
//	go run -C bench . -run 'table/set, 64' -systems client -profile /tmp/profiles
//	go run -C bench . -from results.json -chart ../docs/benchmark.svg
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

// options are the flags. A zero rounds or duration leaves the choice to the suite.
type options struct {
	run             *regexp.Regexp
	systems         []system
	rounds          int
	duration        time.Duration
	keys            int
	etcdConnections int
	profiles        string
	list            bool
	json            string
	from            string
	chart           string
}

func main() {
	log.SetFlags(0)
	if len(os.Args) > 1 && os.Args[1] == memberCommand {
		log.Fatal(runMember(os.Args[2:]))
	}
	if len(os.Args) > 2 && os.Args[1] == gateCommand {
		log.Fatal(runGated(os.Args[2:]))
	}
	opts, err := parseOptions(os.Args[1:])
	if err != nil {
		log.Print("bench: ", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // which would end the program before it has cleaned up
	if err := run(ctx, opts); err != nil {
		log.Fatal("bench: ", err)
	}
}

func parseOptions(args []string) (options, error) {
	opts := options{run: regexp.MustCompile("^table/"), systems: systems}
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.Func("run", "measure the rows whose suite/name matches `regexp` (default ^table/)", func(s string) (err error) {
		opts.run, err = regexp.Compile(s)
		return err
	})
	flags.Func("systems", "a `list` of those to measure (default etcd,go-redis,client)", func(s string) (err error) {
		opts.systems, err = parseSystems(s)
		return err
	})
	flags.IntVar(&opts.rounds, "rounds", 0, "turns of each system in each row (default: the suite's)")
	flags.DurationVar(&opts.duration, "duration", 0, "the length of a turn (default: the suite's)")
	flags.IntVar(&opts.keys, "keys", 1_000_000, "keys in the suite million; scale has as many, and ten times as many")
	flags.IntVar(&opts.etcdConnections, "etcd-connections", 0, "connections to etcd (default: what does best in a trial)")
	flags.StringVar(&opts.profiles, "profile", "", "write CPU profiles of an extra turn to `directory`")
	flags.BoolVar(&opts.list, "list", false, "print the names of all rows")
	flags.StringVar(&opts.json, "json", "", "save the results in `file`")
	flags.StringVar(&opts.from, "from", "", "measure nothing, and take the results from `file`")
	flags.StringVar(&opts.chart, "chart", "", "draw the suite table in `file`, as SVG")
	_ = flags.Parse(args) // exits on an error

	switch {
	case flags.NArg() > 0:
		return opts, fmt.Errorf("unexpected argument %q: choose rows with -run", flags.Arg(0))
	case opts.rounds < 0 || opts.duration < 0 || opts.etcdConnections < 0:
		return opts, errors.New("-rounds, -duration and -etcd-connections cannot be negative")
	case opts.keys < blockKeys || opts.keys > 100_000_000:
		return opts, errors.New("-keys must be from 1000 to 100000000")
	}
	return opts, nil
}

func parseSystems(list string) ([]system, error) {
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.Contains(systems, system(name)) {
			return nil, fmt.Errorf("%q is none of %v", name, systems)
		}
	}
	unwanted := func(s system) bool { return !slices.Contains(names, string(s)) }
	return slices.DeleteFunc(slices.Clone(systems), unwanted), nil
}

func run(ctx context.Context, opts options) error {
	if opts.list {
		for _, s := range suites(opts.keys) {
			for _, r := range s.rows {
				fmt.Println(s.name + "/" + r.name)
			}
		}
		return nil
	}
	res, err := obtain(ctx, opts)
	if len(res.Rows) > 0 {
		fmt.Print(report(res)) // after a failure, the rows that were finished
	}
	if err != nil || opts.chart == "" {
		return err
	}
	svg, err := chart(res)
	if err != nil {
		return err
	}
	return os.WriteFile(opts.chart, []byte(svg), 0o644)
}

func obtain(ctx context.Context, opts options) (results, error) {
	if opts.from != "" {
		return readResults(opts.from)
	}
	chosen := choose(suites(opts.keys), opts)
	if len(chosen) == 0 {
		return results{}, fmt.Errorf("no row for %v matches %q: see -list", opts.systems, opts.run)
	}
	l, err := newLab(ctx, opts)
	if err != nil {
		return results{}, err
	}
	defer l.close()
	return l.measure(ctx, chosen)
}
