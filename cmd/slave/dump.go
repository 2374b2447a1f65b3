package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/inspect"
	"github.com/tpckv/tpckv/storage"
)

func dumpCommand() *cli.Command {
	return &cli.Command{
		Name:      "dump",
		Usage:     "print the superblock, checkpoints, segment use and a file's blocks",
		ArgsUsage: "[NAME...]",
		Description: `A map shows how live each segment is. Each NAME, which in a slave's store is a
key, adds that file's blocks. It changes nothing. The slave must be stopped.

Example:
  slave dump --data data/s1 greeting`,
		Flags:  []cli.Flag{&cli.BoolFlag{Name: "verbose", Usage: "also print a line for each segment"}},
		Action: withDir(dump),
	}
}

func dump(c *cli.Context, dir string) error {
	err := inspect.Dump(c.App.Writer, dir, inspect.DumpOptions{Keys: c.Args().Slice(), Verbose: c.Bool("verbose")})
	switch {
	case errors.Is(err, storage.ErrDamaged):
		return cmdline.Exit(cmdline.ExitNo, datadir.Advise(dir, err))
	case errors.Is(err, storage.ErrNotFound):
		return cmdline.Exit(cmdline.ExitNo, err)
	}
	return err
}
