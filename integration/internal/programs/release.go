package programs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

// releaseCommit is the last release, from which a cluster must be able to upgrade.
const releaseCommit = "6f9f06abdf9a140f0dca4559b9f18c4ab28175fe"

// ErrNoRelease says that the release's source is not available, as in a shallow
// clone or a source archive.
var ErrNoRelease = errors.New("the last release is not in the git history")

// BuildRelease builds the programs of the last release once, from this
// repository's history, and returns their directory.
var BuildRelease = sync.OnceValues(func() (string, error) {
	archive, err := releaseArchive()
	if err != nil {
		return "", err
	}
	source, built := filepath.Join(binaries, "release-source"), filepath.Join(binaries, "release")
	if err := errors.Join(os.Mkdir(source, 0o700), os.Mkdir(built, 0o700)); err != nil {
		return "", err
	}
	unpack := exec.Command("tar", "-x", "-f", "-", "-C", source)
	unpack.Stdin = bytes.NewReader(archive)
	if out, err := unpack.CombinedOutput(); err != nil {
		return "", fmt.Errorf("tar: %w\n%s", err, out)
	}
	// Without -trimpath the temporary directory's name is part of the key in Go's
	// build cache, and every run would compile the release again.
	return built, goBuild(source, "-trimpath", "-o", built, "./cmd/...")
})

func releaseArchive() ([]byte, error) {
	top, err := topDirectory()
	if err != nil {
		return nil, err
	}
	var complaint strings.Builder
	git := exec.Command("git", "-C", top, "archive", "--format=tar", releaseCommit)
	git.Stderr = &complaint
	archive, err := git.Output()
	if err != nil {
		return nil, fmt.Errorf("%w: git archive %s: %w: %s", ErrNoRelease, releaseCommit, err, strings.TrimSpace(complaint.String()))
	}
	return archive, nil
}
