// Package programs builds tpckv's programs for a test, and runs them and
// others in processes that do not outlive it.
package programs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// LongWait bounds every wait. Only a test that is failing waits this long.
const LongWait = time.Minute

var (
	binaries string // the directory of the built programs

	// ChildAttributes makes a process die with the test, where a system can.
	ChildAttributes *syscall.SysProcAttr

	// awaitStop waits until every thread of a child has stopped, where a system can.
	awaitStop = func(int) error { return nil }
)

// Main runs a package's tests, and then removes the programs built for them.
func Main(m *testing.M) {
	var err error
	if binaries, err = os.MkdirTemp("", "tpckv-programs"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binaries)
	m.Run()
}

// Must ends the test at an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// SkipIfShort leaves out a test whose code paths other tests run too.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("left out of a short run")
	}
}

// Await returns once done does.
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(min(2*time.Millisecond+time.Since(began)/8, 50*time.Millisecond)) {
		if time.Since(began) > LongWait {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

// Racing reports whether the tests have the race detector.
var Racing = sync.OnceValue(func() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
})

// quickKvctl has no race detector, with which each of its thousands of short runs
// would take five times as long to start. Its own package's tests have one.
const quickKvctl = "quick/kvctl"

// Build builds the programs once, with the race detector if the tests have it.
var Build = sync.OnceValue(func() error {
	top, err := topDirectory()
	if err != nil {
		return err
	}
	err = goBuild(top, "-o", binaries, fmt.Sprint("-race=", Racing()), "./cmd/...")
	if err == nil && Racing() {
		err = goBuild(top, "-o", filepath.Join(binaries, quickKvctl), "./cmd/kvctl")
	}
	return errors.Join(err, DependOnSources(top))
})

func topDirectory() (string, error) {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env: %w", err)
	}
	return filepath.Dir(string(goMod)), nil
}

func goBuild(top string, args ...string) error {
	args = append([]string{"build", "-C", top, "-buildvcs=false", "-ldflags=-s -w"}, args...) // stack traces need no symbols
	if out, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	return nil
}

// DependOnSources looks at every Go file, so that go test does not reuse a
// cached result once the programs have changed.
func DependOnSources(top string) error {
	return filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.Name() == ".git":
			return fs.SkipDir
		case strings.HasSuffix(path, ".go"):
			_, err = os.Stat(path)
		}
		return err
	})
}

// Command prepares one of the programs, or the one at an absolute path. No
// TPCKV_ variable reaches it.
func Command(ctx context.Context, t testing.TB, program string, args ...string) *exec.Cmd {
	t.Helper()
	if !filepath.IsAbs(program) {
		Must(t, Build())
		if Racing() && program == "kvctl" && !slices.Contains(args, "mount") && !slices.Contains(args, "dev") {
			program = quickKvctl
		}
		program = filepath.Join(binaries, program)
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TPCKV_") })
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0")
	cmd.SysProcAttr = ChildAttributes
	return cmd
}

// Run runs one of the programs to its end.
func Run(t testing.TB, program string, args ...string) Result {
	t.Helper()
	Must(t, Build()) // before the time starts to run
	ctx, cancel := context.WithTimeout(t.Context(), LongWait)
	defer cancel()
	return ResultOf(t, Command(ctx, t, program, args...))
}
