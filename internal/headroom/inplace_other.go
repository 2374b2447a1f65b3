//go:build !linux

package headroom

import "github.com/tpckv/tpckv/disk"

func overwritesInPlace(disk.FS, string) bool { return false }
