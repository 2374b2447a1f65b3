package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:  "status",
		Usage: "show the masters, slaves, space, copies, transactions in doubt and the feature level",
		Description: `It exits with 0 whenever a leader answers. To test for health, use wait.

Examples:
  kvctl status
  kvctl status --json | jq -r .leader`,
		Action: withSession(status),
	}
}

func status(s *session) error {
	st, err := s.client.Status(s.flags.Context)
	if err != nil {
		return err
	}
	if st.Level == 0 {
		st.Level, st.LevelBlockers = 1, []kv.LevelBlocker{masterWithoutLevels}
	}
	if warning := tpc.LargeVersionsWarning(st.Epoch); warning != "" {
		s.note("%s", warning)
	}
	if s.json {
		// A list with nothing in it is [] and not null, so that scripts can loop over it.
		st.Slaves = append([]kv.SlaveStatus{}, st.Slaves...)
		st.Partitions = append([]kv.PartitionStatus{}, st.Partitions...)
		st.LevelBlockers = append([]kv.LevelBlocker{}, st.LevelBlockers...)
		s.printJSON(st)
		return nil
	}
	printTable(s.out, append([][]string{
		{"cluster", st.Cluster},
		{"state", clusterState(st)},
		{"epoch", fmt.Sprint(st.Epoch)},
		{"version", fmt.Sprint(st.Version)},
		{"copies", copies(st)},
		{"copying", copying(st)},
		{"in doubt", fmt.Sprint(st.InDoubt)},
	}, levelRows(st)...))
	fmt.Fprintln(s.out)
	printTable(s.out, masterRows(st.Masters))
	if len(st.Slaves) > 0 {
		fmt.Fprintln(s.out)
		printTable(s.out, slaveRows(st.Slaves))
	}
	if l := lossOf(st); len(l.Partitions) > 0 {
		fmt.Fprintf(s.out, "\nNo copy is up of %s. Start the slaves that are down. If a store is too damaged to open,\n"+
			"'slave salvage' saves what it can for 'kvctl restore'. 'kvctl accept-loss' goes on without that data.\n", count(len(l.Partitions), "partition"))
		if slices.ContainsFunc(l.Slaves, func(name string) bool { return strings.HasSuffix(name, " (replaced)") }) {
			fmt.Fprintln(s.out, "If a slave was replaced by mistake, as when its volume was not mounted, stop it and start it on its real data.")
		}
	}
	return nil
}

// masterWithoutLevels stands for a master that has left the level out of the
// status. That is the leader, or a master that passed the leader's answer on.
var masterWithoutLevels = kv.LevelBlocker{Role: "master", Reason: "the leader, or the master that was asked, knows only level 1"}

func levelRows(st kv.Status) [][]string {
	level := fmt.Sprint(st.Level)
	if st.Level < st.NewestLevel {
		level += fmt.Sprintf(" of %d", st.NewestLevel)
	}
	rows := [][]string{{"level", level}}
	for _, blocker := range st.LevelBlockers {
		member := blocker.Role + " " + blocker.Name
		if blocker.Name == "" {
			member = "a " + blocker.Role
		}
		rows = append(rows, []string{"held back by", because(member, blocker.Reason)})
	}
	return rows
}

func clusterState(st kv.Status) string {
	switch {
	case !st.Writable:
		return because("not writable", st.Problem)
	case !st.Healthy:
		return because("writable, but not healthy", st.Problem)
	}
	return "healthy"
}

func because(state, problem string) string {
	if problem == "" {
		return state
	}
	return state + ": " + problem
}

func copies(st kv.Status) string {
	text := fmt.Sprintf("%d wanted, %d needed to write", st.Replicas, st.MinCopies)
	short, fewest := 0, st.Replicas
	for _, partition := range st.Partitions {
		if partition.Copies < st.Replicas {
			short, fewest = short+1, min(fewest, partition.Copies)
		}
	}
	if short > 0 {
		text += fmt.Sprintf("; %d of %d partitions have fewer, down to %d", short, len(st.Partitions), fewest)
	}
	return text
}

// copying says how many copies of partitions are still to be made where they
// belong, and how much the slaves that lack them have received.
func copying(st kv.Status) string {
	wanted, missing := 0, 0
	for _, partition := range st.Partitions {
		for _, name := range partition.Assigned {
			if wanted++; !slices.Contains(partition.InSync, name) {
				missing++
			}
		}
	}
	if missing == 0 {
		return "nothing"
	}
	var copied int64
	for _, slave := range st.Slaves {
		copied += slave.CopiedBytes
	}
	return fmt.Sprintf("%d of %d copies are in place, %d to go; %v copied so far", wanted-missing, wanted, missing, cmdline.Size(copied))
}

func masterRows(masters []kv.MasterStatus) [][]string {
	rows := [][]string{{"MASTER", "STATE"}}
	for _, master := range masters {
		state := "down"
		if master.Leader {
			state = "leader"
		} else if master.Up {
			state = "up"
		}
		rows = append(rows, []string{master.Address, state})
	}
	return rows
}

func slaveRows(slaves []kv.SlaveStatus) [][]string {
	rows := [][]string{{"SLAVE", "IN-SYNC", "KEYS", "USED", "DISK", "FREE", "STATE"}}
	size := func(n int64) string { return cmdline.Size(n).String() }
	for _, slave := range slaves {
		rows = append(rows, []string{
			slave.Name, fmt.Sprintf("%d/%d", slave.InSync, slave.Assigned), fmt.Sprint(slave.Keys),
			size(slave.UsedBytes), size(slave.DiskBytes), size(slave.FreeBytes), because(slaveState(slave), slave.Problem),
		})
	}
	return rows
}

func slaveState(slave kv.SlaveStatus) string {
	switch {
	case !slave.Up:
		return "down"
	case slave.Leaving:
		return "leaving"
	case slave.Slow && slave.InSync < slave.Assigned:
		return "slow, " + cmdline.Size(slave.CopiedBytes).String() + " copied"
	case slave.Slow:
		return "slow"
	case slave.InSync < slave.Assigned:
		return "catching up, " + cmdline.Size(slave.CopiedBytes).String() + " copied"
	}
	return "up"
}

func printTable(out io.Writer, rows [][]string) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = cmdline.Harmless(cell)
		}
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	table.Flush()
}
