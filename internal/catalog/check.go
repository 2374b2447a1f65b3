package catalog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
)

// This file checks the structure of a bbolt file, with plain reads. bbolt trusts
// that structure: a wrong page number makes it overwrite a page that is in use, or
// loop until memory runs out, and no recover catches either.

// Numbers are in the machine's byte order. A page begins with a header, and may run
// on over further pages:
//
//	| its number: 8 | type: 2 | elements: 2 | further pages: 4 |
//
// The first two are meta pages, which take turns at describing the latest transaction:
//
//	| magic: 4 | version: 4 | page size: 4 | flags: 4 | root page: 8 | 8 more |
//	| freelist's page: 8 | pages in use: 8 | transaction: 8 | FNV-1a of all before it: 8 |
//
// The others have elements, whose offsets count from the element's own start:
//
//	branch    | key's offset: 4 | key's size: 4 | child page: 8 |
//	leaf      | is a bucket: 4 | key's offset: 4 | key's size: 4 | value's size: 4 |
//	freelist  | a free page: 8 |
//
// A bucket's value is its root page in 8 bytes and 8 more. If the root is 0, the
// bucket's only leaf follows.
const (
	pageHeaderSize   = 16
	elementSize      = 16
	bucketHeaderSize = 16
	metaChecksum     = 56 // an offset
	metaLength       = 64

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10

	longFreelist = 0xFFFF // in place of the number of elements: the first element has it
)

var native = binary.NativeEndian

// A meta is what a meta page says.
type meta struct {
	pageSize, root, freelist, pagesInUse, transaction uint64
}

// checkFile checks the pages of the file at path. Nobody may be writing to it.
func checkFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return checkPages(f, info.Size())
}

// checkPages wants both meta pages intact. If the newer is damaged, bbolt goes
// back to the older without a word. The master would forget a vote or an entry
// that it has acknowledged, and could help elect a leader that lacks the entry.
func checkPages(f io.ReaderAt, size int64) error {
	if size == 0 {
		return errors.New("it is empty") // bbolt would take it for a new file
	}
	latest, err := readMeta(f, 0)
	if err != nil {
		return err
	}
	second, err := readMeta(f, int64(latest.pageSize))
	if err != nil {
		return err
	}
	if second.transaction > latest.transaction {
		latest = second
	}
	used := latest.pagesInUse * latest.pageSize
	if uint64(size) < used {
		return fmt.Errorf("it is cut short: it has %d of %d bytes", size, used)
	}
	w := pageWalk{data: make([]byte, used), pageSize: latest.pageSize, claimed: make([]bool, latest.pagesInUse)}
	if _, err := f.ReadAt(w.data, 0); err != nil {
		return err
	}
	if err := w.checkTree(latest.root); err != nil {
		return err
	}
	return w.checkFreelist(latest.freelist)
}

func readMeta(f io.ReaderAt, offset int64) (meta, error) {
	fields := make([]byte, metaLength)
	if _, err := f.ReadAt(fields, offset+pageHeaderSize); errors.Is(err, io.EOF) {
		return meta{}, errors.New("it is cut short")
	} else if err != nil {
		return meta{}, err
	}
	sum := fnv.New64a()
	sum.Write(fields[:metaChecksum])
	if sum.Sum64() != native.Uint64(fields[metaChecksum:]) {
		return meta{}, fmt.Errorf("the meta page at byte %d fails its checksum", offset)
	}
	return meta{
		pageSize:    uint64(native.Uint32(fields[8:])),
		root:        native.Uint64(fields[16:]),
		freelist:    native.Uint64(fields[32:]),
		pagesInUse:  native.Uint64(fields[40:]),
		transaction: native.Uint64(fields[48:]),
	}, nil
}

// A pageWalk checks that each page has one use, and each element lies within its page.
type pageWalk struct {
	data     []byte
	pageSize uint64
	claimed  []bool
}

func badPage(number uint64) error { return fmt.Errorf("page %d makes no sense", number) }

func pageType(page []byte) uint16  { return native.Uint16(page[8:]) }
func pageCount(page []byte) uint64 { return uint64(native.Uint16(page[10:])) }

func (w *pageWalk) claim(number uint64) error {
	if number < 2 || number >= uint64(len(w.claimed)) {
		return fmt.Errorf("it refers to page %d, which is not one of its data pages", number)
	}
	if w.claimed[number] {
		return fmt.Errorf("page %d has two uses", number)
	}
	w.claimed[number] = true
	return nil
}

// claimPage returns a page with its further pages.
func (w *pageWalk) claimPage(number uint64) ([]byte, error) {
	if err := w.claim(number); err != nil {
		return nil, err
	}
	page := w.data[number*w.pageSize:]
	if native.Uint64(page) != number {
		return nil, badPage(number)
	}
	further := uint64(native.Uint32(page[12:]))
	for i := range further {
		if err := w.claim(number + 1 + i); err != nil {
			return nil, err
		}
	}
	return page[:(1+further)*w.pageSize], nil
}

func (w *pageWalk) checkTree(number uint64) error {
	page, err := w.claimPage(number)
	if err != nil {
		return err
	}
	if pageType(page) == branchPage {
		return w.checkBranch(number, page)
	}
	return w.checkLeaf(number, page)
}

func hasRoomForElements(page []byte) bool {
	return len(page) >= pageHeaderSize && pageHeaderSize+pageCount(page)*elementSize <= uint64(len(page))
}

func (w *pageWalk) checkBranch(number uint64, page []byte) error {
	if !hasRoomForElements(page) || pageCount(page) == 0 {
		return badPage(number)
	}
	for i := range pageCount(page) {
		element := page[pageHeaderSize+i*elementSize:]
		keyEnd := uint64(native.Uint32(element)) + uint64(native.Uint32(element[4:]))
		if keyEnd > uint64(len(element)) {
			return badPage(number)
		}
		if err := w.checkTree(native.Uint64(element[8:])); err != nil {
			return err
		}
	}
	return nil
}

// checkLeaf takes a page, or the leaf of a bucket that lies within page number.
func (w *pageWalk) checkLeaf(number uint64, page []byte) error {
	if !hasRoomForElements(page) || pageType(page) != leafPage {
		return badPage(number)
	}
	for i := range pageCount(page) {
		element := page[pageHeaderSize+i*elementSize:]
		valueStart := uint64(native.Uint32(element[4:])) + uint64(native.Uint32(element[8:]))
		valueEnd := valueStart + uint64(native.Uint32(element[12:]))
		if valueStart < elementSize || valueEnd > uint64(len(element)) {
			return badPage(number)
		}
		if isBucket := native.Uint32(element)&1 != 0; isBucket {
			if err := w.checkBucket(number, element[valueStart:valueEnd]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *pageWalk) checkBucket(number uint64, value []byte) error {
	if len(value) < bucketHeaderSize {
		return badPage(number)
	}
	if root := native.Uint64(value); root != 0 {
		return w.checkTree(root)
	}
	return w.checkLeaf(number, value[bucketHeaderSize:])
}

func (w *pageWalk) checkFreelist(number uint64) error {
	page, err := w.claimPage(number)
	if err != nil {
		return err
	}
	count, free := pageCount(page), page[pageHeaderSize:]
	if count == longFreelist {
		count, free = native.Uint64(free), free[8:]
	}
	if pageType(page) != freelistPage || count > uint64(len(free)/8) {
		return badPage(number)
	}
	for i := range count {
		if err := w.claim(native.Uint64(free[8*i:])); err != nil {
			return err
		}
	}
	return nil
}
