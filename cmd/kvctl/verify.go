package main

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
)

func verifyCommand() *cli.Command {
	return &cli.Command{
		Name:  "verify",
		Usage: "compare all replicas at one point in time",
		Description: `It reads every value on every slave, however long that takes. It exits with 1 for
damage or a difference, and otherwise with 3 if a replica could not be checked.

Example:
  kvctl verify`,
		Action: withSession(verify),
	}
}

func verify(s *session) error {
	v, err := s.client.Verify(s.flags.Context)
	if err != nil {
		return err
	}
	switch {
	case len(v.Differences) > 0:
		err = cmdline.Exit(cmdline.ExitNo, errors.New("found damage or a difference; damage is repaired where an intact copy exists, so verify again\n"+
			"if a key is still named, start any slave that is down, or else set or delete the key; 'kvctl backup --skip-damaged' saves all the rest"))
	case len(v.Unchecked) > 0:
		err = cmdline.Exit(cmdline.ExitFailed, errors.New("not every replica could be checked"))
	}
	if s.json {
		v.Differences, v.Unchecked = append([]string{}, v.Differences...), append([]string{}, v.Unchecked...)
		s.printJSON(v)
		return err
	}
	for _, difference := range v.Differences {
		s.printRow(difference)
	}
	for _, replica := range v.Unchecked {
		s.printRow("not checked: " + replica)
	}
	if err == nil {
		fmt.Fprintf(s.out, "all replicas agree at version %d: %s, %v\n", v.Version, count(int(v.Keys), "key"), cmdline.Size(v.Bytes))
	}
	return err
}
