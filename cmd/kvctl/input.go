package main

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/kv"
)

// An input is a file, a pipe or a terminal.
type input struct {
	ctx   context.Context
	from  io.Reader
	size  int64 // -1 unless it is a file
	close func()
}

// open takes "-" for standard input.
func (s *session) open(path string) (*input, error) {
	in := &input{ctx: s.flags.Context, from: s.flags.App.Reader, close: func() {}}
	if path != "-" {
		file, err := awaitInput(s, func() (*os.File, error) { return os.Open(path) }) // a named pipe waits for a writer
		if err != nil {
			return nil, err
		}
		in.from, in.close = file, func() { file.Close() }
	}
	if cmdline.IsTerminal(in.from) {
		s.note("reading from the terminal; end with Ctrl-D")
	}
	in.size = sizeOnDisk(in.from)
	return in, nil
}

// Read lingers at the end of a pipe. Ctrl-C ends the program that feeds it as
// well, and what that had written so far must not pass for the whole input.
func (in *input) Read(p []byte) (int, error) {
	const signalDelay = 20 * time.Millisecond
	n, err := in.from.Read(p)
	if errors.Is(err, io.EOF) && in.size < 0 {
		select {
		case <-in.ctx.Done():
		case <-time.After(signalDelay):
		}
	}
	return n, err
}

// sizeOnDisk returns how many bytes lie ahead in a command's input or output, or
// -1 if that is not a regular file.
func sizeOnDisk(stream any) int64 {
	file, ok := stream.(*os.File)
	if !ok {
		return -1
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return -1
	}
	position, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return -1
	}
	return max(info.Size()-position, 0)
}

// readInput passes a file, or standard input for "-", to parse.
func readInput[T any](s *session, path string, parse func(io.Reader) (T, error)) (T, error) {
	in, err := s.open(path)
	if err != nil {
		var nothing T
		return nothing, err
	}
	defer in.close()
	return awaitInput(s, func() (T, error) { return parse(in) })
}

// awaitInput lets a signal end the wait for read, as it would not by itself.
func awaitInput[T any](s *session, read func() (T, error)) (T, error) {
	var got, nothing T
	done := make(chan error, 1)
	go func() {
		var err error
		got, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			return nothing, cmdline.Exit(cmdline.ExitUsage, err)
		}
		return got, nil
	case <-s.flags.Done():
		return nothing, errors.New("interrupted while reading the input; nothing was sent")
	}
}

func readValue(in io.Reader) ([]byte, error) {
	value, err := io.ReadAll(io.LimitReader(in, kv.MaxTxnSize+1))
	if len(value) > kv.MaxTxnSize {
		return nil, kv.Errorf(kv.TooLarge, "the input is over the limit of 32 MiB for one transaction; only put and set take more")
	}
	return value, err
}
