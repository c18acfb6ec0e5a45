// Package segments says what a request is: which title and file it belongs to,
// where in that file it lies, and which viewer sent it.
//
// A title is one video or channel with all its renditions. A file is one
// rendition: its segments in order. A viewer is one playback of one track.
// The answers come from HLS and DASH manifests where one has been seen, and
// from the shape of the URL otherwise.
package segments

import (
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
)

// BlockSize is the size of the aligned blocks in which large bodies are cached.
const BlockSize = 1 << 20

// MaxWholeSize is the largest body that is cached in one piece.
const MaxWholeSize = 16 << 20

// ID names a title, file, segment or viewer. It is a hash that is stable across
// processes, so it may be stored. Zero means none.
type ID uint64

// Hash returns the ID of a name.
func Hash(name string) ID { return ID(xxhash.Sum64String(name)) }

// With derives the ID of something named within id.
func (id ID) With(part ID) ID {
	const golden = 0x9e3779b97f4a7c15 // odd, so that multiplying loses nothing
	h := (uint64(id)*golden ^ uint64(part)) * golden
	return ID(h ^ h>>32)
}

// Kind is the role of an object in a stream.
type Kind uint8

// The kinds of object.
const (
	Other    Kind = iota // not known to be part of a stream
	Playlist             // a manifest of HLS, DASH, Smooth Streaming or HDS
	Media                // audio, video or subtitles
	Init                 // an initialization segment
	Part                 // a low-latency partial segment
	Key                  // a decryption key or licence
)

// String returns the kind's name in lower case.
func (k Kind) String() string {
	return [...]string{"other", "manifest", "media", "init", "part", "key"}[k]
}

// IsMedia reports whether objects of this kind are immutable pieces of a stream.
func (k Kind) IsMedia() bool { return k == Media || k == Init || k == Part }

// Track separates the files that a player reads side by side from those that
// it switches between.
type Track uint8

// The tracks. Muxed and unrecognised files count as Video.
const (
	Video Track = iota
	Audio
	Text
)

// Place is where an object lies in the catalogue.
type Place struct {
	Kind  Kind
	Track Track
	// Live is set while the file's manifest is still growing. For a manifest, it is
	// set if that or one of its variants is live or lately was, and Duration is how often it changes.
	Live bool
	// End is set if the segment is known to be the last of its file.
	End bool
	// Listed is set if a manifest has named the object, and Growing if it may
	// not be whole yet, since its live manifest has yet to list it as such.
	Listed, Growing bool
	// Clock is set if a manifest names it as the source of the time.
	Clock bool
	// Side is set if a manifest names it as one of its Sides, and BesideLive if it lies in the folder of a
	// manifest that was live when last seen. Both are set only for the kind Other, whatever the query.
	Side, BesideLive bool
	// inBlocks is set if Position counts blocks of bytes, which do not line up between renditions.
	inBlocks bool

	Title     ID
	TitleName string
	// Manifest is the ID of the path of the highest manifest that is known to lead to the object, or zero.
	Manifest ID
	// File is zero for an object that stands alone, as a file of one segment.
	File ID
	// Position orders the segments of a file. It is a sequence number, a media
	// time or a block number, and neighbours lie about Step apart.
	Position int64
	Step     int64

	// Duration is the usual playing time of a segment of this file, and Count
	// the number of its segments. Each is zero if unknown.
	Duration time.Duration
	Count    int

	// ValidFrom is when the stream last restarted, or the name came round again. Copies fetched before then
	// may hold other bytes under the same name.
	ValidFrom time.Time
	// WholeFrom is when it was first listed as complete, or is expected to be. Copies
	// fetched before then may be short.
	WholeFrom time.Time
	// CheckFrom, if set, is a time in Unix nanoseconds. A copy from before it is revalidated, in case its stream has restarted unseen.
	CheckFrom int64

	object    ID  // names the URL's path
	bandwidth int // bits a second, or zero
}

// InStream reports whether a manifest or its name shows the object to be a piece of a stream.
func (p *Place) InStream() bool { return p.Listed || p.File != 0 || p.Kind == Init }

// Block returns the place of block n of the object at p, which is size bytes
// long (zero if unknown). The blocks of an object form a file of their own.
func (p Place) Block(n, size int64) Place {
	p.File, p.Position, p.Step, p.inBlocks = p.object, n, 1, true
	p.Count = int((size + BlockSize - 1) / BlockSize)
	p.End, p.Duration = !p.Live && int(n)+1 == p.Count, 0
	if p.bandwidth > 0 {
		p.Duration = BlockSize * 8 * time.Second / time.Duration(p.bandwidth)
	}
	if p.Title == 0 {
		p.Title = p.object
	}
	return p
}

// KindOfType returns the kind that a Content-Type implies.
func KindOfType(contentType string) Kind {
	t := strings.ToLower(contentType)
	switch {
	case strings.Contains(t, "mpegurl"), strings.Contains(t, "dash+xml"), strings.Contains(t, "dash.mpd"),
		strings.Contains(t, "ms-sstr+xml"), strings.Contains(t, "f4m"), strings.HasSuffix(t, "/abst"):
		return Playlist
	case strings.HasPrefix(t, "video/"), strings.HasPrefix(t, "audio/"):
		return Media
	}
	return Other
}
