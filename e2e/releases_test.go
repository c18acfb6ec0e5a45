//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"mproxy/internal/testkit/fixture"
)

// releases are the released commits. Today's mproxy opens their cache folders, and keeps
// every name that they have published. To add one, add its line.
var releases = []string{
	"d0c18ad",
	"2e6f8a7",
}

// version is a source tree and the binary built from it.
type version struct{ source, binary string }

func today() version { return version{fixture.Root(), binary} }

// forEachRelease runs a subtest for each release.
func forEachRelease(t *testing.T, test func(t *testing.T, release version)) {
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) { test(t, buildRelease(t, commit)) })
	}
}

// buildRelease builds a commit from git history, unless an earlier test has.
func buildRelease(t *testing.T, commit string) version {
	dir := filepath.Join(filepath.Dir(binary), commit)
	release := version{filepath.Join(dir, "source"), filepath.Join(dir, "mproxy")}
	if _, err := os.Stat(release.binary); err == nil {
		return release
	}
	if out, err := exec.Command("git", "-C", fixture.Root(), "cat-file", "-e", commit+"^{commit}").CombinedOutput(); err != nil {
		t.Skipf("this tree is not a git checkout that holds release %s; use a full clone (%v: %s)", commit, err, out)
	}
	archive := filepath.Join(t.TempDir(), "source.tar")
	fixture.Check(t, os.MkdirAll(release.source, 0o700))
	run(t, fixture.Root(), "git", "archive", "--output", archive, commit)
	run(t, release.source, "tar", "-xf", archive)
	run(t, release.source, "go", "build", "-buildvcs=false", "-o", release.binary, "./cmd/mproxy")
	return release
}
