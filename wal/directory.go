package wal

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tpckv/tpckv/disk"
)

const (
	controlName = "control"
	spareName   = "next.tmp" // a file in the making, which never holds a record
)

// directory is where a log lives. Files with other names in it are left alone.
type directory struct {
	fs   disk.FS
	path string
	salt uint64
}

func fileName(base Position) string { return fmt.Sprintf("%016x.log", uint64(base)) }

func parityName(base Position) string { return fmt.Sprintf("%016x.parity", uint64(base)) }

func (d directory) join(name string) string { return filepath.Join(d.path, name) }

func (d directory) file(base Position) string { return d.join(fileName(base)) }

// offsetIn returns where at is in the file that starts at base.
func offsetIn(base, at Position) int64 { return labelSize + int64(at-base) }

// baseOf returns the position that a file is named for, if it is named for any.
func baseOf(name string) Position {
	digits, _, _ := strings.Cut(name, ".")
	n, _ := strconv.ParseUint(digits, 16, 63) // the caller compares the whole name
	return Position(n)
}

// list returns the bases of the log files in order, and whether there is a
// control file.
func (d directory) list() (bases []Position, hasControl bool, err error) {
	names, err := d.fs.List(d.path)
	for _, name := range names {
		if base := baseOf(name); name == fileName(base) {
			bases = append(bases, base)
		}
	}
	return bases, slices.Contains(names, controlName), err
}

// install durably gives the spare file its name.
func (d directory) install(name string) error {
	if err := d.fs.Rename(d.join(spareName), d.join(name)); err != nil {
		return err
	}
	return d.fs.SyncDir(d.path)
}

// remove removes a file if it is there.
func (d directory) remove(name string) error {
	if err := d.fs.Remove(d.join(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// open opens a log file that must exist.
func (d directory) open(base Position, mode disk.Mode) (disk.File, error) {
	file, err := d.fs.Open(d.file(base), mode)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, missing(d.file(base))
	}
	return file, err
}

// inventory is what a log's directory holds.
type inventory struct {
	control controlCopy
	bases   []Position // the log's files; none if its first Open never finished
	flaws   []*DamageError
}

// survey checks that the files which the control file calls for are all there
// and belong together. It does not read their records. What is wrong before the
// position needed is only a flaw.
func (d *directory) survey(control disk.File, needed Position) (inv inventory, err error) {
	if inv.control, err = readControl(control, d.join(controlName)); err != nil {
		return inv, err
	}
	d.salt = inv.control.salt
	all, _, err := d.list()
	if err != nil || (len(all) == 0 && inv.control.run == 0) {
		return inv, err
	}
	if newest := max(inv.control.newest, inv.control.tail); !slices.Contains(all, newest) {
		return inv, missing(d.file(newest))
	}
	first, _ := slices.BinarySearch(all, inv.control.tail)
	inv.bases = all[first:]
	for i, base := range inv.bases {
		err := d.checkFile(inv, i)
		// A label may share a sector with records that are needed, but those have
		// checksums of their own.
		if damage, ok := asDamage(err); ok && needed > 0 && base <= needed {
			inv.flaws = append(inv.flaws, damage)
		} else if err != nil {
			return inv, err
		}
	}
	return inv, nil
}

// checkFile checks the label of file number i, and that no file is missing before it.
func (d directory) checkFile(inv inventory, i int) error {
	if i == 0 && inv.bases[0] != inv.control.tail {
		return missing(d.file(inv.control.tail))
	}
	r, err := d.openReader(inv.bases[i])
	if err != nil {
		return err
	}
	defer r.file.Close()
	h, err := r.header()
	if err == nil && i > 0 && h.previous != inv.bases[i-1] {
		return missing(d.file(h.previous))
	}
	return err
}

// openControl opens the control file. The error matches fs.ErrNotExist if there
// is no log.
func (d directory) openControl(mode disk.Mode) (disk.File, error) {
	bases, hasControl, err := d.list()
	switch {
	case err != nil:
		return nil, err
	case hasControl:
		return d.fs.Open(d.join(controlName), mode)
	case len(bases) > 0:
		return nil, missing(d.join(controlName))
	}
	return nil, fmt.Errorf("no log in %s: %w", d.path, fs.ErrNotExist)
}

// chunkSize is the size of the reads and writes that cover a long range.
const chunkSize = 1 << 20

var zeros [chunkSize]byte

// readPadded fills b, with zeros for what is past the end of the file.
func readPadded(file disk.File, b []byte, off int64) error {
	n, err := file.ReadAt(b, off)
	if errors.Is(err, io.EOF) {
		clear(b[n:])
		return nil
	}
	return err
}

func writeAndSync(file disk.File, b []byte, off int64) error {
	if _, err := file.WriteAt(b, off); err != nil {
		return err
	}
	return file.Sync()
}

func writeZeros(file disk.File, from, to int64) error {
	for ; from < to; from += chunkSize {
		if _, err := file.WriteAt(zeros[:min(to-from, chunkSize)], from); err != nil {
			return err
		}
	}
	return nil
}
