package disk

import (
	"io"
	"io/fs"
)

type fakeFile struct {
	fs       *Fake
	node     *inode
	path     string
	boot     int
	readOnly bool
	closed   bool
}

func (h *fakeFile) ReadAt(p []byte, off int64) (n int, err error) {
	err = h.fs.do(Op{OpRead, h.path, off, int64(len(p))}, h, func() error {
		if off < 0 {
			return fs.ErrInvalid
		}
		if err := h.node.checkRead(off, min(off+int64(len(p)), h.node.visible.size)); err != nil {
			return err
		}
		n = int(min(int64(len(p)), max(h.node.visible.size-off, 0)))
		h.node.visible.read(p[:n], off)
		return nil
	}, nil)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (h *fakeFile) WriteAt(p []byte, off int64) (n int, err error) {
	write := func(p []byte) error {
		if err := h.writable(off, int64(len(p))); err != nil {
			return err
		}
		if err := h.node.checkWrite(off, off+int64(len(p))); err != nil {
			return err
		}
		n = int(h.fitting(off, int64(len(p))))
		if n > 0 {
			h.change(change{kind: OpWrite, off: off, n: int64(n), blocks: h.node.visible.overlay(p[:n], off)})
		}
		if n < len(p) {
			return ErrNoSpace
		}
		return nil
	}
	err = h.fs.do(Op{OpWrite, h.path, off, int64(len(p))}, h, func() error { return write(p) }, func() {
		if h.fs.powerLost {
			_ = write(p) // the restart decides what is left of it
		} else {
			_ = write(p[:len(p)/2])
		}
	})
	return n, err
}

func (h *fakeFile) Truncate(size int64) error { return h.reshape(OpTruncate, size, 0) }

func (h *fakeFile) Allocate(off, n int64) error { return h.reshape(OpAllocate, off, n) }

func (h *fakeFile) PunchHole(off, n int64) error { return h.reshape(OpPunch, off, n) }

func (h *fakeFile) reshape(kind OpKind, off, n int64) error {
	return h.fs.do(Op{kind, h.path, off, n}, h, func() error {
		if err := h.writable(off, n); err != nil {
			return err
		}
		if kind == OpAllocate && h.fitting(off, n) < n {
			return ErrNoSpace
		}
		if n > 0 || kind == OpTruncate {
			h.change(change{kind: kind, off: off, n: n})
		}
		return nil
	}, nil)
}

func (h *fakeFile) writable(off, n int64) error {
	switch {
	case h.readOnly:
		return fs.ErrPermission
	case off < 0, n < 0, off+n < 0:
		return fs.ErrInvalid
	}
	return nil
}

// fitting returns how many of the n bytes at off the disk has space for.
func (h *fakeFile) fitting(off, n int64) int64 {
	free := h.fs.free()
	if free >= n+2*blockSize {
		return n
	}
	for i := off / blockSize; i*blockSize < off+n; i++ {
		if h.node.visible.blocks[i] != nil {
			continue
		}
		if free -= blockSize; free < 0 {
			return max(i*blockSize-off, 0)
		}
	}
	return n
}

func (h *fakeFile) change(c change) {
	defer h.fs.account(h.node, h.node.visible.allocated())
	c.apply(&h.node.visible)
	switch c.kind {
	case OpWrite, OpPunch:
		h.node.replaceSectors(c.off, c.off+c.n)
	case OpTruncate:
		h.node.replaceSectors(c.off, unlimited)
	}
	h.node.unsynced = append(h.node.unsynced, c)
}

func (h *fakeFile) Sync() error {
	return h.fs.do(Op{Kind: OpSync, Path: h.path}, h, func() error {
		if !h.fs.lying {
			h.node.sync()
		}
		return nil
	}, func() {
		if !h.fs.powerLost {
			h.node.failSync(h.fs.rng)
		}
	})
}

func (h *fakeFile) Size() (int64, error) {
	return h.stat(func(im *image) int64 { return im.size })
}

func (h *fakeFile) Allocated() (int64, error) { return h.stat((*image).allocated) }

func (h *fakeFile) stat(measure func(*image) int64) (n int64, err error) {
	err = h.fs.do(Op{Kind: OpStat, Path: h.path}, h, func() error {
		n = measure(&h.node.visible)
		return nil
	}, nil)
	return n, err
}

func (h *fakeFile) Close() error {
	h.fs.mu.Lock()
	defer h.fs.mu.Unlock()
	if h.closed {
		return pathError("close", h.path, fs.ErrClosed)
	}
	h.closed = true
	return nil
}
