package posixfs

import (
	"errors"
	"slices"

	"github.com/tpckv/tpckv/kv"
)

// A store wants room for a transaction before it frees what that deletes. So once
// it has refused one, no delete that joins it can help. Such deletes go ahead
// alone instead, each as a whole operation on the tree that the store has. They
// stay in the refused transaction too, where doing them again changes nothing.
//
// A file that was replaced by a rename never goes ahead: a crash would then leave
// neither it nor its replacement.

// A shortcut is what a file has lost in the running transaction.
type shortcut struct {
	node  *node
	gone  bool
	names []*entry // that were unlinked, if it is gone
	size  int64    // the least that it was cut to, if it is not
}

// makeRoom commits removals and truncations ahead of the running transaction, and
// reports whether there were any. It lets go of mu meanwhile.
func (fs *FS) makeRoom() (made bool, err error) {
	var removals, cuts []shortcut
	for _, n := range fs.running.nodes {
		if n.gone && n.stored != absent && !n.isDir() {
			removals = append(removals, shortcut{node: n, gone: true, names: slices.Clone(n.unlinked)})
		} else if size, ok := n.leastCut(); ok && !n.gone && n.stored != absent {
			cuts = append(cuts, shortcut{node: n, size: size})
		}
	}
	// Truncations write an inode, and so may be refused where removals are not.
	fs.unlocked(func() {
		if removals, err = commitAhead(fs.store, removals); err == nil {
			cuts, err = commitAhead(fs.store, cuts)
		}
	})
	if err != nil || len(removals)+len(cuts) == 0 {
		return false, err
	}
	for _, s := range removals {
		s.node.stored = absent
		for _, e := range s.names {
			e.stored = false
		}
	}
	fs.regroup(&txn{})
	return true, nil
}

func (n *node) leastCut() (size int64, ok bool) {
	size = MaxFileSize
	for i := range n.edits {
		if e := &n.edits[i]; e.shrinks {
			size, ok = min(size, e.op.Length), true
		}
	}
	return size, ok
}

// commitAhead returns those of the shortcuts that it has committed.
func commitAhead(store Store, shortcuts []shortcut) (taken []shortcut, err error) {
	var ops []kv.Op
	for _, s := range shortcuts {
		if more := s.plan(store); len(more) > 0 && len(ops)+len(more) <= MaxCommitOps {
			ops, taken = append(ops, more...), append(taken, s)
		}
	}
	if len(ops) == 0 {
		return nil, nil
	}
	if err = store.Commit(ops); !errors.Is(err, kv.ErrFull) {
		return taken, err
	}
	// A full disk may have no room to log so many at once.
	return commitAhead(store, taken[:len(taken)/2])
}

// plan returns the operations that do s to the stored file, and keeps the names
// that they delete. There are none if it does not apply, or cannot be read.
func (s *shortcut) plan(store Store) (ops []kv.Op) {
	ino := s.node.ino
	in, err := readInode(store, ino)
	if err != nil || !s.gone && in.size <= s.size {
		return nil
	}
	if !s.gone {
		if op, needed := in.cut(ino, s.size); needed {
			in.mtime, in.ctime = now(), now()
			return []kv.Op{op, kv.Set(inodeKey(ino), in.encode())}
		}
		return nil
	}
	var names []*entry
	for _, name := range s.names {
		if l, err := readLink(store, name.key()); err == nil && l.ino == ino && !slices.Contains(names, name) {
			names, ops = append(names, name), append(ops, kv.Delete(name.key()))
		}
	}
	if s.names = names; len(names) != int(in.links) {
		return nil
	}
	return appendErase(ops, ino)
}
