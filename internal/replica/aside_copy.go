package replica

import (
	"cmp"
	"crypto/sha256"
	"errors"

	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/kv"
	"github.com/tpckv/tpckv/storage"
)

const (
	// defaultBlockSize is that of a store whose options name none.
	defaultBlockSize = 16 << 10

	// pieceBlocks is the most blocks that one action copies.
	pieceBlocks = 16

	// actionCost is what an action takes of the budget, beside its name and its
	// data. Without it, one call would copy any number of empty values.
	actionCost = 64
)

// An asideCopy is one call of SetAside. All progress is in the side store, so calls
// for different names may alternate, and a copy goes on after a restart.
type asideCopy struct {
	replica *Replica
	source  sparseReader
	dir     string
	side    *sideStore // nil while there is none in dir
	budget  int64

	spent     int64 // of the budget
	completed int   // values that this call has made whole
}

// partialName is where a value is gathered that takes several actions. That file
// has the value's version, and its size says how far the copy has come. It is in
// the space of request ids, which a salvage leaves out.
func partialName(name tpc.Name) string {
	sum := sha256.Sum256([]byte(name))
	return "\x03" + string(sum[:])
}

func (c *asideCopy) run(names []tpc.Name) (done bool, err error) {
	c.side, err = c.replica.findSideStore(c.dir)
	if err != nil {
		return false, sideError{err}
	}
	done, err = c.copyAll(names)
	if err != nil || c.side == nil {
		return done, err
	}
	if done {
		if err := c.dropPartials(names); err != nil {
			return false, err
		}
	}
	// A call that wrote nothing syncs too. The call that wrote the values may have
	// ended before its sync, with an error from the slave's own store.
	if err := c.side.Sync(); err != nil {
		return false, sideError{err}
	}
	if err := c.writeBack(); err != nil {
		return false, sideError{err}
	}
	return done, nil
}

// copyAll reports whether it has reached the end of names.
func (c *asideCopy) copyAll(names []tpc.Name) (done bool, err error) {
	for _, name := range names {
		file, found, err := c.source.Stat(name)
		if err != nil {
			return false, err
		}
		if !found || file.Version == 0 {
			continue
		}
		finished, err := c.copyFile(file)
		if err != nil || !finished {
			return false, err
		}
	}
	return true, nil
}

// copyFile reports whether it is finished with a file: the side store has all of
// it, or it cannot be read.
func (c *asideCopy) copyFile(file tpc.File) (finished bool, err error) {
	offset, whole := c.progress(file)
	for !whole {
		if c.spent >= c.budget {
			return false, nil
		}
		p, err := c.read(file, offset)
		if errors.Is(err, kv.ErrDamaged) {
			// The part before the damage stays until all names are done. Otherwise each
			// call would spend its budget on that part again, and not reach later names.
			return true, nil
		}
		if err != nil {
			return false, err
		}
		if err := c.write(file, p, offset == 0); err != nil {
			return false, sideError{err}
		}
		offset = p.end()
		whole = offset == file.Size
	}
	return true, nil
}

// progress returns how much of this version of a file the side store has.
func (c *asideCopy) progress(file tpc.File) (offset int64, whole bool) {
	if c.side == nil {
		return 0, false
	}
	// Stat does no I/O. If the store has failed, the next write or the sync says so.
	if info, err := c.side.Stat(string(file.Name)); err == nil && info.Version == file.Version {
		return file.Size, true
	}
	// The version must match, or a value that was written between two calls would
	// be set aside with its old beginning and its new end.
	if info, err := c.side.Stat(partialName(file.Name)); err == nil && info.Version == file.Version && info.Size < file.Size {
		return info.Size, false
	}
	return 0, false
}

// A piece is a run of a file's data. It is empty if the file ends in a hole.
type piece struct {
	offset int64
	data   []byte
}

func (p piece) end() int64 { return p.offset + int64(len(p.data)) }

// read returns the first piece of a file from offset on. The piece stops at the
// next hole, so that the copy is as sparse as the file.
func (c *asideCopy) read(file tpc.File, offset int64) (piece, error) {
	start, err := c.source.NextData(file.Name, offset)
	if err != nil {
		return piece{}, err
	}
	block := int64(cmp.Or(c.replica.sides.geometry.BlockSize, defaultBlockSize))
	limit := min(file.Size, start+min(pieceBlocks*block, c.budget-c.spent))
	end := start
	for end < limit {
		next, err := c.source.NextData(file.Name, end)
		if err != nil {
			return piece{}, err
		}
		if next > end {
			break
		}
		end = min(file.Size, (end/block+1)*block)
	}
	p := piece{start, make([]byte, end-start)}
	if len(p.data) == 0 {
		return p, nil
	}
	return p, c.source.ReadAt(file.Name, p.data, start)
}

// write stores a piece. Only the last piece gives the copy its real name, so an
// older version under that name stays until the new one is whole.
func (c *asideCopy) write(file tpc.File, p piece, first bool) (err error) {
	if c.side == nil {
		c.side, err = c.replica.openSideStore(c.dir)
		if err != nil {
			return err
		}
	}
	name, partial, last := string(file.Name), partialName(file.Name), p.end() == file.Size
	err = c.side.commit(func(a *storage.Action) error {
		if first && last && p.offset == 0 {
			return errors.Join(a.Put(name, p.data), a.SetExpiry(name, file.Expiry), a.SetVersion(name, file.Version))
		}
		if first {
			// What is left of another version would show through this one's holes.
			if err := a.Put(partial, nil); err != nil {
				return err
			}
		}
		if err := a.WriteAt(partial, p.data, p.offset); err != nil {
			return err
		}
		if !last {
			return a.SetVersion(partial, file.Version)
		}
		return errors.Join(a.Truncate(partial, file.Size), a.Rename(partial, name), a.SetExpiry(name, file.Expiry), a.SetVersion(name, file.Version))
	})
	if err != nil {
		return err
	}
	c.spent += actionCost + int64(len(name)+len(p.data))
	if last {
		c.completed++
	}
	return nil
}

// dropPartials deletes the beginnings of values that turned out to be unreadable,
// or that were deleted or replaced during the copy.
func (c *asideCopy) dropPartials(names []tpc.Name) error {
	for _, name := range names {
		partial := partialName(name)
		if _, err := c.side.Stat(partial); errors.Is(err, storage.ErrNotFound) {
			continue
		}
		if err := c.side.commit(func(a *storage.Action) error { return a.Delete(partial) }); err != nil {
			return sideError{err}
		}
	}
	return nil
}

// writeBack does the side store's background work, in proportion to what this call
// wrote. Otherwise values would gather in memory until the log is full, and one
// call would then have to write all of them back.
func (c *asideCopy) writeBack() error {
	const minSteps, bytesPerStep = 4, 128 << 10
	for range minSteps + c.spent/bytesPerStep {
		worked, err := c.side.Step()
		if err != nil || !worked {
			return err
		}
	}
	return nil
}
