package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

func acceptLossCommand() *cli.Command {
	return &cli.Command{
		Name:  "accept-loss",
		Usage: "go on without the last in-sync copy of some partitions",
		Description: `It is for slaves that are gone for good. Each partition that has no other in-sync
copy goes on from an older one, or empty, so acknowledged writes are lost.
Without --yes it only says what is at stake, and which copies it would choose.
A slave whose copy is not chosen sets aside the keys that differ.

Examples:
  kvctl accept-loss
  kvctl accept-loss --yes`,
		Flags:  []cli.Flag{&cli.BoolFlag{Name: "yes", Usage: "do it; this cannot be undone"}},
		Action: withSession(acceptLoss),
	}
}

// A loss is what accept-loss is about, as --json prints it.
type loss struct {
	Partitions []int    `json:"partitions"` // with no in-sync copy that is up
	Slaves     []string `json:"slaves"`     // that were in sync there
	Accepted   int      `json:"accepted"`   // partitions

	Choices []kv.LossChoice `json:"choices"` // empty if the master cannot tell
}

func lossOf(st kv.Status) loss {
	l := loss{Partitions: []int{}, Slaves: []string{}, Choices: []kv.LossChoice{}}
	for p, partition := range st.Partitions {
		if partition.Copies == 0 && st.WaitingFor == 0 {
			l.Partitions, l.Slaves = append(l.Partitions, p), append(l.Slaves, partition.InSync...)
		}
	}
	slices.Sort(l.Slaves)
	l.Slaves = slices.Compact(l.Slaves)
	return l
}

func acceptLoss(s *session) error {
	st, err := s.client.Status(s.flags.Context)
	if err != nil {
		return err
	}
	l := lossOf(st)
	choices, planErr := s.client.PlanLoss(s.flags.Context)
	l.Choices = append(l.Choices, choices...)
	if !s.json {
		s.describeLoss(st, l)
		s.describeChoices(choices, planErr)
	}
	switch {
	case s.flags.Bool("yes"):
		if l.Accepted, err = s.client.AcceptLoss(s.flags.Context); err != nil {
			return err
		}
		if s.committed = l.Accepted > 0; s.committed && !s.json {
			fmt.Fprintf(s.out, "accepted the loss in %s\n", count(l.Accepted, "partition"))
		}
	case len(l.Partitions) > 0 || len(choices) > 0:
		err = cmdline.Exit(cmdline.ExitUsage, errors.New("nothing was changed; bring a missing slave back, or give --yes to lose that data for good\n"+
			"if a slave's store is damaged, 'slave salvage' can first save all that can be read of it"))
	}
	if s.json {
		s.printJSON(l)
	}
	return err
}

func (s *session) describeLoss(st kv.Status, l loss) {
	if len(l.Partitions) == 0 && len(l.Choices) == 0 {
		s.printRow("no partition has lost its last in-sync copy")
	} else if len(l.Partitions) > 0 {
		s.printRow(fmt.Sprintf("%d of %d partitions have no in-sync copy that is up: %s",
			len(l.Partitions), len(st.Partitions), numbers(l.Partitions)))
		s.printRow("their keys would go back to an older copy, or vanish")
	}
	for _, slave := range st.Slaves {
		if slices.Contains(l.Slaves, slave.Name) && !slave.Up {
			s.printRow(because("they wait for slave "+slave.Name, slave.Problem))
		}
	}
}

func (s *session) describeChoices(choices []kv.LossChoice, err error) {
	switch {
	case errors.Is(err, kv.ErrInvalid):
		s.printRow("the master is too old to say which copies it would choose; upgrade it first if you can")
	case err != nil:
		s.printRow("no copy can be chosen now: " + err.Error())
	}
	for _, choice := range choices {
		s.printRow("partitions " + numbers(choice.Partitions))
		s.printRow(fmt.Sprintf("  go on from slave %s: %s", choice.Chosen.Slave, choice.Chosen.State))
		for _, other := range choice.Others {
			s.printRow(fmt.Sprintf("  slave %s sets aside what differs: %s", other.Slave, other.State))
		}
	}
}

func numbers(n []int) string { return strings.Trim(fmt.Sprint(n), "[]") }
