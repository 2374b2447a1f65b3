package salvage

import (
	"context"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/tpckv/tpckv/internal/backup"
	"github.com/tpckv/tpckv/internal/layout"
	"github.com/tpckv/tpckv/internal/posixfs"
	"github.com/tpckv/tpckv/internal/posixfs/clusterstore"
	"github.com/tpckv/tpckv/internal/posixfs/localstore"
	"github.com/tpckv/tpckv/kv"
)

// writeAlone writes a store that belongs to no cluster. Its files become keys, except
// that those of a local mount become the cluster's default file system.
func (s *Source) writeAlone(ctx context.Context, out io.Writer, report func(backup.Problem) error, result *Result) (err error) {
	// A program chooses its own ids, and some are beyond any cluster's.
	if highest := s.highestVersion(); backup.CanRestore(highest) {
		result.Version = highest
	}
	mounted := slices.ContainsFunc(posixfs.SignatureKeys(), func(key string) bool {
		_, err := s.store.Stat(localstore.Prefix + key)
		return err == nil
	})
	w := backup.NewWriter(out, result.Header, report)
	defer w.Close()
	for it := range s.aloneItems(mounted) {
		if err := s.addFile(ctx, w, report, it); err != nil {
			return err
		}
	}
	if mounted {
		// With an empty owner, the file system is listed and nobody holds it.
		result.FileSystem = clusterstore.DefaultName
		if _, err := w.Add(kv.Files, kv.Entry{Key: layout.FileSystemOwner(result.FileSystem)}, strings.NewReader("")); err != nil {
			return err
		}
	}
	result.Summary, err = w.Finish()
	return err
}

// aloneItems yields the files in the order of a backup.
func (s *Source) aloneItems(mounted bool) iter.Seq[item] {
	return func(yield func(item) bool) {
		for file := range s.files("") {
			inMount := mounted && strings.HasPrefix(string(file.Name), localstore.Prefix)
			if !inMount && !yield(item{kv.Keys, string(file.Name), file}) {
				return
			}
		}
		if !mounted {
			return
		}
		for file := range s.files(localstore.Prefix) {
			key, inMount := strings.CutPrefix(string(file.Name), localstore.Prefix)
			if !inMount || !yield(item{kv.Files, layout.FileSystemPrefix(clusterstore.DefaultName) + key, file}) {
				return
			}
		}
	}
}

func (s *Source) addFile(ctx context.Context, w *backup.Writer, report func(backup.Problem) error, it item) error {
	if written, err := s.add(ctx, w, it); !written {
		return err
	}
	if problem, found := s.doubt(it); found {
		if err := report(problem); err != nil {
			return err
		}
	}
	info, err := s.store.Stat(string(it.file.Name))
	if err != nil || len(info.Meta) == 0 {
		return err
	}
	return report(it.problem(backup.NoMetadata, "it was "+strconv.Quote(string(info.Meta))))
}
