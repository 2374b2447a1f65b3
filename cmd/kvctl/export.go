package main

import (
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/kvfile"
	"github.com/tpckv/tpckv/kv"
)

func exportCommand() *cli.Command {
	return &cli.Command{
		Name:      "export",
		Usage:     "write keys, values and expiry as JSON Lines, as they were at one moment",
		ArgsUsage: "[PREFIX]",
		Description: `The output is exact for any bytes, and kvctl import reads it. If the export fails,
it ends in a broken line that import refuses; with --output, no file appears.

Examples:
  kvctl export --output all.jsonl
  kvctl export users/ | gzip > users.jsonl.gz`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "output", Usage: "write to `FILE`, which is replaced only once all is on disk"},
		},
		Action: withSession(export),
	}
}

func export(s *session) error {
	switch path := s.flags.String("output"); {
	case s.flags.IsSet("output") && path == "":
		return cmdline.Usagef("--output is empty")
	case path == "" || path == "-":
		return s.exportTo(s.flags.App.Writer)
	default:
		return cmdline.ReplaceFile(path, s.exportTo)
	}
}

func (s *session) exportTo(out io.Writer) error {
	if !cmdline.IsTerminal(out) {
		bar := s.newProgress(-1)
		defer bar.clear()
		out = io.MultiWriter(out, bar)
	}
	lines, keys := kvfile.NewWriter(out), 0
	for value, err := range s.client.Scan(s.flags.Context, kv.Range{Prefix: s.arg(0)}) {
		if err == nil {
			err = lines.Write(value.Entry, value)
		}
		if err != nil {
			lines.Abandon()
			return fmt.Errorf("the export is incomplete, and stopped after %s: %w", count(keys, "key"), err)
		}
		keys++
	}
	if err := lines.Finish(); err != nil {
		return fmt.Errorf("the export is incomplete: %w", err)
	}
	if keys == 0 {
		s.note("there are no keys to export")
	}
	return nil
}
