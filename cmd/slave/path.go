package main

import (
	"iter"
	"os"
	"path/filepath"
)

// within reports whether the way to an absolute path, which need not exist, leads
// through dir: as it is written, or with its symbolic links followed.
func within(path, dir string) bool {
	outer, err := os.Stat(dir)
	if err != nil {
		return false
	}
	for step := range ancestry(path) {
		resolved, err := filepath.EvalSymlinks(step)
		if err != nil {
			continue
		}
		for above := range ancestry(resolved) {
			if info, err := os.Stat(above); err == nil && os.SameFile(info, outer) {
				return true
			}
		}
	}
	return false
}

// ancestry yields path, and then each directory above it.
func ancestry(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for step := path; yield(step) && step != filepath.Dir(step); {
			step = filepath.Dir(step)
		}
	}
}
