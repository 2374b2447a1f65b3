package backup

import (
	"io"

	"github.com/tpckv/tpckv/internal/cmdline"
)

// WriteTo gives write the output that a command line names: stdout for "-", or
// else a file that is replaced only if write succeeds.
func WriteTo(path string, stdout io.Writer, write func(io.Writer) error) error {
	switch {
	case path != "-":
		return cmdline.ReplaceFile(path, write)
	case cmdline.IsTerminal(stdout):
		return cmdline.Usagef("a backup is not text: redirect the output, or name a file")
	}
	return write(stdout)
}
