package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/inspect"
)

func fsckCommand() *cli.Command {
	return &cli.Command{
		Name:  "fsck",
		Usage: "check every structure and checksum",
		Description: `It exits with 0 if the store is clean. Otherwise it prints the file and offset of
each fault, says what to do, and exits with 1. It changes nothing. The slave must
be stopped.

Example:
  slave fsck --data data/s1`,
		Action: withDir(fsck),
	}
}

func fsck(c *cli.Context, dir string) error {
	faults, err := inspect.Fsck(c.App.Writer, dir)
	if err != nil || len(faults) == 0 {
		return err
	}
	return cmdline.Exit(cmdline.ExitNo, errors.New(datadir.AfterFaults(dir, faults)))
}
