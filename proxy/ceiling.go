package proxy

import "mproxy/admission"

// Ceiling is the most memory that a process with one Proxy takes, in bytes. docs/limits.md explains the terms.
type Ceiling struct {
	// Fixed covers the process, the least size of each table, and each disk's catalogue and origin's tokens.
	Fixed int64
	// Parsing is needed only while manifests of the largest size are parsed.
	Parsing int64
	// Memory covers the bodies and the tables that grow with the memory's size.
	Memory int64
	// Disk is the index of disks that are full of the smallest objects.
	Disk int64
	// Connection is for each connection, or each request under way on one that speaks HTTP/2.
	Connection int64
}

// With returns the ceiling at a number of connections.
func (c Ceiling) With(connections int) int64 {
	return c.Fixed + c.Parsing + c.Memory + c.Disk + int64(connections)*c.Connection
}

// MemoryCeiling returns the ceiling that follows from opts.
func MemoryCeiling(opts Options) Ceiling {
	const process, eachDisk, eachOrigin = 320 << 20, 48 << 20, 32 << 20
	disks := opts.disks()
	cfg := &opts.Cache
	c := Ceiling{
		Fixed:   process + eachDisk*int64(len(disks)) + eachOrigin*int64(len(opts.Origins)),
		Parsing: 256 << 20, Memory: 2 * cfg.MemorySize, Disk: cfg.DiskSize / 10, Connection: 256 << 10,
	}
	if admission.New(*cfg).TitleMemory() > cfg.StandardTitleMemory() { // the policy has a record for every object
		c.Memory, c.Disk = 3*cfg.MemorySize, cfg.DiskSize/4
	}
	return c
}
