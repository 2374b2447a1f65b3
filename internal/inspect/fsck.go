// Package inspect prints what is in a stopped store, and what is wrong with it.
// It changes nothing on the disk.
package inspect

import (
	"bufio"
	"fmt"
	"io"
	"path/filepath"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/storage"
)

// Fsck checks the store in path, and prints each fault and then a summary. It
// returns the faults. The error is for a check that could not be made.
func Fsck(w io.Writer, path string) ([]storage.Fault, error) {
	dir, err := datadir.Lock(path, false)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	report, err := dir.Check()
	if err == nil && len(report.Faults) > 0 {
		err = dir.Probe() // to name the files as their user does
	}
	if err != nil {
		return nil, err
	}
	if dir.IdentityDamage != nil {
		report.Faults = append(report.Faults, storage.Fault{File: filepath.Join(path, layout.Identity), Reason: "the identity fails its checksum"})
	}

	out := bufio.NewWriter(w)
	for _, f := range report.Faults {
		text := (&storage.DamageError{File: f.File, Offset: f.Offset, Reason: f.Reason}).Error()
		if f.OneFile {
			text += " (" + dir.Describe(f.Name) + ")"
		}
		fmt.Fprintln(out, cmdline.Harmless(text))
	}
	for _, f := range report.Interrupted {
		fmt.Fprintf(out, "%s, offset %d: %s, which the next start mends\n", cmdline.Harmless(f.File), f.Offset, f.Reason)
	}
	if report.TornBytes > 0 {
		fmt.Fprintf(out, "a crash left %s after the log's end, which the next start cuts off\n", count(report.TornBytes, "byte", "bytes"))
	}
	fmt.Fprintln(out, cmdline.Harmless(path), verdict(report))
	return report.Faults, out.Flush()
}

func verdict(r storage.Report) string {
	if len(r.Faults) > 0 {
		return "has " + count(len(r.Faults), "fault", "faults")
	}
	return fmt.Sprintf("is clean: %s, %s, %s, %s", count(r.Files, "file", "files"), count(r.Cells, "cell", "cells"),
		count(r.LogRecords, "log record", "log records"), count(r.Prepared, "prepared batch", "prepared batches"))
}

func count[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
