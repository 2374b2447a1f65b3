// Package headroom keeps disk space for a server to overwrite its own files.
//
// The store and the catalog allocate space before they need it, and count on an
// overwrite to succeed. A copy-on-write file system puts each overwrite in new
// blocks, so on a full disk it fails, and a server could not even record a new
// epoch. The headroom is a few files that hold nothing. They are removed one by
// one to let such writes through, and made again when the disk has space.
//
// It promises nothing: another program may take the freed space first, and a
// snapshot of the file system keeps it from being freed.
package headroom

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/tpckv/tpckv/disk"
	"github.com/tpckv/tpckv/internal/layout"
)

// Pieces is the number of files. They are separate because a file system may free
// no part of an extent while another part is in use.
const Pieces = 16

// A Headroom belongs to one data directory. It is safe for concurrent use.
type Headroom struct {
	fs        disk.FS
	dataDir   string
	pieceSize int64

	used atomic.Int32 // pieces that were given up and are not yet made again

	mu       sync.Mutex
	surveyed bool
	needless bool // the file system overwrites in place
	held     [Pieces]bool
}

// New returns the headroom of dataDir. It does no I/O. The caller must hold the
// directory's lock when it calls Release or Refill.
func New(fsys disk.FS, dataDir string, pieceSize int64) *Headroom {
	return &Headroom{fs: fsys, dataDir: dataDir, pieceSize: pieceSize}
}

// Used returns how many pieces have been given up and not made again. It is zero
// for a headroom that never had the space to be made, until a write fails. It
// never waits for the disk.
func (h *Headroom) Used() int { return int(h.used.Load()) }

func (h *Headroom) dir() string { return filepath.Join(h.dataDir, layout.Headroom) }

func (h *Headroom) path(piece int) string { return filepath.Join(h.dir(), strconv.Itoa(piece)) }

func (h *Headroom) missing() (n int) {
	for _, held := range h.held {
		if !held {
			n++
		}
	}
	return n
}

// survey finds the pieces that an earlier process left. The last piece is the
// last to be made at first and the last to be given up, so it tells a headroom
// that is in use from one that was never finished.
func (h *Headroom) survey() {
	if h.surveyed {
		return
	}
	h.surveyed, h.needless = true, overwritesInPlace(h.fs, h.dataDir)
	if h.needless {
		return
	}
	for piece := range h.held {
		if file, err := h.fs.Open(h.path(piece), disk.ReadOnly); err == nil {
			size, err := file.Size()
			h.held[piece] = errors.Join(err, file.Close()) == nil && size >= h.pieceSize
		}
	}
	if h.held[Pieces-1] {
		h.used.Store(int32(h.missing()))
	}
}

// Release gives up one piece for a write that has found no space, and reports
// whether there was one.
func (h *Headroom) Release() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.survey()
	if h.needless {
		return false
	}
	defer func() { h.used.Store(int32(h.missing())) }()
	for piece, held := range h.held {
		if !held {
			continue
		}
		h.held[piece] = false
		if h.fs.Remove(h.path(piece)) == nil {
			// The space may come free only once the removal is durable. If this
			// fails, so does the caller's next try.
			_ = h.fs.SyncDir(h.dir())
			return true
		}
	}
	return false
}

// Refill makes the pieces that are missing, as far as the disk has space. A full
// disk is no error.
func (h *Headroom) Refill() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.survey()
	if h.needless || h.missing() == 0 {
		return nil
	}
	fill := h.makeAll
	if h.Used() > 0 {
		fill = h.restore
	}
	if err := fill(); !errors.Is(err, disk.ErrNoSpace) {
		return err
	}
	return nil
}

// makeAll makes a new headroom, and only if all of it fits.
func (h *Headroom) makeAll() error {
	err := h.checkSpace(h.missing())
	for piece := 0; piece < Pieces && err == nil; piece++ {
		err = h.hold(piece)
	}
	return err
}

// restore takes back what was given up, a piece at a time.
func (h *Headroom) restore() error {
	for piece := Pieces - 1; piece >= 0; piece-- {
		if err := h.hold(piece); err != nil {
			return err
		}
		h.used.Store(int32(h.missing()))
	}
	return nil
}

// checkSpace returns disk.ErrNoSpace unless so many pieces fit, and a few more.
// Without that margin, the headroom would take back what a write is about to use,
// or what another server on the same disk has just given up.
func (h *Headroom) checkSpace(pieces int) error {
	const margin = 4
	free, err := h.fs.Free(h.dataDir)
	if err == nil && free < int64(pieces+margin)*h.pieceSize {
		return disk.ErrNoSpace
	}
	return err
}

// hold makes a piece, unless it is there.
func (h *Headroom) hold(piece int) error {
	if h.held[piece] {
		return nil
	}
	if err := h.checkSpace(1); err != nil {
		return err
	}
	if err := h.fs.MkdirAll(h.dir()); err != nil {
		return err
	}
	if err := h.makePiece(h.path(piece)); err != nil {
		return err
	}
	h.held[piece] = true
	return h.fs.SyncDir(h.dir())
}

func (h *Headroom) makePiece(path string) error {
	file, err := h.fs.Open(path, disk.Create)
	if err != nil {
		return err
	}
	if err = errors.Join(file.Allocate(0, h.pieceSize), file.Sync(), file.Close()); err == nil {
		return nil
	}
	// An allocation that fails may keep the space that it found.
	if removal := h.fs.Remove(path); !errors.Is(removal, fs.ErrNotExist) {
		return errors.Join(err, removal)
	}
	return err
}
