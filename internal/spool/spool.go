// Package spool makes the temporary files in which a command keeps data while it
// checks it.
package spool

import "os"

// Create returns a file that has no name, and so vanishes however the process
// ends. It is in TMPDIR or else, since /tmp is often held in memory, in /var/tmp.
func Create() (file *os.File, err error) {
	const pattern = "kvctl-"
	if os.Getenv("TMPDIR") == "" {
		file, _ = os.CreateTemp("/var/tmp", pattern) // if that fails, /tmp has to do
	}
	if file == nil {
		if file, err = os.CreateTemp("", pattern); err != nil {
			return nil, err
		}
	}
	if err := os.Remove(file.Name()); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}
