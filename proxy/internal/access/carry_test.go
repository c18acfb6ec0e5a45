package access

import (
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
)

func TestATokenGoesWhereABrowserWould(t *testing.T) {
	g, target := guardFor(threeRules), withHS256(nil)
	_, token, _ := strings.Cut(target, "?")
	const head = "#EXTM3U\n#EXT-X-DEFINE:NAME=\"q\",VALUE=\"?a=1\"\n"
	for line, added := range map[string]string{
		"s.ts{$q}": "&", "2031-01-01T00:00:00.ts": "?", "cam_12:00.ts": "?", "https://video.example:443/s.ts": "?", "http://video.example:80/s.ts": "?",
		"https://video.example:80/s.ts": "", "///other.example/s.ts": "", `#EXT-X-MAP:URI=" //other.example/i"`: "",
		`#EXT-X-MAP:URI=" https://other.example/i"`: "", `##EXT-X-MAP:URI="i"`: "",
	} {
		if added != "" {
			added += token
		}
		fixture.Equal(t, line, carried(g, target, head+line+"\n"), head+line+added+"\n")
	}
}

func TestARenditionThatIsOnlyMentionedGetsNoPass(t *testing.T) {
	const report = "#EXTM3U\n#EXT-X-RENDITION-REPORT:URI=\"2160.m3u8\",LAST-MSN=1\n"
	g := guardFor(threeRules)
	for _, playlist := range []string{report, "#EXTM3U\n# EXT-X-MEDIA:TYPE=AUDIO,URI=\"atmos.m3u8\"\n"} {
		fixture.Equal(t, "the playlist", carried(g, manifestLink(), playlist), playlist)
	}
	fixture.Equal(t, "a report has a title's token", strings.Contains(carried(g, withHS256(nil), report), "2160.m3u8?token="), true)
}

func TestAURLEndsUpWithOneToken(t *testing.T) {
	g, target := guardFor(threeRules), withHS256(nil)
	_, token, _ := strings.Cut(target, "?")
	const head = "#EXTM3U\n#EXT-X-DEFINE:NAME=\"q\",VALUE=\"?token=old\"\n"
	for line, want := range map[string]string{
		"s.ts?token={$token}": "s.ts?", "s.ts?Token=old&a=1": "s.ts?a=1&", "s.ts?token=": "s.ts?", "s.ts{$q}": "s.ts?", "100%.ts": "100%.ts?",
	} {
		fixture.Equal(t, line, carried(g, target, head+line+"\n"), head+want+token+"\n")
	}
}

func TestATemplateThatMayLeadElsewhereGetsNoToken(t *testing.T) {
	base := func(url string) string { return "<BaseURL>" + url + "</BaseURL>" }
	rendition := func(inner string) string { return `<Representation id="r">` + inner + "</Representation>" }
	local, other := rendition(""), base("https://other.example/")
	for _, c := range []struct {
		bases, renditions string
		want              bool
	}{
		{base("./") + base("/b/"), local, true},
		{other, rendition(base("https://video.example/")), true},
		{base("./") + other, local, false},
		{base("./") + base("///other.example/"), local, false},
		{"", local + rendition(base(`\\other.example/`)), false},
		{"", local + rendition(other), false},
		{"", strings.Repeat(local, 300) + rendition(other), false},
	} {
		mpd := "<MPD>" + c.bases + `<Period><AdaptationSet><SegmentTemplate media="s$Number$"/>` + c.renditions + "</AdaptationSet></Period></MPD>"
		for _, target := range []string{withHS256(nil), manifestLink()} {
			fixture.Equal(t, mpd, carried(guardFor(threeRules), target, mpd) != mpd, c.want)
		}
	}
}
