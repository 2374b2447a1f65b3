package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

func backupCommand() *cli.Command {
	return &cli.Command{
		Name:      "backup",
		Usage:     "copy all keys and file systems as they were at one moment, while writes go on",
		ArgsUsage: "FILE",
		Description: `FILE is replaced only once all is on disk, and only its owner can read it.
With - the backup goes to standard output. A token that may only read suffices.

A value with no intact copy fails the backup. With --skip-damaged such keys are
left out and listed, the backup is made, and the exit code is 1.

Examples:
  kvctl backup monday.tpckv
  kvctl backup - | gzip > monday.tpckv.gz
  kvctl backup --skip-damaged rest.tpckv`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "skip-damaged", Usage: "go on past values that have no intact copy, list them, and exit with 1"},
		},
		Action: withSession(takeBackup),
	}
}

func takeBackup(s *session) error {
	path := s.arg(0)
	if path == "" {
		return cmdline.Usagef("FILE is empty")
	}
	if s.flags.Bool("skip-damaged") {
		return s.backUpIntact(path)
	}
	summary, err := s.backUp(path, nil)
	switch {
	case err != nil:
		return err
	case path == "-":
		s.note("backed up %s", summary.Describe())
	case s.json:
		s.printJSON(summary)
	default:
		s.printRow("backed up " + summary.Describe())
	}
	return nil
}

func (s *session) backUpIntact(path string) error {
	report := backup.NewReport(s.flags.App.Writer, s.json)
	if path == "-" {
		report = backup.NewReport(s.flags.App.ErrWriter, false)
	}
	summary, err := s.backUp(path, report.Add)
	if err != nil {
		report.Abandon()
		if cmdline.ExitCode(err) == cmdline.ExitNo {
			return cmdline.Exit(cmdline.ExitFailed, err) // since 1 tells a script that there is a backup
		}
		return err
	}
	if err := report.End(summary, "backed up "+summary.Describe()); err != nil || report.Missing == 0 {
		return err
	}
	return cmdline.Exit(cmdline.ExitNo, fmt.Errorf("the backup can be restored, but lacks %s. If a slave is down, start it and back up again; "+
		"otherwise set or delete what is listed", count(report.Missing, "key")))
}

// backUp fails at damage, unless it can tell skipped.
func (s *session) backUp(path string, skipped func(backup.Problem) error) (summary backup.Summary, _ error) {
	err := backup.WriteTo(path, s.flags.App.Writer, func(out io.Writer) (err error) {
		bar := s.newProgress(-1)
		defer bar.clear()
		summary, err = backup.Take(s.flags.Context, s.client, out, backup.TakeOptions{Progress: bar.set, Skipped: skipped})
		switch {
		case errors.Is(err, kv.ErrGone):
			return cmdline.Exit(cmdline.ExitFailed, fmt.Errorf("no backup was made, since the cluster could not keep its moment; try again: %w", err))
		case errors.Is(err, kv.ErrDamaged) && skipped == nil:
			return fmt.Errorf("no backup was made: %w\nto back up all that is intact, add --skip-damaged", err)
		case errors.Is(err, kv.ErrDamaged):
			return fmt.Errorf("no backup was made: %w\nthe slaves are too old to list that key: delete it, or upgrade them", err)
		case err != nil:
			return fmt.Errorf("no backup was made: %w", err)
		}
		return nil
	})
	return summary, err
}
