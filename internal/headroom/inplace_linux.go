package headroom

import (
	"golang.org/x/sys/unix"

	"github.com/tpckv/tpckv/disk"
)

// overwritesInPlace reports whether dir is on a file system that is known never to
// need space for an overwrite. XFS is not: it does once a file has been cloned.
func overwritesInPlace(fsys disk.FS, dir string) bool {
	var st unix.Statfs_t
	if fsys != disk.OS || unix.Statfs(dir, &st) != nil {
		return false
	}
	return st.Type == unix.EXT4_SUPER_MAGIC || st.Type == unix.TMPFS_MAGIC
}
