package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/spool"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
)

func restoreCommand() *cli.Command {
	return &cli.Command{
		Name:      "restore",
		Usage:     "check a backup, and write it to an empty cluster of any size",
		ArgsUsage: "FILE",
		Description: `Nothing is written unless all of FILE is intact. With - it is standard input.
Keys keep their moment of expiry, so those whose moment has passed are gone.
Every key gets a new version, 1,000 epochs or more above the backup's.

Fencing tokens need --above if this backup was restored before, or if the old
cluster may have had over 1,000 elections or restarts since it was taken.

Until the restore is whole, the cluster has the key ` + backup.Marker + `.
If it is interrupted, run it again.

Examples:
  kvctl restore --check monday.tpckv
  kvctl restore monday.tpckv
  gunzip < monday.tpckv.gz | kvctl restore -`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "check", Usage: "only check the backup, which needs no cluster; exit with 1 if it is damaged"},
			&cli.StringFlag{Name: "above", Usage: "also keep all new versions above `VERSION`, the last that any cluster with this data gave"},
		},
		Action: withSession(restore),
	}
}

func restore(s *session) error {
	above, err := strconv.ParseUint(s.flags.String("above"), 10, 64)
	if err != nil && s.flags.IsSet("above") {
		return cmdline.Usagef("--above %s is not a version", kv.Quote(s.flags.String("above")))
	}
	in, err := s.open(s.arg(0))
	if err != nil {
		return err
	}
	defer in.close()
	if s.flags.Bool("check") {
		return s.onlyCheck(in, kv.Version(above))
	}
	if file, ok := in.from.(*os.File); ok && in.size >= 0 {
		return s.restoreFile(file, in.size, kv.Version(above))
	}
	return s.restorePipe(in, kv.Version(above))
}

// restoreFile reads the rest of a file twice: to check it, and to restore it.
func (s *session) restoreFile(file *os.File, size int64, above kv.Version) error {
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	return s.restoreChecked(file, io.NewSectionReader(file, start, size), size, above)
}

// restorePipe keeps what it checks in a temporary file that has no name.
func (s *session) restorePipe(in *input, above kv.Version) error {
	kept, err := spool.Create()
	if err != nil {
		return fmt.Errorf("cannot keep a copy of the input; set TMPDIR: %w", err)
	}
	defer kept.Close()
	return s.restoreChecked(io.TeeReader(in, kept), io.NewSectionReader(kept, 0, math.MaxInt64), -1, above)
}

func (s *session) onlyCheck(in *input, above kv.Version) error {
	b, err := s.checkBackup(in, in.size)
	switch {
	case errors.Is(err, kv.ErrDamaged):
		return cmdline.Exit(cmdline.ExitNo, err)
	case err != nil:
		return err
	case s.json:
		s.printJSON(b)
	default:
		s.printRow("the backup is intact: " + b.Describe())
		source := "cluster " + b.Cluster
		if b.Cluster == "" {
			source = "a store of no known cluster"
		}
		s.printRow(fmt.Sprintf("taken from %s at %s", source, b.Taken.Format(time.RFC3339)))
		s.printRow("checksum " + b.Checksum)
	}
	s.warnOfVersions(b, above)
	return nil
}

// warnOfVersions says what a restore of b will mean for programs that hold versions.
// It comes before the restore, since a raise cannot be undone, and --above cannot
// be added once the cluster has all the data.
func (s *session) warnOfVersions(b backup.Summary, above kv.Version) {
	epoch, err := backup.FirstEpoch(b.Version, above)
	if err != nil {
		return // the restore refuses it, and says why
	}
	if warning := tpc.LargeVersionsWarning(epoch); warning != "" {
		s.note("after this restore, %s", warning)
	}
	if above == 0 {
		s.note("if versions serve as fencing tokens, and this backup was restored before or its cluster may have reached epoch %d, "+
			"restore it with --above and the last version that was given", epoch)
	}
}

func (s *session) checkBackup(in io.Reader, size int64) (backup.Summary, error) {
	return awaitInput(s, func() (backup.Summary, error) {
		bar := s.newProgress(size)
		defer bar.clear()
		summary, err := backup.Check(io.TeeReader(in, bar))
		if errors.Is(err, kv.ErrDamaged) {
			err = fmt.Errorf("%w; use another copy of it, or another backup", err)
		}
		return summary, err
	})
}

// restoreChecked checks in, and then restores the same bytes from again.
func (s *session) restoreChecked(in, again io.Reader, size int64, above kv.Version) error {
	checked, err := s.checkBackup(in, size)
	if err != nil {
		return fmt.Errorf("nothing was restored: %w", err)
	}
	s.warnOfVersions(checked, above)
	bar := s.newProgress(checked.Size)
	r, err := backup.Restore(s.flags.Context, s.client, again, checked, backup.RestoreOptions{Above: above, Progress: bar.set})
	bar.clear()
	switch s.committed = err == nil; {
	case errors.Is(err, kv.ErrUnknown):
		return fmt.Errorf("%w\ndo not use the cluster while it has the key %s: run the same restore again to finish", err, kv.Quote(backup.Marker))
	case err != nil:
		return fmt.Errorf("nothing was restored: %w", err)
	case s.json:
		s.printJSON(r)
		return nil
	}
	if r.Resumed {
		s.note("finished a restore that had been interrupted")
	}
	if r.Expired > 0 {
		s.note("%s expired after the backup was taken, and will not be seen", count(int(r.Expired), "key"))
	}
	s.printRow("restored " + r.Describe())
	s.printRow(fmt.Sprint("all versions are now above ", r.Above))
	return nil
}
