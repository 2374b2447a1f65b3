package cmdline

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/tpckv/tpckv/kv"
)

// ReplaceFile gives path all that write writes, or leaves it as it was.
func ReplaceFile(path string, write func(io.Writer) error) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return Usagef("%s is not a regular file; to write to a pipe or a device, give - and redirect the output", kv.Quote(path))
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".incomplete-")
	if err != nil {
		return Exit(ExitUsage, err)
	}
	if err = write(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
