package wal

import (
	"errors"
	"fmt"

	"github.com/tpckv/tpckv/disk"
)

// A new log's first file has firstFileSize, and each is growth times the last
// until they reach Options.FileSize.
const (
	firstFileSize = 256 << 10
	growth        = 4
)

// bulkSync is the size of a sync for which zeros would cost more to write than
// they save it.
const bulkSync = 256 << 10

// errNoNewFile means that the disk had no space for a new file. Nothing is lost.
var errNoNewFile = fmt.Errorf("cannot start a log file: %w", disk.ErrNoSpace)

// spare is the next log file, while it is being filled with zeros. Writing them
// ahead spares each later sync the work of changing the file's extents.
type spare struct {
	file         disk.File
	name         string // spareName or reserveName
	size, filled int64
}

// Step does a bounded piece of background work, and reports whether there was
// any. Once the newest file is half full it prepares the next, which the Sync
// that needs the file would otherwise have to do. It also writes parity. A full
// disk is no error here.
func (l *Log) Step() (worked bool, err error) {
	if worked, err := l.protectStep(true); worked || err != nil {
		return worked, err
	}
	l.spareMu.Lock()
	defer l.spareMu.Unlock()
	l.mu.Lock()
	active, head, bulk, err := l.active, l.head, l.perSync >= bulkSync, l.writable()
	l.mu.Unlock()
	if err != nil || bulk || active.offset(head) < active.size/2 {
		return false, err
	}
	worked, err = l.fillSpare(l.nextSize(active))
	if err != nil && !errors.Is(err, errNoNewFile) {
		return false, l.fail(err)
	}
	return worked, nil
}

// fillSpare writes the next chunk of the spare file, starting one if need be.
func (l *Log) fillSpare(size int64) (worked bool, err error) {
	if l.spare == nil {
		if err := l.startSpare(size); err != nil {
			return false, err
		}
	}
	s := l.spare
	if s.filled == s.size {
		return false, nil
	}
	n := min(s.size-s.filled, chunkSize)
	if err := writeAndSync(s.file, zeros[:n], s.filled); err != nil {
		return false, l.giveUpIfFull(err)
	}
	s.filled += n
	return true, nil
}

func (l *Log) nextSize(a *activeFile) int64 {
	return min(max(a.size*growth, firstFileSize), l.opts.FileSize)
}

// startSpare creates the spare file and reserves its space. On a disk that is
// nearly full it settles for a small one.
func (l *Log) startSpare(size int64) error {
	free, err := l.dir.fs.Free(l.dir.path)
	if err != nil {
		return err
	}
	if free < 2*size {
		size = min(size, firstFileSize)
	}
	if free < size {
		return errNoNewFile
	}
	file, err := l.dir.fs.Open(l.dir.join(spareName), disk.Create)
	if err == nil {
		l.spare = &spare{file: file, name: spareName, size: size}
		err = file.Allocate(0, size)
	}
	return l.giveUpIfFull(err)
}

// giveUpIfFull turns a lack of space for the spare file into errNoNewFile.
func (l *Log) giveUpIfFull(err error) error {
	if !errors.Is(err, disk.ErrNoSpace) {
		return err
	}
	if err := l.dropSpare(); err != nil {
		return err
	}
	return errNoNewFile
}

func (l *Log) dropSpare() error {
	s := l.spare
	if s == nil {
		return nil
	}
	l.spare = nil
	if s.name == reserveName {
		return errors.Join(s.file.Close(), l.holdReserve())
	}
	return errors.Join(s.file.Close(), l.discard(spareName))
}

// installSpare finishes the spare as a durable, empty log file with space up to
// the offset room. Bytes before the offset covered need no zeros.
func (l *Log) installSpare(h fileHeader, covered, room int64) (*activeFile, error) {
	s := l.spare
	a := &activeFile{file: s.file, base: h.base, size: s.size, room: s.size}
	if err := a.grow(room); err != nil {
		return nil, l.giveUpIfFull(err)
	}
	if err := writeZeros(s.file, max(s.filled, covered), s.size); err != nil {
		return nil, l.giveUpIfFull(err)
	}
	h.size, a.made = s.size, s.size
	a.lastPage = h.encode()
	if err := writeAndSync(s.file, a.lastPage, 0); err != nil {
		return nil, err
	}
	if err := l.dir.fs.Rename(l.dir.join(s.name), l.dir.file(h.base)); err != nil {
		return nil, l.giveUpIfFull(err)
	}
	if err := l.dir.fs.SyncDir(l.dir.path); err != nil {
		return nil, err
	}
	l.spare = nil
	return a, nil
}

// Rotate syncs the log and starts a new file, unless the newest is empty and
// sound, so that Free can drop every record that came before the call. If the disk has no space
// for a file, the error matches [disk.ErrNoSpace] and the log stays usable.
func (l *Log) Rotate() error {
	if err := l.Sync(l.Head()); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.writing {
		l.changed.Wait()
	}
	if err := l.writable(); err != nil || l.written == l.active.base && !l.active.flawed {
		return err
	}
	l.writing = true
	l.mu.Unlock()
	err := l.rotate()
	if err != nil && !errors.Is(err, errNoNewFile) {
		err = l.fail(err)
	}
	l.mu.Lock()
	l.writing = false
	l.changed.Broadcast()
	return err
}

// rotate starts a new file at the written position. Only the writer calls it.
// The old file is synced first, so only the newest can ever have a torn tail.
func (l *Log) rotate() error {
	if err := l.syncActive(); err != nil {
		return err
	}
	old := l.active
	if l.written == old.base { // it is flawed, and the new file takes its name
		l.protector.mu.Lock()
		defer l.protector.mu.Unlock()
		if err := l.dropParity(old.base); err != nil {
			return err
		}
	}
	l.spaceMu.Lock()
	defer l.spaceMu.Unlock()
	l.spareMu.Lock()
	defer l.spareMu.Unlock()
	next, err := l.nextFile()
	if errors.Is(err, errNoNewFile) {
		return err
	}
	if err != nil {
		return l.fail(err) // before a Step can get at the half-installed spare
	}
	if err := l.control.noteNewest(next.base); err != nil {
		return errors.Join(err, next.file.Close())
	}
	l.mu.Lock()
	l.active = next
	if next.base != old.base {
		l.bases = append(l.bases, next.base)
	}
	l.mu.Unlock()

	return old.retire(next.base)
}

// nextFile installs the file that follows the active one, with space for the
// next record and for all that is reserved.
func (l *Log) nextFile() (*activeFile, error) {
	l.mu.Lock()
	err := l.failure // if Step has failed, the spare cannot be trusted
	bulk := l.perSync >= bulkSync
	previous := l.bases[max(fileOf(l.bases, max(l.written, 1)-1), 0)]
	l.mu.Unlock()
	if err == nil && l.spare == nil {
		err = l.startSpare(l.nextSize(l.active))
	}
	if errors.Is(err, errNoNewFile) {
		err = l.useReserve()
	}
	if err != nil {
		return nil, err
	}
	base, first := l.written, l.written
	if len(l.inFlight) > 0 {
		first += parseRecordHeader(l.inFlight).size()
	}
	h := fileHeader{salt: l.dir.salt, base: base, previous: previous}
	covered := offsetIn(base, base+Position(len(l.inFlight)))
	if bulk {
		covered = l.spare.size
	}
	return l.installSpare(h, covered, offsetIn(base, max(first, l.reserved)))
}
