package main

import (
	"bytes"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

func getCommand() *cli.Command {
	return &cli.Command{
		Name:      "get",
		Usage:     "print a key's value",
		ArgsUsage: "KEY",
		Description: `A pipe or a file gets the exact bytes. A terminal gets a newline too, and control
characters escaped. A large value is streamed, all from one version.

Examples:
  kvctl get greeting
  kvctl get logo > logo.png
  kvctl get logo --offset 1KiB --length 16 | xxd`,
		Flags: []cli.Flag{
			cmdline.SizeFlag("offset", "skip the first `SIZE` bytes", 0),
			cmdline.SizeFlag("length", "print at most `SIZE` bytes", 0),
		},
		Action: withSession(get),
	}
}

func get(s *session) error {
	key := s.arg(0)
	opts := client.ReadOptions{Offset: cmdline.SizeOf(s.flags, "offset"), Length: cmdline.SizeOf(s.flags, "length")}
	wanted := int64(kv.MaxValueSize)
	if s.flags.IsSet("length") {
		wanted = opts.Length
	}
	// The first request can be traced, and brings all of a small value.
	op := kv.Op{Kind: kv.OpGet, Key: key, Offset: opts.Offset, Length: min(wanted, kv.MaxPageValue)}
	if wanted == 0 {
		op = kv.Stat(key) // a Get would take zero for all
	}
	outcome, err := s.transact(op)
	if err != nil {
		return err
	}
	r, first := outcomeRecord(key, outcome), outcome.Results[0]
	if !first.Found {
		return kv.Errorf(kv.NotFound, "key %s not found", kv.Quote(key))
	}
	if n := int64(len(first.Value)); n >= min(wanted, first.Size-opts.Offset) {
		r.describe(first.Version, first.Size, first.Expiry)
		return s.printValue(r, bytes.NewReader(first.Value), n)
	}
	value, err := s.client.Open(s.flags.Context, key, opts)
	if err != nil {
		return err
	}
	defer value.Close()
	r.describe(value.Entry.Version, value.Entry.Size, value.Entry.Expiry)
	return s.printValue(r, value, value.Len())
}

func (s *session) printValue(r record, value io.Reader, size int64) error {
	switch {
	case s.json:
		return s.printJSONWithValue(r, value, size)
	case cmdline.IsTerminal(s.flags.App.Writer):
		return s.printText(value)
	case sizeOnDisk(s.flags.App.Writer) >= 0: // a pipe's reader may be using the terminal
		bar := s.newProgress(size)
		defer bar.clear()
		value = io.TeeReader(value, bar)
	}
	_, err := io.Copy(s.out, value)
	return err
}
