package main

import (
	"bufio"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/secure"
	"github.com/tpckv/tpckv/kv"
)

// A session is one run of a command that talks to a cluster.
type session struct {
	flags     *cli.Context
	options   client.Options
	client    *client.Client
	json      bool
	requestID string

	// out keeps the first error of any write until it is flushed.
	out *bufio.Writer

	committed bool // a write has taken effect
}

// withSession makes an action of run.
func withSession(run func(*session) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		s, err := openSession(c)
		if err != nil {
			return err
		}
		defer s.client.Close()
		err = run(s)
		if code := kv.CodeOf(err); s.requestID != "" && (code == kv.Unavailable || code == kv.Full) {
			// The master reports a repeat if it can read the id. Here it may not have been able to.
			err = fmt.Errorf("%w\nthis call applied nothing, but an earlier one with the same --request-id may have; repeat it with that id to find out", err)
		}
		switch printErr := s.out.Flush(); {
		case err != nil || printErr == nil:
			return err
		case s.committed:
			// Any other code would tell a script that it is safe to try again.
			return cmdline.Exit(cmdline.ExitUnknown, fmt.Errorf("committed, but the result could not be printed: %w", printErr))
		default:
			return printErr
		}
	}
}

func openSession(c *cli.Context) (*session, error) {
	opts := client.Options{Masters: cmdline.List(c, "masters"), Timeout: c.Duration("timeout")}
	switch {
	case len(opts.Masters) == 0:
		return nil, cmdline.Usagef("--masters, or TPCKV_MASTERS, is empty")
	case opts.Timeout <= 0:
		return nil, cmdline.Usagef("--timeout must be above zero")
	case c.IsSet("request-id") && c.String("request-id") == "":
		return nil, cmdline.Usagef("--request-id is empty")
	}
	s := &session{flags: c, json: c.Bool("json"), requestID: c.String("request-id"), out: bufio.NewWriter(c.App.Writer)}
	var err error
	if opts.Token, err = cmdline.ClientToken(c, rightFor(c)); err != nil {
		return nil, err
	}
	if opts.TLS, err = cmdline.ClientTLS(c); err != nil {
		return nil, err
	}
	s.options = opts
	s.client, err = client.New(opts)
	return s, err
}

// rightFor returns the most that a command may need.
func rightFor(c *cli.Context) secure.Right {
	for _, level := range c.Lineage() {
		if command := level.Command; command != nil && (command.Name == "member" || command.Name == "accept-loss") {
			return secure.Cluster
		}
	}
	return secure.Write
}

func (s *session) arg(i int) string { return s.flags.Args().Get(i) }

// note tells the user something that is not a result.
func (s *session) note(format string, args ...any) {
	fmt.Fprintf(s.flags.App.ErrWriter, "kvctl: "+format+"\n", args...)
}

func requestIDFlag() cli.Flag {
	return &cli.StringFlag{Name: "request-id", Usage: "retry an unknown outcome, and apply nothing if a write with this `ID` committed in the last 10 minutes"}
}

// transact runs ops as one transaction, and reports what every command reports.
func (s *session) transact(ops ...kv.Op) (kv.Outcome, error) {
	txn := kv.Txn{Ops: ops, RequestID: s.requestID, Trace: s.flags.Bool("trace")}
	outcome, err := s.client.Txn(s.flags.Context, txn)
	s.committed = err == nil && !txn.ReadOnly()
	s.report(outcome.Trace, outcome.Repeated, err)
	return outcome, err
}

// report prints the trace, unless it is to be part of a result in JSON.
func (s *session) report(trace []string, repeated bool, err error) {
	switch {
	case !s.json:
		for _, line := range trace {
			fmt.Fprintln(s.out, cmdline.Harmless(line))
		}
		if repeated {
			s.note("request %s was already committed; nothing was applied this time", kv.Quote(s.requestID))
		}
	case err != nil && len(trace) > 0:
		s.printJSON(record{Trace: trace})
	}
}

func (s *session) sizeArg(i int, name string) (int64, error) {
	var size cmdline.Size
	if err := size.Set(s.arg(i)); err != nil {
		return 0, cmdline.Usagef("%s is %s: %v", name, kv.Quote(s.arg(i)), err)
	}
	return int64(size), nil
}
