package peers

import (
	"net/url"
	"strconv"
	"strings"
)

// This file keeps an edge from refilling from a shield that has yet to apply a purge. Every request to an origin says in a comment
// in Via how far its node has got. That passes through balancers and further shields, so no node needs to know which are its shields.

const stampStart = " (purges "

// stampedPosition is a position with its comment.
type stampedPosition struct {
	Position
	stamp string
}

// stamp returns the comment for a position.
func (d *Directory) stamp(p Position) string {
	if p.Stream == "" {
		return ""
	}
	return stampStart + d.seal(url.Values{"s": {p.Stream}, "n": {strconv.FormatUint(p.Begun, 10)}}, "via") + ")"
}

// Stamp returns the comment that follows this node's name in Via, if there is one.
func (d *Directory) Stamp() string { return d.position.Load().stamp }

// IsBehind reports whether a request's Via shows a node of this fleet that has begun a purge which this node has not finished.
func (d *Directory) IsBehind(via string) bool {
	const mostStamps = 8
	own := d.position.Load()
	for range mostStamps {
		start := strings.LastIndex(via, stampStart) // The last are the nodes', whatever a viewer has sent.
		if start < 0 {
			break
		}
		if !strings.HasPrefix(via[start:], own.stamp) || own.stamp == "" || own.Applied < own.Begun {
			sealed, _, _ := strings.Cut(via[start+len(stampStart):], ")")
			if values, proven := d.open(sealed, "via"); proven && (values.Get("s") != own.Stream || uint64(number(values, "n")) > own.Applied) {
				return true
			}
		}
		via = via[:start]
	}
	return false
}
