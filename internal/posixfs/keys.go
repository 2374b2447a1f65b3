package posixfs

import "fmt"

// This file explains a file system's keys to those who copy them without mounting it.

// A KeyKind says what a key holds.
type KeyKind int

// The kinds of key.
const (
	OtherKey      KeyKind = iota // not a file system's
	SuperblockKey                // without which it does not mount
	InodeKey                     // a file's attributes
	ContentsKey                  // a file's bytes; if the key is missing, they read as zeros
	EntryKey                     // a name in a directory
	OrphanKey                    // marks a file that has no name
)

// A Key is what a key stands for. In key order, all contents come before all
// entries and inodes.
type Key struct {
	Kind KeyKind
	Ino  Ino // of the file or, for an entry, of its directory
}

// ParseKey takes any key.
func ParseKey(key string) Key {
	if key == superKey {
		return Key{Kind: SuperblockKey}
	}
	if ino, ok := numberAfter(inodePrefix, key); ok {
		return Key{InodeKey, Ino(ino)}
	}
	if ino, ok := numberAfter(dataPrefix, key); ok {
		return Key{ContentsKey, Ino(ino)}
	}
	if ino, ok := numberAfter(orphanPrefix, key); ok {
		return Key{OrphanKey, Ino(ino)}
	}
	const positionSize = 8
	if ino, ok := numberAfter(entryPrefix, key[:max(len(key)-positionSize, 0)]); ok {
		return Key{EntryKey, Ino(ino)}
	}
	return Key{}
}

func (k Key) String() string {
	switch k.Kind {
	case SuperblockKey:
		return "the superblock"
	case InodeKey:
		return fmt.Sprintf("the attributes of inode %d", k.Ino)
	case ContentsKey:
		return fmt.Sprintf("the contents of inode %d", k.Ino)
	case EntryKey:
		return fmt.Sprintf("a name in the directory with inode %d", k.Ino)
	case OrphanKey:
		return fmt.Sprintf("the mark of deleted inode %d", k.Ino)
	}
	return "an unknown key"
}

// ParseEntry returns the name and the file that the value of an EntryKey has.
func ParseEntry(value []byte) (name string, ino Ino, err error) {
	l, err := decodeLink(value)
	return l.name, l.ino, err
}

// SignatureKeys returns keys of which every file system has all, and other data has none.
func SignatureKeys() []string { return []string{superKey, inodeKey(Root)} }
