package fill

import (
	"testing"
	"time"
)

func TestManifestThatDiffersByATokenIsRecalled(t *testing.T) {
	p, now := newParsers(), time.Now()
	digest := func(segment, query string) uint64 {
		return p.digest([]byte("#EXTM3U\n"+segment+"?"+query+"\n"), "/a.m3u8?"+query, query)
	}
	p.remember(1, &gist{digest: digest("s1.ts", "q=720&token=aaaaaaaa"), at: now})
	for _, c := range []struct {
		segment, query string
		after          time.Duration
		want           bool
	}{
		{"s1.ts", "q=720&token=bbbbbbbbb", 0, true},
		{"s2.ts", "q=720&token=bbbbbbbbb", 0, false},
		{"s1.ts", "q=360&token=aaaaaaaa", 0, false},
		{"s1.ts", "q=720&token=aaaaaaaa", understoodFor, false},
	} {
		if _, known := p.recall(1, digest(c.segment, c.query), now.Add(c.after)); known != c.want {
			t.Errorf("%+v: recalled is %t", c, known)
		}
	}
}
