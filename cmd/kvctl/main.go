// Kvctl reads and writes a tpckv cluster from the command line.
package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/cmdline"
)

func main() { cmdline.Main(newApp()) }

func newApp() *cli.App {
	return &cli.App{
		Name:  "kvctl",
		Usage: "read and write a tpckv cluster",
		Description: `Flags go anywhere on the line, up to a --. The exit code is 0 for done, 1 for no
(not found, or a condition failed), 2 for bad input, 3 for certainly not done by
this call, and 4 for a write whose outcome is unknown.

Examples:
  kvctl dev &
  kvctl wait
  kvctl set greeting hello
  kvctl get greeting`,
		Flags: append([]cli.Flag{
			&cli.StringFlag{Name: "masters", Value: client.DefaultMaster, Usage: "the masters' `ADDRESSES`, separated by commas"},
			&cli.DurationFlag{Name: "timeout", Value: client.DefaultTimeout, Usage: "how much `TIME` a request, or one part of a large value, may take"},
			&cli.BoolFlag{Name: "json", Usage: "print results as JSON"},
			&cli.BoolFlag{Name: "trace", Usage: "print the messages that a transaction makes the master exchange"},
		}, cmdline.CredentialFlags()...),
		Commands: []*cli.Command{
			putCommand(),
			setCommand(),
			delCommand(),
			getCommand(),
			appendCommand(),
			writeCommand(),
			truncateCommand(),
			listCommand(),
			incrCommand(),
			txnCommand(),
			watchCommand(),
			importCommand(),
			exportCommand(),
			backupCommand(),
			restoreCommand(),
			mountCommand(),
			statusCommand(),
			waitCommand(),
			verifyCommand(),
			benchCommand(),
			memberCommand(),
			acceptLossCommand(),
			certsCommand(),
			devCommand(),
			demoCommand(),
			cmdline.CompletionCommand("kvctl"),
		},
	}
}
