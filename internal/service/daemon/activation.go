package daemon

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/coreos/go-systemd/v22/activation"
)

// systemdSockets returns the listeners of a socket unit, if one started this process.
func systemdSockets() (all []net.Listener, err error) {
	for _, file := range activation.Files(true) {
		ln, err := net.FileListener(file)
		if err := errors.Join(err, file.Close()); err != nil {
			return nil, fmt.Errorf("systemd's socket %s: %w", file.Name(), err)
		}
		all = append(all, ln)
	}
	return all, nil
}

// takeSpare removes and returns the spare listener that is bound to an address, if there is one.
func (s *sockets) takeSpare(address string) net.Listener {
	want, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil
	}
	for i, ln := range s.spare {
		if has, isTCP := ln.Addr().(*net.TCPAddr); isTCP && has.Port == want.Port && (has.IP.Equal(want.IP) || want.IP == nil && has.IP.IsUnspecified()) {
			s.spare = slices.Delete(s.spare, i, i+1)
			return ln
		}
	}
	return nil
}
