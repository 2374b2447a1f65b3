package wal

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	"github.com/tpckv/tpckv/disk"
)

// Open opens the log in dir, making it if there is none, and locks dir. It cuts
// a torn tail, and every record that remains is durable when it returns. An
// existing log opens on a full disk.
//
// Open checks that no file is missing, and reads the records of the newest.
// Damage to older records is found by Replay, Read and Scan.
func Open(dir string, opts Options) (*Log, error) {
	if opts.FS == nil {
		opts.FS = disk.OS
	}
	opts.FileSize = cmp.Or(opts.FileSize, defaultFileSize)
	opts.BufferSize = cmp.Or(opts.BufferSize, defaultBufferSize)
	if opts.FileSize < minFileSize {
		return nil, fmt.Errorf("log file size is %d bytes, and must be at least %d", opts.FileSize, minFileSize)
	}
	if opts.BufferSize < 0 {
		return nil, fmt.Errorf("log buffer size is %d bytes, and must not be negative", opts.BufferSize)
	}
	l := &Log{dir: directory{fs: opts.FS, path: dir}, opts: opts}
	l.changed.L = &l.mu
	open := l.openForWriting
	if opts.ReadOnly {
		open = l.openForReading
	}
	if err := open(); err != nil {
		_ = l.release() // err says more
		return nil, err
	}
	return l, nil
}

func ignoreRecord(Record) error { return nil }

func (l *Log) openForReading() error {
	inv, err := l.dir.surveyLive(l.opts.NeededFrom)
	if err != nil {
		return err
	}
	l.cuts, l.bases = inv.control.cuts, []Position{0}
	if len(inv.bases) == 0 {
		return nil
	}
	l.bases = inv.bases
	_, err = l.openNewest(disk.ReadOnly, inv)
	return err
}

func (l *Log) openForWriting() error {
	inv, err := l.claim()
	if err != nil {
		return err
	}
	if l.bases = inv.bases; len(l.bases) == 0 {
		if err := l.createFirst(); err != nil {
			return err
		}
	}
	end, err := l.openNewest(disk.ReadWrite, inv)
	if err != nil {
		return err
	}
	if err := l.recover(inv, end); err != nil {
		return err
	}
	if err := l.dropFreed(inv.control.tail); err != nil {
		return err
	}
	if err := l.holdReserve(); err != nil {
		return err
	}
	l.protector.restart(l.bases, l.opts.NeededFrom, l.synced)
	if l.active.flawed {
		if err := l.leaveFlawedFile(); err != nil {
			return err
		}
	}
	// The file's size does not prove that the space is still reserved.
	if err := l.active.grow(l.active.size); !errors.Is(err, disk.ErrNoSpace) {
		return err
	}
	return nil
}

// leaveFlawedFile starts a new file if the disk has room, so that Free can drop
// the damaged one. Until then a log that was closed still counts as closed: if
// the damage is at its end, nothing else shows that no record followed.
func (l *Log) leaveFlawedFile() error {
	if err := l.rotate(); err != nil && !errors.Is(err, errNoNewFile) {
		return err
	}
	return l.control.update(func(s *state) { s.closed = false })
}

// claim locks the directory, and opens or makes its control file.
func (l *Log) claim() (inv inventory, err error) {
	if err := l.dir.fs.MkdirAll(l.dir.path); err != nil {
		return inv, err
	}
	if l.lock, err = l.dir.fs.Lock(l.dir.path); err != nil {
		return inv, err
	}
	if err := l.dir.remove(spareName); err != nil {
		return inv, err
	}
	// A process that was killed may have left names that are not durable.
	if err := l.dir.fs.SyncDir(l.dir.path); err != nil {
		return inv, err
	}
	file, err := l.dir.openControl(disk.ReadWrite)
	if errors.Is(err, fs.ErrNotExist) {
		if err = createControl(l.dir); err == nil {
			file, err = l.dir.openControl(disk.ReadWrite)
		}
	}
	if err != nil {
		return inv, err
	}
	inv, err = l.dir.survey(file, l.opts.NeededFrom)
	l.control = &control{file: file, state: inv.control.state}
	return inv, err
}

func (l *Log) createFirst() error {
	if err := l.startSpare(min(firstFileSize, l.opts.FileSize)); err != nil {
		return err
	}
	first, err := l.installSpare(fileHeader{salt: l.dir.salt}, 0, 0)
	if err != nil {
		return err
	}
	l.bases = []Position{0}
	return first.file.Close()
}

// openNewest makes the newest file the active one, and finds the head.
func (l *Log) openNewest(mode disk.Mode, inv inventory) (ending, error) {
	base := l.bases[len(l.bases)-1]
	file, err := l.dir.open(base, mode)
	if err != nil {
		return ending{}, err
	}
	l.active = &activeFile{file: file, base: base}
	r, err := l.dir.newReader(file, base)
	if err != nil {
		return ending{}, err
	}
	end, err := r.findEnd(inv.control.state, base, l.opts.NeededFrom, ignoreRecord)
	l.flaws = appendNew(inv.flaws, end.flaws...)
	l.active.flawed = len(end.flaws) > 0
	if err == nil {
		err = l.active.load(r, end.head)
	}
	l.synced, l.written, l.head = end.synced, end.head, end.head
	l.active.size, l.active.room = min(offsetIn(base, r.end), l.opts.FileSize), offsetIn(base, end.head)
	return end, err
}

// recover makes the records that were found durable, begins a new run and cuts
// a torn tail. The cut is counted before its evidence is erased.
func (l *Log) recover(inv inventory, end ending) error {
	a := l.active
	if err := a.rewrite(end.synced, end.head); err != nil {
		return err
	}
	l.synced = end.head
	if err := l.control.settle(inv.control.off); err != nil {
		return err
	}
	l.run, l.cuts = inv.control.run+1, inv.control.cuts
	if end.torn() {
		l.cuts++
	}
	err := l.control.update(func(s *state) {
		s.closed = s.closedAt(end.head) && a.flawed // see leaveFlawedFile
		s.run, s.cuts, s.newest, s.synced = l.run, l.cuts, a.base, end.head
	})
	if err != nil || !end.torn() {
		return err
	}
	return a.erase(end.head, end.dirty)
}
