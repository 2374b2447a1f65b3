// Package clusterstore keeps a file system in a cluster, where one mount at a
// time owns it.
//
// A file system's keys are in the space kv.Files, under its name:
//
//	NAME/owner    who has mounted it, or empty. Its version is the fencing token
//	NAME/beat     touched three times a second by the owner
//	NAME/commits  touched by each commit
//	NAME/voids    touched to make sure that a lost commit can no longer apply
//	NAME/fs/KEY   what the file system stores
//
// Every read and write is on condition of the token, which a takeover changes.
// Time decides only when a takeover is tried, and never who may commit.
//
// To touch a key is to truncate it to its size of zero. That gives it a new
// version and needs no space, so it works in a full cluster.
package clusterstore

import (
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/tpckv/tpckv/client"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/kv"
)

// DefaultName is the file system of those who name none.
const DefaultName = "default"

// A name has no slash, so no name's keys are among another's.
var nameSyntax = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// CheckName returns kv.ErrInvalid unless a file system can have that name.
func CheckName(name string) error {
	if !nameSyntax.MatchString(name) {
		return kv.Errorf(kv.Invalid, "the name of a file system is a letter or digit followed by up to 63 letters, digits and ._-, all ASCII; %s is not",
			kv.Quote(name))
	}
	return nil
}

// keys are those of one file system.
type keys struct {
	owner, beat, commits, voids string
	contents                    string // a prefix
}

func keysOf(name string) keys {
	return keys{layout.FileSystemOwner(name), name + "/beat", name + "/commits", name + "/voids", layout.FileSystemPrefix(name)}
}

func touch(key string) kv.Op { return kv.Truncate(key, 0) }

// inFiles makes a transaction of ops, which it moves to kv.Files.
func inFiles(ops ...kv.Op) kv.Txn {
	for i := range ops {
		ops[i].Space = kv.Files
	}
	return kv.Txn{Ops: ops}
}

// A FileSystem is one of those in a cluster.
type FileSystem struct {
	Name string `json:"name"`

	// Holder has mounted it and not unmounted it, but may have died since.
	Holder *Holder `json:"holder,omitempty"`
}

// List returns the cluster's file systems, in order. It only reads.
func List(ctx context.Context, c *client.Client) ([]FileSystem, error) {
	status, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	names, err := listNames(ctx, c)
	if err != nil {
		return nil, err
	}
	systems := []FileSystem{}
	for _, name := range names {
		outcome, err := c.Txn(ctx, inFiles(kv.Get(keysOf(name).owner)))
		if err != nil {
			return nil, err
		}
		if owner := outcome.Results[0]; owner.Found {
			systems = append(systems, FileSystem{name, decodeHolder(owner.Value, status.Cluster)})
		}
	}
	return systems, nil
}

// listNames reads one key of each file system, and skips the rest.
func listNames(ctx context.Context, c *client.Client) (names []string, _ error) {
	for after := ""; ; {
		key, err := firstKey(ctx, c, kv.Range{Space: kv.Files, After: after, Limit: 1})
		if errors.Is(err, kv.ErrNotFound) {
			slices.Sort(names)
			return names, nil
		} else if err != nil {
			return nil, err
		}
		after = key
		if name, _, ok := strings.Cut(key, "/"); ok && CheckName(name) == nil {
			names, after = append(names, name), name+string(rune('/'+1))
		}
	}
}

func firstKey(ctx context.Context, c *client.Client, r kv.Range) (string, error) {
	for entry, err := range c.List(ctx, r) {
		return entry.Key, err
	}
	return "", kv.ErrNotFound
}
