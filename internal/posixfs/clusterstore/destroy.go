package clusterstore

import (
	"context"

	"github.com/tpckv/tpckv/internal/posixfs"
	"github.com/tpckv/tpckv/internal/steps"
	"github.com/tpckv/tpckv/kv"
)

// Destroy deletes the named file system, unless a live mount has it, which is
// kv.ErrExists. One that it leaves partly deleted is kv.ErrUnknown: that cannot be
// mounted, and a second call deletes the rest.
func Destroy(ctx context.Context, opts Options) error {
	s, err := open(ctx, opts, true)
	if err != nil {
		return err
	}
	defer s.hangUp()
	defer s.stop()
	defer context.AfterFunc(ctx, func() { s.fail(interrupted()) })()
	if err = s.deleteContents(); err == nil {
		err = s.deleteName(ctx)
	}
	if err != nil {
		return kv.Errorf(kv.Unknown, "the file system %s may be only partly destroyed, so run this again: %v", kv.Quote(opts.Name), err)
	}
	return nil
}

func (s *Store) deleteContents() error {
	var step steps.Size
	for r := (kv.Range{Limit: posixfs.MaxCommitOps}); ; {
		entries, err := s.list(r)
		if err != nil || len(entries) == 0 {
			return err
		}
		ops := make([]kv.Op, len(entries))
		for i, entry := range entries {
			ops[i], r.After = kv.Delete(entry.Key), entry.Key
		}
		if err := step.Commit(ops, s.Commit); err != nil {
			return err
		}
	}
}

// deleteName goes past persist, since it fences the store itself.
func (s *Store) deleteName(ctx context.Context) error {
	k := s.keys
	_, err := s.data.Txn(ctx, inFiles(s.owned(), kv.Delete(k.owner), kv.Delete(k.beat), kv.Delete(k.commits), kv.Delete(k.voids)))
	return err
}
