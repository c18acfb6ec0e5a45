package rig

import (
	"net"
	"path/filepath"
)

// NATS runs a NATS server with JetStream at a loopback address, with its streams in dir.
func NATS(dir, address string, flags ...string) (*Process, error) {
	host, port, _ := net.SplitHostPort(address)
	args := []string{"--addr", host, "--port", port, "--jetstream", "--store_dir", filepath.Join(dir, "streams")}
	return Start(Command("nats-server", append(args, flags...)...), dir, address)
}
