package backup

import (
	"fmt"
	"io"
	"os"

	"github.com/tpckv/tpckv/internal/spool"
)

// A wholeEncoder writes each key with all of its value, or not at all.
//
// The format cannot take back a key, and the output may be a pipe. So the frames
// of a large value wait in a temporary file until its last byte has been read.
// Reading the value twice would need no file, but a failing disk may give it only once.
type wholeEncoder struct {
	*encoder
	held *os.File // nil until a large value comes
}

// add leaves the backup as it was if value cannot be read.
func (e *wholeEncoder) add(key entry, value io.Reader) error {
	if key.size <= maxExtent {
		return e.encoder.add(key, value)
	}
	if e.flushAt(1); e.frames.err != nil {
		return e.frames.err
	}
	if e.held == nil {
		held, err := spool.Create()
		if err != nil {
			return cannotHold(err)
		}
		e.held = held
	}
	before, summary := *e.frames, e.summary
	e.frames.out = io.NewOffsetWriter(e.held, 0)
	if err := e.encoder.add(key, value); err != nil {
		if e.frames.err != nil {
			err = cannotHold(e.frames.err)
		}
		*e.frames, e.summary, e.records = before, summary, e.records[:0]
		return err
	}
	e.frames.out = before.out
	_, e.frames.err = io.Copy(before.out, io.NewSectionReader(e.held, 0, e.frames.size-before.size))
	return e.frames.err
}

func cannotHold(err error) error {
	return fmt.Errorf("cannot keep a large value until all of it is read; set TMPDIR to a directory with room for it: %w", err)
}

func (e *wholeEncoder) close() {
	if e.held != nil {
		e.held.Close()
	}
}
