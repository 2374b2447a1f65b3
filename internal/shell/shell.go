// Package shell lets a user work the journal file system by hand: actions,
// mark points, damaged writes, and the loss and recovery of cell storage.
//
// One user drives all the actions, so none may wait for another. A command that
// would have to wait is refused instead, and its action stays open.
package shell

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/textfile"
	"github.com/tpckv/tpckv/storage"
)

const maxLine = 32 << 20

// Config says where a shell works, and how it talks.
type Config struct {
	Dir      string
	Capacity int64 // as in storage.Options

	In      io.Reader
	Out     io.Writer // gets the values that are read, and the help
	Remarks io.Writer // gets prompts, errors, and what each command did

	Interactive bool // In is a terminal
	Escape      bool // Out is a terminal
}

type shell struct {
	Config
	dir   *datadir.Dir
	store *storage.Store // nil while it is down
	down  error          // why it is

	actions  []*action // those that are open, by id
	current  *action
	leaving  bool
	failures int
}

// Run carries out commands until EXIT, the end of the input or the end of ctx,
// and returns how many failed. It may leave a read of cfg.In under way.
func Run(ctx context.Context, cfg Config) (failures int, err error) {
	dir, err := datadir.Lock(cfg.Dir, true)
	if err != nil {
		return 0, err
	}
	s := &shell{Config: cfg, dir: dir}
	if err = s.start(); err == nil {
		err = s.loop(ctx)
	}
	return s.failures, errors.Join(err, s.closeStore(), dir.Close())
}

type input struct {
	textfile.Line
	err error
}

func (s *shell) loop(ctx context.Context) error {
	reading, stop := context.WithCancel(context.Background())
	defer stop()
	inputs := make(chan input)
	go s.read(reading, inputs)

	for !s.leaving {
		s.prompt()
		select {
		case in, ok := <-inputs:
			if !ok {
				s.endPrompt()
				return nil
			}
			s.handle(in)
		case <-ctx.Done():
			if s.endPrompt(); s.Interactive {
				return nil
			}
			return errors.New("interrupted before the end of the input")
		}
	}
	return nil
}

func (s *shell) read(ctx context.Context, inputs chan<- input) {
	defer close(inputs)
	lines := textfile.Lines(s.In, maxLine)
	if s.Interactive {
		lines = typedLines(s.In)
	}
	for line, err := range lines {
		select {
		case inputs <- input{line, err}:
		case <-ctx.Done():
			return
		}
	}
}

// typedLines, unlike textfile.Lines, does not wait for enough bytes to tell
// their encoding.
func typedLines(in io.Reader) iter.Seq2[textfile.Line, error] {
	return func(yield func(textfile.Line, error) bool) {
		scanner := bufio.NewScanner(in)
		for scanner.Scan() {
			if !yield(textfile.Line{Text: scanner.Text()}, nil) {
				return
			}
		}
		if err := scanner.Err(); err != nil {
			yield(textfile.Line{}, err)
		}
	}
}

func (s *shell) handle(in input) {
	err := in.err
	if err == nil {
		err = s.execute(in.Text)
	}
	if err == nil {
		return
	}
	if _, onDisk := errors.AsType[*storage.DamageError](err); onDisk {
		err = fmt.Errorf("%w; %s", err, datadir.AfterDamagedStore(s.Dir))
	}
	if s.failures++; s.Interactive {
		s.remarkf("error: %v", err)
	} else {
		s.remarkf("error: line %d: %v", in.Number, err)
	}
}

func (s *shell) prompt() {
	switch {
	case !s.Interactive:
	case s.current != nil:
		fmt.Fprintf(s.Remarks, "action %d> ", s.current.ID())
	default:
		fmt.Fprint(s.Remarks, "> ")
	}
}

func (s *shell) endPrompt() {
	if s.Interactive {
		fmt.Fprintln(s.Remarks)
	}
}

func (s *shell) remarkf(format string, args ...any) {
	fmt.Fprintln(s.Remarks, cmdline.Harmless(fmt.Sprintf(format, args...)))
}
