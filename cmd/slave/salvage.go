package main

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/salvage"
)

func salvageCommand() *cli.Command {
	return &cli.Command{
		Name:  "salvage",
		Usage: "write all that can be read of a damaged store as a backup",
		Description: `It lists the keys that it cannot read, and those that may be stale. It exits with
0 if every key came out and is certain, and with 1 if the backup is made but lacks
keys or has doubtful ones. It changes nothing in DIR. The slave must be stopped.

FILE is replaced only once all is on disk, and only its owner can read it.

Example:
  slave salvage --data data/s1 --output rest.tpckv
  kvctl restore rest.tpckv    # into an empty cluster`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "output", EnvVars: cmdline.Env("output"), Usage: "write the backup to `FILE`, outside DIR; - is standard output"},
			&cli.BoolFlag{Name: "json", EnvVars: cmdline.Env("json"), Usage: "print the report as JSON"},
		},
		Action: withDir(runSalvage),
	}
}

func runSalvage(c *cli.Context, dir string) error {
	path, err := salvageOutput(dir, c.String("output"))
	if err != nil {
		return err
	}
	report := backup.NewReport(c.App.Writer, c.Bool("json"))
	if path == "-" {
		report = backup.NewReport(c.App.ErrWriter, false)
	}
	var result salvage.Result
	err = backup.WriteTo(path, c.App.Writer, func(out io.Writer) error {
		source, err := salvage.Open(dir)
		if err != nil {
			return err
		}
		defer source.Close()
		if result, err = source.Write(c.Context, out, report.Add); err != nil {
			return cmdline.Exit(cmdline.ExitFailed, fmt.Errorf("no backup was made: %w", err))
		}
		return nil
	})
	if err != nil {
		report.Abandon()
		return err
	}
	if err := report.End(result, result.Lines()...); err != nil {
		return err
	}
	return salvageVerdict(report, result)
}

// salvageOutput returns the path to write to, which must be no part of the store.
func salvageOutput(dir, output string) (string, error) {
	switch output {
	case "":
		return "", cmdline.Usagef("--output is missing: name the file for the backup, or - for standard output")
	case "-":
		return output, nil
	}
	path, err := filepath.Abs(output)
	if err != nil {
		return "", err
	}
	// The store's parts may be links to another disk.
	parts := []string{dir, filepath.Join(dir, layout.Cells), filepath.Join(dir, layout.Log)}
	if datadir.IsAside(dir) {
		parts = append(parts, filepath.Join(dir, ".."))
	}
	for _, part := range parts {
		if within(path, part) {
			return "", cmdline.Usagef("--output %s is inside the data directory, or part of its store; write it elsewhere, and to another disk if you can", output)
		}
	}
	return path, nil
}

// salvageVerdict returns nil if the backup has every key, and each is certain.
func salvageVerdict(report *backup.Report, result salvage.Result) error {
	var flaws []string
	if report.Missing > 0 {
		flaws = append(flaws, "lacks "+cmdline.Count(report.Missing, "listed key"))
	}
	if report.Uncertain > 0 {
		flaws = append(flaws, "has "+cmdline.Count(report.Uncertain, "listed key")+" to check")
	}
	if !result.NamesAll() {
		flaws = append(flaws, "may lack keys that are not listed")
	}
	if len(flaws) == 0 {
		return nil
	}
	return cmdline.Exit(cmdline.ExitNo, errors.New("the backup is made, but "+strings.Join(flaws, ", and ")+"; 'kvctl restore' loads it into an empty cluster"))
}
