// Package layout names what is in a data directory, and where a cluster keeps a
// file system.
package layout

// The parts of a store.
const (
	Cells = "cells.img"
	Log   = "log" // a directory
)

// Identity is the file that says which slave a store belongs to.
const Identity = "identity"

// Aside is a directory with a slave's side stores, which hold values that catch-up
// has replaced.
const Aside = "aside"

// Catalog is a master's file.
const Catalog = "catalog.db"

// Damaged is the directory in which a master keeps the catalogs that it has set aside.
const Damaged = "damaged"

// Headroom is a directory of files that only hold disk space, for a slave or a master.
const Headroom = "headroom"
