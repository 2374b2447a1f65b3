package layout

import "strings"

// A cluster keeps what a file system stores under that file system's name, which
// has no slash, and this.
const fileSystemInfix = "/fs/"

// FileSystemPrefix begins the keys, in kv.Files, that the named file system stores.
func FileSystemPrefix(name string) string { return name + fileSystemInfix }

// FileSystemOwner is the key, in kv.Files, that says who has mounted the named file system.
func FileSystemOwner(name string) string { return name + "/owner" }

// SplitFileSystemKey takes a FileSystemPrefix off a key, if the key has one.
func SplitFileSystemKey(key string) (name, rest string, ok bool) {
	name, rest, ok = strings.Cut(key, fileSystemInfix)
	return name, rest, ok && !strings.Contains(name, "/")
}
