// Package accesslog reads access logs, working out their compression, encoding and
// format from their content.
package accesslog

import (
	"mproxy/segments"
)

// Record is one request. Its strings share memory with the lines around it, so
// clone any that is kept.
type Record struct {
	Time         int64 // Unix nanoseconds
	Host, Target string
	Client       segments.Client
	// Bytes is what was sent, and Size the whole object's length or -1.
	Bytes, Size int64
	// First is where a range starts, or -1 if that was not logged.
	First int64
	// Location is the CDN's edge that served it.
	Location string
	Flags    Flags
	// Place is what a manifest said of it, if the log tells.
	Place *segments.Place
	// Ruling is set if the reader is ForRules, or if mproxy has logged a part of the cache.
	Ruling *Ruling
}

// Ruling is what a line says that matters only to rules.
type Ruling struct {
	// Address is the client's, as it was logged.
	Address string
	// Ours is set for mproxy's own log, whose Target is a cache key. Asked is then the path before
	// any rewrite, and Part the part of the cache.
	Ours        bool
	Asked, Part string
}

// Flags are what else a log says of a request.
type Flags uint8

// The flags.
const (
	Ranged      Flags = 1 << iota // the status was 206
	WithHeaders                   // Bytes includes the response's header
	Hit                           // the logging cache had it
	Miss                          // it did not
	Live
	Uncacheable
	Sampled // the log holds only a share of the requests
)

// A skip is the reason that a line is not used. The names appear in reports.
type skip string

const (
	used      skip = ""
	ignored   skip = "-" // a header or a comment, which is not counted as a line
	malformed skip = "malformed"
	tooLong   skip = "too_long"
	cut       skip = "cut_short"
	badTime   skip = "bad_time"
	badSize   skip = "bad_size"
	// partialSize is HAProxy's +243: what had been sent when the line was written.
	partialSize skip = "partial_size"
	notGET      skip = "not_get"
	// forPeer is a request that another node of a fleet has passed on, and has logged itself.
	forPeer    skip = "for_peer"
	noBody     skip = "no_body"
	redirected skip = "redirect"
	unchanged  skip = "not_modified"
	failed     skip = "error_status"
	shield     skip = "shield"
)

// understood reports whether the line was read, whether or not it is used.
func (s skip) understood() bool {
	return s != malformed && s != tooLong && s != cut && s != badTime && s != badSize && s != ignored
}
