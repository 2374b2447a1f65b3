package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cluster"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/slave"
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:  "demo",
		Usage: "watch a temporary cluster commit, crash and recover",
		Description: `It runs real servers and real commands, checks every result, and ends by itself.
It exits with 1 if a result is wrong.

Example:
  kvctl demo`,
		Action: func(c *cli.Context) error {
			signal.Ignore(syscall.SIGPIPE) // so that a pager that quits leaves no files behind
			return (&demo{ctx: c.Context, out: c.App.Writer}).run()
		},
	}
}

// demoPatience bounds each step of the demo.
const demoPatience = 30 * time.Second

// A demo is a guided run. After its first failure, its steps do nothing.
type demo struct {
	ctx     context.Context
	out     io.Writer
	servers *cluster.Cluster
	checks  int
	err     error
}

func (d *demo) run() error {
	for _, flag := range newApp().Flags { // the user's variables are meant for another cluster
		os.Unsetenv(cmdline.Env(flag.Names()[0])[0])
	}
	d.onCluster(1, d.showMessages)
	d.onCluster(3, func() {
		d.showTransfer()
		d.showSlaveCrash()
		d.showMasterCrash()
		d.showTotalCrash()
	})
	if d.err != nil && d.ctx.Err() != nil {
		return errors.New("the demo was interrupted")
	}
	d.say("\nAll %d results were as they should be. For a cluster of your own, run: kvctl dev", d.checks)
	return d.err
}

func (d *demo) showMessages() {
	d.chapter("1. Two-phase commit, message by message",
		"A master asks one slave, s1, to vote on each write, and then tells it the outcome.")
	d.trace("PUT", "I LOVE", "COMMIT")
	d.trace("PUT", "OPERATING SYSTEMS", "COMMIT")
	d.trace("DEL", "I LOVE", "COMMIT")
	d.say("\nThat key is gone now, so the slave votes against deleting it again.")
	d.trace("DEL", "I LOVE", "ABORT")
	d.trace("PUT", "GOBEARS", "COMMIT")
	d.say("\nEach vote and each ACK left only when its record was on the slave's disk.")
	d.slaveLog("s1", "PUT(I LOVE)\nCOMMIT\nPUT(OPERATING SYSTEMS)\nCOMMIT\nDEL(I LOVE)\nCOMMIT\n"+
		"DEL(I LOVE)\nABORT\nPUT(GOBEARS)\nCOMMIT\n")
	d.kvctl(step{args: []string{"list"}, prints: "GOBEARS\nOPERATING SYSTEMS\n"})
}

func (d *demo) showTransfer() {
	d.chapter("2. Several keys, all or nothing",
		"A new cluster has three slaves, each with a copy of every key. Ada pays Bob 30.")
	d.kvctl(step{args: []string{"txn"}, input: "put accounts/ada 100\nput accounts/bob 100\n"})
	d.kvctl(step{args: []string{"txn"}, input: payment("rent", 30), prints: balances(70, 130)})
	d.say("\nSent twice, the payment fails at its last line, and so moves no money.")
	d.kvctl(step{args: []string{"txn"}, input: payment("rent", 30), exit: cmdline.ExitNo})
	d.kvctl(step{args: []string{"list", "accounts/", "--values"}, prints: balances(70, 130)})
}

func (d *demo) showSlaveCrash() {
	d.chapter("3. A slave crashes", "Two of the three copies are enough for writes to go on.")
	d.crash("s2")
	d.kvctl(step{args: []string{"txn"}, input: payment("books", 20), prints: balances(50, 150)})
	d.restart("s2")
}

func (d *demo) showMasterCrash() {
	d.chapter("4. The master crashes", "The slaves' votes are the record of a commit, so its successor learns all from them.")
	d.crash(cluster.Master)
	d.restart(cluster.Master)
	d.kvctl(step{args: []string{"txn"}, input: payment("lunch", 5), prints: balances(45, 155)})
}

func (d *demo) showTotalCrash() {
	d.chapter("5. Everything crashes at once", "What comes back can only have come from the disks.")
	everything := append([]string{cluster.Master}, d.servers.Slaves()...)
	d.crash(everything...)
	d.restart(everything...)
	d.kvctl(step{
		args:   []string{"list", "--values"},
		prints: balances(45, 155) + "receipts/books\t20\nreceipts/lunch\t5\nreceipts/rent\t30\n",
	})
}

