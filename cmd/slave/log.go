package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/slave"
	"github.com/tpckv/tpckv/storage"
)

func logCommand() *cli.Command {
	return &cli.Command{
		Name:  "log",
		Usage: "print the records in the log files",
		Description: `Each write that the slave voted on gets a line, and each transaction's COMMIT or
ABORT follows where it was logged. Checkpoints free the log's older files. It
changes nothing, and works beside a running slave.

Example:
  slave log --data data/s1 --verbose`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "verbose", Usage: "also print ids, values, offsets and the other kinds of record"},
		},
		Action: withDir(printLog),
	}
}

func printLog(c *cli.Context, dir string) error {
	err := slave.PrintLog(c.App.Writer, dir, slave.LogOptions{Verbose: c.Bool("verbose")})
	if errors.Is(err, storage.ErrDamaged) {
		return cmdline.Exit(cmdline.ExitNo, datadir.Advise(dir, err))
	}
	return err
}
