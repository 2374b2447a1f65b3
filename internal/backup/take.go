package backup

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/kv"
)

// renewal is well within the minute for which a cluster keeps an unused snapshot.
const renewal = 15 * time.Second

var spaces = []kv.Space{kv.Keys, kv.Files}

// TakeOptions configures Take.
type TakeOptions struct {
	// Progress is told how many bytes of values have been read.
	Progress func(read int64)

	// Skipped, unless it is nil, makes Take go on past keys that have no intact
	// copy, as a Writer does. It is told of each, and an error ends the backup.
	Skipped func(Problem) error
}

// Take writes a backup of c's cluster to out, while writes go on. It only reads.
// After an error, what it wrote has no trailer, and so is refused by Check.
func Take(ctx context.Context, c *client.Client, out io.Writer, opts TakeOptions) (Summary, error) {
	status, err := c.Status(ctx)
	if err != nil {
		return Summary{}, err
	}
	snapshot, err := c.Snapshot(ctx)
	if err != nil {
		return Summary{}, err
	}
	defer snapshot.Close()
	defer keepAlive(ctx, snapshot)()

	taken := time.Now().UTC().Truncate(time.Millisecond)
	header := Header{Cluster: status.Cluster, Version: snapshot.Version(), Taken: taken}
	values := &meter{tell: opts.Progress}
	if opts.Skipped == nil {
		return takeAll(ctx, snapshot, newEncoder(out, header), values)
	}
	w := NewWriter(out, header, opts.Skipped)
	defer w.Close()
	return takeIntact(ctx, snapshot, w, values)
}

var errUnfinishedRestore = kv.Errorf(kv.Exists, "the cluster holds an unfinished restore, as its key %s says: finish that first", kv.Quote(Marker))

func takeAll(ctx context.Context, snapshot *client.Snapshot, e *encoder, values *meter) (Summary, error) {
	for _, space := range spaces {
		for value, err := range snapshot.Scan(ctx, kv.Range{Space: space}) {
			if err != nil {
				return Summary{}, err
			}
			key := entry{space, value.Entry.Key, value.Entry.Size, value.Entry.Expiry}
			if key.isMarker() {
				return Summary{}, errUnfinishedRestore
			}
			values.from = value
			if err := e.add(key, values); err != nil {
				return Summary{}, err
			}
		}
	}
	return e.finish()
}

func takeIntact(ctx context.Context, snapshot *client.Snapshot, w *Writer, values *meter) (Summary, error) {
	// A listing of names finds the marker even if its value is damaged.
	for e, err := range snapshot.List(ctx, kv.Range{Prefix: Marker, Limit: 1}) {
		if err != nil {
			return Summary{}, err
		}
		if e.Key == Marker {
			return Summary{}, errUnfinishedRestore
		}
	}
	for _, space := range spaces {
		skip := func(key string) error { return w.Skip(space, key) }
		for value, err := range snapshot.ScanPastDamage(ctx, kv.Range{Space: space}, skip) {
			if err != nil {
				return Summary{}, err
			}
			values.from = value
			if _, err := w.Add(space, value.Entry, values); err != nil {
				return Summary{}, err
			}
		}
	}
	return w.Finish()
}

// keepAlive uses a snapshot now and then, so that it outlasts a stalled output.
func keepAlive(ctx context.Context, snapshot *client.Snapshot) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			select {
			case <-time.After(renewal):
				for _, err := range snapshot.List(ctx, kv.Range{Prefix: Marker, Limit: 1}) {
					if errors.Is(err, kv.ErrGone) {
						return // and the scan finds out
					}
				}
			case <-ctx.Done():
				return
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// A meter reports how much has been read through it.
type meter struct {
	from io.Reader
	read int64
	tell func(int64) // may be nil
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.from.Read(p)
	if m.read += int64(n); m.tell != nil {
		m.tell(m.read)
	}
	return n, err
}