func payment(what string, amount int) string {
	return fmt.Sprintf("incr accounts/ada -%[1]d\nincr accounts/bob %[1]d\nput receipts/%[2]s %[1]d\n", amount, what)
}

func balances(ada, bob int) string {
	return fmt.Sprintf("accounts/ada\t%d\naccounts/bob\t%d\n", ada, bob)
}

// trace runs a write on which s1 should vote as given: COMMIT or ABORT.
func (d *demo) trace(command, key, vote string) {
	s := step{args: []string{"--trace", command, key}}
	s.prints = fmt.Sprintf("SEND s1 VOTE-REQUEST %s(%s)\nRECEIVE s1 VOTE-%[3]s\nSEND s1 GLOBAL-%[3]s\nRECEIVE s1 ACK\n", command, key, vote)
	if vote == "ABORT" {
		s.exit = cmdline.ExitNo
	}
	d.kvctl(s)
}

// A step is a run of kvctl, and what should come of it.
type step struct {
	args   []string
	input  string
	prints string
	exit   int
}

// String gives the step as it would be typed.
func (s step) String() string {
	line := "kvctl"
	for _, arg := range s.args {
		if strings.Contains(arg, " ") {
			arg = `"` + arg + `"`
		}
		line += " " + arg
	}
	if s.input != "" {
		line += " <<END\n> " + strings.ReplaceAll(s.input, "\n", "\n> ") + "END"
	}
	return line
}

func (d *demo) kvctl(s step) {
	if d.err != nil {
		return
	}
	var stdout, stderr strings.Builder
	app := newApp()
	app.Reader, app.Writer, app.ErrWriter = strings.NewReader(s.input), &stdout, &stderr
	globals := []string{"--masters", d.servers.Addr(), "--timeout", demoPatience.String()}
	exit := cmdline.Run(d.ctx, app, append(globals, s.args...))
	d.show(s.String(), stdout.String()+stderr.String())
	if exit != s.exit {
		d.wrong("the exit code is %d, and should be %d", exit, s.exit)
		return
	}
	d.check(stdout.String(), s.prints)
}

func (d *demo) slaveLog(name, want string) {
	var log strings.Builder
	if d.err == nil {
		d.err = slave.PrintLog(&log, d.servers.Dir(name), slave.LogOptions{})
	}
	d.show("slave log --data "+name, log.String())
	d.check(log.String(), want)
}

func (d *demo) check(got, want string) {
	if d.checks++; got != want {
		d.wrong("the output is %q, and should be %q", got, want)
	}
}

func (d *demo) wrong(format string, args ...any) {
	if d.err == nil {
		d.err = cmdline.Exit(cmdline.ExitNo, fmt.Errorf("the demo's last step went wrong: "+format, args...))
	}
}

// onCluster runs some chapters on a temporary cluster with so many slaves.
func (d *demo) onCluster(slaves int, chapters func()) {
	if d.err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(d.ctx, demoPatience)
	defer cancel()
	if d.servers, d.err = cluster.Start(ctx, cluster.Config{Slaves: slaves}); d.err == nil {
		chapters()
		d.err = errors.Join(d.err, d.servers.Close())
	}
}

func (d *demo) crash(servers ...string) {
	d.each(servers, d.servers.Crash)
	d.say("\n  * crashed, with no clean stop: %s", strings.Join(servers, ", "))
}

func (d *demo) restart(servers ...string) {
	began := time.Now()
	if d.each(servers, d.servers.Restart); d.err == nil {
		ctx, cancel := context.WithTimeout(d.ctx, demoPatience)
		defer cancel()
		d.err = d.servers.AwaitHealthy(ctx)
	}
	d.say("\n  * restarted; after %v all three copies are in sync, and nothing is in doubt", time.Since(began).Round(time.Millisecond))
}

func (d *demo) each(servers []string, do func(server string) error) {
	for _, server := range servers {
		if d.err == nil {
			d.err = do(server)
		}
	}
}

func (d *demo) chapter(title, introduction string) {
	if cmdline.IsTerminal(d.out) {
		title = "\x1b[1m" + title + "\x1b[0m"
	}
	d.say("\n%s\n\n%s", title, introduction)
}

func (d *demo) show(command, output string) {
	text := strings.TrimSuffix("$ "+command+"\n"+output, "\n")
	d.say("\n  %s", strings.ReplaceAll(text, "\n", "\n  "))
}

func (d *demo) say(format string, args ...any) {
	if d.err == nil {
		_, d.err = fmt.Fprintf(d.out, format+"\n", args...)
	}
}
