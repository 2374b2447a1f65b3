package main

import (
	"bufio"
	"context"
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

func run(ctx context.Context, stderr io.Writer, args ...string) int {
	app := newApp()
	app.Writer, app.ErrWriter = io.Discard, stderr
	return cmdline.Run(ctx, app, append(args, "--listen", "127.0.0.1:0"))
}

// statusOfRun runs a master for just as long as it takes to ask for its status.
func statusOfRun(t *testing.T, args ...string) kv.Status {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	log, stderr := io.Pipe()
	exit := make(chan int, 1)
	go func() { exit <- run(ctx, stderr, args...); stderr.Close() }()
	line, _ := bufio.NewReader(log).ReadString('\n')
	go func() { _, _ = io.Copy(io.Discard, log) }()

	address := regexp.MustCompile(`127\.0\.0\.1:[1-9]\d*`).FindString(line)
	if address == "" {
		t.Fatalf("the log begins %q", line)
	}
	c, err := client.New(client.Options{Masters: []string{address}})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	status, err := c.Status(ctx)
	stop()
	if code := <-exit; err != nil || code != cmdline.ExitOK {
		t.Fatalf("status gave %v, and the master exited with %d", err, code)
	}
	return status
}

func TestFlagsThatAreLeftOutTakeTheStoredValues(t *testing.T) {
	dir := t.TempDir()
	statusOfRun(t, "--data", dir, "--replicas", "5", "--min-copies", "4", "--slaves", "6")
	if s := statusOfRun(t, "--data", dir); s.Replicas != 5 || s.MinCopies != 4 || s.WaitingFor != 6 {
		t.Errorf("got %+v", s)
	}
	wantUsageError(t, "already has a catalog", "rebuild", "--data", dir)
	t.Setenv("TPCKV_REPLICAS", "3")
	wantUsageError(t, "--replicas is 3, but this cluster was made with --replicas 5", "--data", dir)
}

func TestBadFlags(t *testing.T) {
	wantUsageError(t, "--data is missing")
	wantUsageError(t, "--replicas is 0", "--data", t.TempDir(), "--replicas", "0")
	wantUsageError(t, "--min-copies is 4", "--data", t.TempDir(), "--min-copies", "4")
	wantUsageError(t, "--max-clients is -1", "--data", t.TempDir(), "--max-clients=-1")
	wantUsageError(t, "--silence is 100ms", "--data", t.TempDir(), "--silence", "100ms")
	wantUsageError(t, "--slow-after is -1s", "--data", t.TempDir(), "--slow-after", "-1s")
	wantUsageError(t, "--election-timeout is 0s, but must be from 100ms to 1m0s", "--data", t.TempDir(), "--election-timeout", "0s")
	wantUsageError(t, "--election-timeout is -1s", "--data", t.TempDir(), "--election-timeout=-1s")
	wantUsageError(t, "election-timeout", "--data", t.TempDir(), "--election-timeout", "600")
	wantUsageError(t, "--replace-after is 0s", "--data", t.TempDir(), "--replace-after", "0s")
	wantUsageError(t, `--redis is "6379"`, "--data", t.TempDir(), "--redis", "6379")
	wantUsageError(t, "--redis-timeout is 0s", "--data", t.TempDir(), "--redis-timeout", "0s")
	wantUsageError(t, "--copy-rate is 0", "--data", t.TempDir(), "--copy-rate", "0")
	wantUsageError(t, "--peers must list this master", "--data", t.TempDir(), "--peers", "127.0.0.1:1,127.0.0.1:2")
	wantUsageError(t, "--data is missing", "rebuild")
	t.Setenv("TPCKV_ELECTION_TIMEOUT", "10m")
	wantUsageError(t, "--election-timeout is 10m0s", "--data", t.TempDir())
}

func wantUsageError(t *testing.T, says string, args ...string) {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	stop() // so that a master that does start ends
	var stderr strings.Builder
	if code := run(ctx, &stderr, args...); code != cmdline.ExitUsage || !strings.Contains(stderr.String(), says) {
		t.Errorf("%q exited with %d and said %q", args, code, stderr.String())
	}
}
