package main

import (
	"os"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/shell"
)

func shellCommand() *cli.Command {
	return &cli.Command{
		Name:  "shell",
		Usage: "work the journal file system by hand",
		Description: `It reads commands from a terminal or a pipe. It makes a store if DIR has none,
and only reads one that belongs to a cluster. A failed command prints a line that
begins "error:" and the shell goes on; read from a pipe, it then exits with 1.

` + shell.Help() + `
Example:
  printf 'NEW_ACTION\nWRITE_NEW_VALUE a 1\nCOMMIT\nREAD_CURRENT_VALUE a\n' | slave shell --data store`,
		Action: withDir(runShell),
	}
}

func runShell(c *cli.Context, dir string) error {
	capacity, err := capacityOf(c)
	if err != nil {
		return err
	}
	cfg := shell.Config{
		Dir: dir, Capacity: capacity,
		In: os.Stdin, Out: c.App.Writer, Remarks: c.App.ErrWriter,
		Interactive: term.IsTerminal(int(os.Stdin.Fd())), Escape: term.IsTerminal(int(os.Stdout.Fd())),
	}
	failures, err := shell.Run(c.Context, cfg)
	if err == nil && failures > 0 && !cfg.Interactive {
		return cmdline.Exit(cmdline.ExitNo, nil)
	}
	return datadir.Advise(dir, err)
}
