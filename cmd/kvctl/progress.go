package main

import (
	"io"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/tpckv/tpckv/internal/cmdline"
)

// A progress shows how far a transfer is. It draws only on a terminal, and only
// once the transfer has proved to be large.
type progress struct {
	terminal    io.Writer // nil if there is none
	total, done int64
	bar         *progressbar.ProgressBar
}

// newProgress takes a total of zero or less for one that is not known.
func (s *session) newProgress(total int64) *progress {
	p := &progress{total: total}
	if total <= 0 {
		p.total = -1
	}
	if cmdline.IsTerminal(s.flags.App.ErrWriter) {
		p.terminal = s.flags.App.ErrWriter
	}
	return p
}

func (p *progress) set(done int64) {
	const large = 4 << 20
	if p.done = done; p.terminal == nil || done < large {
		return
	}
	if p.bar == nil {
		p.bar = progressbar.NewOptions64(p.total,
			progressbar.OptionSetWriter(p.terminal),
			progressbar.OptionSetWidth(24),
			progressbar.OptionShowBytes(true),
			progressbar.OptionUseIECUnits(true),
			progressbar.OptionShowCount(),
			progressbar.OptionShowTotalBytes(p.total > 0),
			progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetSpinnerChangeInterval(0), // or a goroutine draws on after clear
		)
	}
	_ = p.bar.Set64(done) // the transfer does not depend on the bar
}

// Write counts data as done.
func (p *progress) Write(data []byte) (int, error) {
	p.set(p.done + int64(len(data)))
	return len(data), nil
}

// clear leaves the line free for what is printed next.
func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
