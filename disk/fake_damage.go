package disk

import (
	"io/fs"
	"slices"
	"syscall"
)

// This file has the ways in which a [Fake] damages what is stored. None of them
// counts as an I/O.

// FlipBit inverts a bit, 0 to 7, of the byte at off, both as read and as
// stored. It is not an I/O.
func (f *Fake) FlipBit(path string, off int64, bit int) error {
	if bit < 0 || bit > 7 {
		return pathError("flip", path, fs.ErrInvalid)
	}
	return f.damage("flip", path, off, 1, func(n *inode) {
		n.visible.flip(off, bit)
		n.durable.flip(off, bit)
	})
}

// Zero overwrites n bytes at off with zeros, both as read and as stored.
func (f *Fake) Zero(path string, off, n int64) error {
	return f.damage("zero", path, off, n, func(node *inode) {
		node.visible.zero(off, off+n)
		node.durable.zero(off, off+n)
	})
}

// MakeUnreadable turns the 512-byte sectors under n bytes at off into bad ones,
// whose bytes are lost. A read of one fails with EIO, and so does a write of
// part of one. As on a real disk, it is good again once all of it is written.
func (f *Fake) MakeUnreadable(path string, off, n int64) error {
	return f.damage("spoil", path, off, n, func(node *inode) {
		for s := off / sectorSize; s*sectorSize < off+n; s++ {
			node.visible.zero(s*sectorSize, (s+1)*sectorSize)
			node.durable.zero(s*sectorSize, (s+1)*sectorSize)
			node.badSectors = append(node.badSectors, s)
		}
	})
}

func (f *Fake) damage(op, path string, off, n int64, harm func(*inode)) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	node := f.names.visible[clean(path)]
	if node == nil {
		return pathError(op, path, fs.ErrNotExist)
	}
	if off < 0 || off >= node.visible.size || n <= 0 {
		return pathError(op, path, fs.ErrInvalid)
	}
	defer f.account(node, node.visible.allocated())
	harm(node)
	return nil
}

// checkRead fails if a range touches a bad sector.
func (n *inode) checkRead(from, to int64) error {
	if slices.ContainsFunc(n.badSectors, func(s int64) bool { return max(from, s*sectorSize) < min(to, (s+1)*sectorSize) }) {
		return syscall.EIO
	}
	return nil
}

// checkWrite fails if a range covers only part of a bad sector.
func (n *inode) checkWrite(from, to int64) error {
	for _, edge := range []int64{from, to} {
		if edge%sectorSize != 0 && from < to && slices.Contains(n.badSectors, edge/sectorSize) {
			return syscall.EIO
		}
	}
	return nil
}

// replaceSectors makes good the bad sectors that lie wholly within a range.
func (n *inode) replaceSectors(from, to int64) {
	n.badSectors = slices.DeleteFunc(n.badSectors, func(s int64) bool { return from <= s*sectorSize && (s+1)*sectorSize <= to })
}
