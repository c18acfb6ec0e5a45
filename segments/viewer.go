package segments

import (
	"cmp"
	"math"
	"time"

	"mproxy/internal/lru"
)

const (
	// MaxViewers bounds the viewers that are tracked at once.
	MaxViewers = 100_000
	// maxSharing bounds the viewers of one title told apart behind one client.
	maxSharing = 32
	// longestPause is how long a viewer may be silent and still be recognised.
	longestPause = 30 * time.Minute
	// reach is how many steps ahead a request may be and still continue a
	// playback. It allows for uneven segments and a skipped one.
	reach = 2.5
	// switchWindow is how soon a request for another file of blocks must follow to be a switch
	// of rendition, and how soon a return to the first shows that both are being read.
	switchWindow = 30 * time.Second
)

// Client identifies who sent a request.
type Client struct {
	ID ID
	// Exact is set if ID names one playback, as a CMCD session does. An address
	// and User-Agent may be shared by many.
	Exact bool
}

// ClientOf identifies a client by its CMCD session if it has one, and by its
// address and User-Agent otherwise.
func ClientOf(session, address, userAgent string) Client {
	if session != "" {
		return Client{ID: Hash(session), Exact: true}
	}
	return Client{ID: Hash(address).With(Hash(userAgent))}
}

// Tracker tells viewers apart by their client and the continuity of their
// positions. A player that reads audio and video from separate files is two
// viewers. The zero value is ready to use. It is not safe for concurrent use.
type Tracker struct {
	// Limit, if set before the first use, takes the place of MaxViewers.
	Limit int

	groups *lru.Table[ID, *group]
	issued ID
	// playbacks counts those in all the groups.
	playbacks int
}

// group holds the playbacks of one title by one client.
type group struct{ playbacks []playback }

type playback struct {
	viewer ID
	track  Track
	seen   int64 // Unix nanoseconds
	at     point
	// left is where the playback was before its latest jump. If that place is
	// continued too, the jump was really a second viewer.
	left point
	// switched is the time of that jump if it was from one file of blocks to another, or else zero.
	switched int64
}

// point is a position in a file, counted in steps.
type point struct {
	file     ID
	position int64
	step     int64
}

// ahead returns how many segments p lies past q, which is in another file.
func (p point) ahead(q point) float64 {
	return float64(p.position)/float64(p.step) - float64(q.position)/float64(q.step)
}

func (p point) continues(q point) bool {
	return p.file == q.file && p.position > q.position && float64(p.position-q.position) <= reach*float64(p.step)
}

// Identify returns the viewer behind a request, or zero if the object is no
// part of a sequence.
func (t *Tracker) Identify(c Client, p Place, now time.Time) ID {
	if p.File == 0 {
		return 0
	}
	if t.groups == nil {
		t.groups = lru.New(cmp.Or(t.Limit, MaxViewers), func(_ ID, g *group) { t.playbacks -= len(g.playbacks) })
	}
	id := c.ID.With(p.Title)
	g, ok := t.groups.Get(id)
	if !ok {
		g = &group{}
		t.groups.Add(id, g)
	}
	at, nanos := point{p.File, p.Position, max(p.Step, 1)}, now.UnixNano()
	b := g.match(at, p.Track, c.Exact, nanos-int64(longestPause))
	if b == nil && p.inBlocks {
		b = g.matchSwitch(at, p.Track, nanos)
	}
	if b == nil {
		t.issued++
		t.playbacks -= len(g.playbacks)
		b = g.vacancy()
		t.playbacks += len(g.playbacks)
		for t.playbacks > cmp.Or(t.Limit, MaxViewers) && t.groups.Len() > 1 {
			t.groups.RemoveOldest()
		}
		*b = playback{viewer: t.issued, track: p.Track}
	}
	b.at, b.seen = at, nanos
	return b.viewer
}

// match returns the playback that best explains a request, or nil for a new one.
func (g *group) match(at point, track Track, exact bool, oldest int64) *playback {
	var continued, repeated, switched, forked, jumped *playback
	for i := range g.playbacks {
		b := &g.playbacks[i]
		if b.seen < oldest || b.track != track {
			continue
		}
		switch {
		case at.continues(b.at):
			if continued == nil || b.at.position > continued.at.position {
				continued = b
			}
		case at.file == b.at.file && at.position == b.at.position:
			repeated = b
		case at.file != b.at.file && math.Abs(at.ahead(b.at)-1) < 0.5:
			switched = b
		case !exact && b.switched == 0 && at.continues(b.left):
			forked = b
		case at.file == b.at.file && (jumped == nil || b.seen > jumped.seen):
			jumped = b
		}
	}
	atStart := at.position <= at.step
	switch {
	case continued != nil:
		return continued
	case repeated != nil:
		return repeated
	case switched != nil:
		return switched
	case forked != nil:
		forked.left = point{}
		return nil
	case jumped != nil && (exact || !atStart):
		jumped.left, jumped.switched = jumped.at, 0
		return jumped
	}
	return nil
}

// matchSwitch returns the playback that has left another file of blocks for this one, or nil.
// Their positions cannot be compared, so only the time tells.
func (g *group) matchSwitch(at point, track Track, now int64) *playback {
	var latest *playback
	for i := range g.playbacks {
		b := &g.playbacks[i]
		switch {
		case b.track != track || b.at.file == at.file || now-b.seen > int64(switchWindow):
		case b.left.file == at.file && now-b.switched <= int64(switchWindow):
			b.left = point{}
			return nil
		case latest == nil || b.seen > latest.seen:
			latest = b
		}
	}
	if latest != nil {
		latest.left, latest.switched = latest.at, now
	}
	return latest
}

// vacancy returns room for a new playback, reusing the stalest if the group is full.
func (g *group) vacancy() *playback {
	if len(g.playbacks) < maxSharing {
		g.playbacks = append(g.playbacks, playback{})
		return &g.playbacks[len(g.playbacks)-1]
	}
	stalest := &g.playbacks[0]
	for i := range g.playbacks {
		if g.playbacks[i].seen < stalest.seen {
			stalest = &g.playbacks[i]
		}
	}
	return stalest
}
