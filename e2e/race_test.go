//go:build e2e && race

package e2e

// buildFlags give the binary under test the race detector too.
var buildFlags = []string{"-race"}
