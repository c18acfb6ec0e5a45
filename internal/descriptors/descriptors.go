// Package descriptors shares out the process's limit on open files.
package descriptors

import (
	"errors"
	"net"
	"strings"
	"syscall"
)

// Limit returns how many files the process may have open.
func Limit() int {
	const most = 1 << 30
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return most
	}
	return int(min(limit.Cur, most))
}

// ForViewers returns how many viewers' connections fit in a limit. The rest is kept for listeners, origins and disks.
func ForViewers(limit, disks int) int {
	const forTheProcess, forADisk = 128, 96
	return max(limit-min(limit/4+forTheProcess+forADisk*disks, limit/8*5), 1)
}

// ForOpenBodies returns how many bodies may be kept open only for speed.
func ForOpenBodies(limit int) int { return max(limit/8, 1) }

// ForWrites returns how many bodies may be open at once to be written.
func ForWrites(limit int) int { return max(limit/16, 1) }

// IsShortage reports whether an error says that the process or the system has no descriptor left.
func IsShortage(err error) bool {
	if lookup, ok := errors.AsType[*net.DNSError](err); ok { // It keeps only the text of its cause.
		return strings.Contains(lookup.Err, syscall.EMFILE.Error())
	}
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}
