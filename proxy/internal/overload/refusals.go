package overload

import (
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"mproxy/internal/syntax"
	"mproxy/segments"
)

const (
	// A server is full once leastRefusals, and refusedShare of about the last window requests, have been refused.
	leastRefusals, refusedShare, window = 6, 0.15, 256
	// aFew is the most URLs, titles or viewers whose refusals may be about them alone.
	aFew = 4
	// mostRemembered bounds the URLs and viewers that are remembered as refused.
	mostRemembered = 4096
	// longestPause bounds the Retry-After that is honoured.
	longestPause = 30 * time.Second
)

// refusals tells the 429s and 503s of a full server from those that are about a URL or a viewer.
type refusals struct {
	// sent and refused count recent requests, and the refusals that were news.
	sent, refused float64
	// streaks counts the refusals since the last answer for each URL, and for each viewer in each folder.
	streaks map[uint64]int
	// urls counts the URLs that have been refused with a Retry-After since the server's last answer.
	// viewers has who asked for them, and titles what they were of.
	urls            int
	viewers, titles few
	pausedUntil     time.Time
}

// few is a set that stands for everything once it has more than aFew members.
type few []uint64

func (f few) has(key uint64) bool { return len(f) > aFew || slices.Contains(f, key) }

func (f *few) add(key uint64) {
	if !f.has(key) {
		*f = append(*f, key)
	}
}

func (n *Need) titleKey() uint64 { return xxhash.Sum64String(segments.Home(syntax.Path(n.URL))) }

func (n *Need) viewerKey() uint64 { return xxhash.Sum64String(n.Viewer) }

func (n *Need) streakKeys() (url, viewer uint64) {
	path, _, _ := strings.Cut(n.URL, "?")
	return xxhash.Sum64String(path), xxhash.Sum64String(path[:strings.LastIndexByte(path, '/')+1]) ^ n.viewerKey()
}

func (r *refusals) noteSent() {
	r.sent, r.refused = r.sent*(1-1.0/window)+1, r.refused*(1-1.0/window)
}

func (r *refusals) noteAnswer(n *Need) {
	if r.urls, r.viewers, r.titles = 0, nil, nil; len(r.streaks) > 0 {
		url, viewer := n.streakKeys()
		delete(r.streaks, url)
		delete(r.streaks, viewer)
	}
}

// note records a refusal. It is news unless its URL or its viewer is being refused anyway.
func (r *refusals) note(n *Need, retryAfter time.Duration) (isNews bool) {
	if r.streaks == nil || len(r.streaks) >= mostRemembered {
		r.streaks = map[uint64]int{}
	}
	url, viewer := n.streakKeys()
	if r.streaks[url]++; r.streaks[url] > 1 && r.urls <= aFew {
		return false
	}
	if retryAfter > 0 {
		r.urls++
		r.viewers.add(n.viewerKey())
		r.titles.add(n.titleKey())
	}
	if r.streaks[viewer]++; r.streaks[viewer] > 2 || r.streaks[url] > 1 {
		return false
	}
	r.refused++
	return true
}

// showFull reports whether there are too many refusals to be about a few URLs or viewers.
func (r *refusals) showFull() bool { return r.refused >= max(leastRefusals, refusedShare*r.sent) }

// pauseFor returns how much longer a request must stay away. While only a few viewers or titles have been refused, the others need not.
func (r *refusals) pauseFor(n *Need, now time.Time) time.Duration {
	if !now.Before(r.pausedUntil) || !r.viewers.has(n.viewerKey()) || !r.titles.has(n.titleKey()) {
		return 0
	}
	return r.pausedUntil.Sub(now)
}
