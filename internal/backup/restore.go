package backup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// Marker is a key that exists from before a restore's first write until after its
// last. Each of those writes is on condition of its version, so a run that was
// interrupted or overtaken can write nothing late.
const Marker = "!tpckv/unfinished-restore"

// margin is how many epochs a restore leaves unused above the backup's. The masters
// rely on it to tell that a cluster may have been restored.
const margin = tpc.RestoreMargin

func (e entry) isMarker() bool { return e.space == kv.Keys && e.key == Marker }

// markerValue tells a person what the marker means, and a later run whose it is.
func markerValue(s Summary) string {
	return fmt.Sprintf("This cluster holds only part of a backup. Run kvctl restore again with the file whose checksum is %s", s.Checksum)
}

// RestoreOptions configures Restore.
type RestoreOptions struct {
	// Above is a version that all new ones must exceed, if the margin may not do.
	Above kv.Version

	// Progress is told how many bytes of the backup have been read.
	Progress func(read int64)
}

// Restored says what a restore did.
type Restored struct {
	Summary
	Above   kv.Version `json:"versions_above"` // every version in the cluster is greater
	Expired int64      `json:"expired"`        // keys whose time had passed, by this machine's clock
	Resumed bool       `json:"resumed"`        // it finished an earlier restore
}

// Restore writes the backup in, for which Check has returned checked, to a cluster
// that is empty or holds an unfinished restore of it. Any other is kv.ErrExists.
//
// An error that matches kv.ErrUnknown means that the restore may be unfinished.
// After any other, this call has changed no key.
func Restore(ctx context.Context, c *client.Client, in io.Reader, checked Summary, opts RestoreOptions) (Restored, error) {
	above, err := floor(checked.Version, opts.Above)
	if err != nil {
		return Restored{}, err
	}
	if err := c.Wait(ctx, client.Writable); err != nil {
		return Restored{}, err
	}
	earlier, err := admit(ctx, c, checked)
	if err != nil {
		return Restored{}, err
	}
	if err := raise(ctx, c, above); err != nil {
		return Restored{}, kv.Errorf(certain(err), "cannot raise the cluster's versions: %v", err)
	}
	marked, err := mark(ctx, c, checked, earlier)
	if err != nil {
		return Restored{}, err
	}
	l := newLoader(ctx, c, marked)
	if err := l.load(&meter{from: in, tell: opts.Progress}, checked); err != nil {
		return Restored{}, kv.Errorf(kv.Unknown, "the restore is unfinished: %v", err)
	}
	if _, err := commit(ctx, c, kv.Delete(Marker).IfVersion(marked)); err != nil {
		return Restored{}, kv.Errorf(kv.Unknown, "the restore may be unfinished: %v", err)
	}
	return Restored{Summary: checked, Above: above, Expired: l.expired, Resumed: earlier != 0}, nil
}

// CanRestore reports whether a cluster can raise its versions above a backup with this read point.
func CanRestore(readPoint kv.Version) bool {
	_, err := floor(readPoint, 0)
	return err == nil
}

// FirstEpoch returns the lowest epoch that a cluster can have after it has restored a
// backup with this read point. above is as in RestoreOptions.
func FirstEpoch(readPoint, above kv.Version) (uint64, error) {
	version, err := floor(readPoint, above)
	return version.Epoch() + 1, err
}

// floor returns the version that a restored cluster's must exceed.
func floor(readPoint, asked kv.Version) (kv.Version, error) {
	epoch := max(readPoint.Epoch()+margin, asked.Epoch())
	switch {
	case epoch > readPoint.Epoch()+wire.MaxRaiseStep:
		return 0, kv.Errorf(kv.TooLarge, "version %d is more than %d epochs after the backup's, which is %d", asked, wire.MaxRaiseStep, readPoint)
	case epoch > wire.MaxRaiseEpoch:
		return 0, kv.Errorf(kv.TooLarge, "the restore would need an epoch above %d, and the limit is %d", epoch, wire.MaxRaiseEpoch)
	}
	return kv.MakeVersion(epoch, kv.EpochSpan-1), nil
}

// admit returns the version of the marker that an earlier restore of the backup
// left, or zero if the cluster is empty.
func admit(ctx context.Context, c *client.Client, backup Summary) (kv.Version, error) {
	marker, err := c.ReadAt(ctx, Marker, 0, 1<<10)
	switch {
	case err == nil && strings.HasSuffix(string(marker.Value), backup.Checksum):
		return marker.Version, nil
	case err == nil:
		return 0, kv.Errorf(kv.Exists, "the cluster holds an unfinished restore of another backup, which its key %s names", kv.Quote(Marker))
	case !errors.Is(err, kv.ErrNotFound):
		return 0, err
	}
	return 0, expectEmpty(ctx, c)
}

// expectEmpty overlooks the marker.
func expectEmpty(ctx context.Context, c *client.Client) error {
	for _, space := range spaces {
		for e, err := range c.List(ctx, kv.Range{Space: space, Limit: 2}) {
			switch {
			case err != nil:
				return err
			case space == kv.Files:
				return kv.Errorf(kv.Exists, "the cluster has data, in a file system: restore needs an empty cluster")
			case e.Key != Marker:
				return kv.Errorf(kv.Exists, "the cluster has data, such as the key %s: restore needs an empty cluster", kv.Quote(e.Key))
			}
		}
	}
	return nil
}

// mark writes the marker, or takes over an earlier one, and returns its version.
func mark(ctx context.Context, c *client.Client, backup Summary, earlier kv.Version) (kv.Version, error) {
	marked, err := commit(ctx, c, kv.Set(Marker, []byte(markerValue(backup))).IfVersion(earlier))
	if errors.Is(err, kv.ErrMismatch) {
		return 0, kv.Errorf(kv.Exists, "another restore is under way")
	}
	if err != nil || earlier != 0 {
		return marked, err
	}
	// Somebody, such as another restore, may have written since admit looked.
	refusal := expectEmpty(ctx, c)
	if refusal == nil {
		return marked, nil
	}
	if _, err := commit(context.WithoutCancel(ctx), c, kv.Delete(Marker).IfVersion(marked)); err != nil {
		return 0, kv.Errorf(kv.Unknown, "%v; and the key %s may be left: %v", refusal, kv.Quote(Marker), err)
	}
	return 0, refusal
}

// raise takes as many steps as the limit on one request calls for.
func raise(ctx context.Context, c *client.Client, above kv.Version) error {
	for step := kv.Version(0); step < above; {
		step = min(step+kv.MakeVersion(wire.MaxRaiseStep, 0), above)
		if err := c.RaiseVersions(ctx, step); err != nil {
			return err
		}
	}
	return c.Wait(ctx, client.Writable)
}

// certain returns the code for a failure that has certainly changed no key.
func certain(err error) kv.Code {
	if code := kv.CodeOf(err); code != kv.Unknown {
		return code
	}
	return kv.Unavailable
}

// commit has a request id, so that it outlasts the loss of a master.
func commit(ctx context.Context, c *client.Client, ops ...kv.Op) (kv.Version, error) {
	outcome, err := c.Txn(ctx, kv.Txn{Ops: ops, RequestID: rand.Text()})
	return outcome.Version, err
}
