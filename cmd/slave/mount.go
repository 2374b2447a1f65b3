package main

import (
	"cmp"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/tpckv/tpckv/internal/cmdline"
	"github.com/tpckv/tpckv/internal/datadir"
	"github.com/tpckv/tpckv/internal/mountcmd"
	"github.com/tpckv/tpckv/internal/posixfs/localstore"
)

func mountCommand() *cli.Command {
	return &cli.Command{
		Name:      "mount",
		Usage:     "mount a store of its own as a local file system",
		ArgsUsage: "MOUNTPOINT",
		Description: `It makes a store if DIR has none, and refuses one that belongs to a cluster. It
stays in the foreground until SIGINT, SIGTERM or umount, and exits with 0 only if
all that was written is committed. A full store gives ENOSPC; see --capacity.

Example:
  mkdir files
  slave mount --data store --capacity 10GiB files`,
		Flags:  mountcmd.Flags(),
		Action: withDir(mountStore),
	}
}

func mountStore(c *cli.Context, dir string) error {
	capacity, err := capacityOf(c)
	if err != nil {
		return err
	}
	m, err := mountcmd.Parse(c)
	if err != nil {
		return err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	if err := checkApart(dir, m.Dir); err != nil {
		return err
	}
	store, err := localstore.Open(dir, capacity)
	if err != nil {
		return datadir.Advise(dir, err)
	}
	err = m.Serve(c.Context, store, dir)
	return cmp.Or(err, store.Close())
}

// checkApart refuses a mount that would hide the store's own files, or be among them.
func checkApart(data, mountpoint string) error {
	switch {
	case within(data, mountpoint):
		return cmdline.Usagef("the mountpoint %s is, or contains, the data directory %s", mountpoint, data)
	case within(mountpoint, data):
		return cmdline.Usagef("the mountpoint %s is inside the data directory %s", mountpoint, data)
	}
	return nil
}
