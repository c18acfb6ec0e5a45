package segments_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

func learn(x *segments.Index, key string, m *segments.Manifest, second int) bool {
	at := now.Add(time.Duration(second) * time.Second)
	return x.Learn(m, segments.Source{Key: key, Requested: at, Received: at, Local: func(url string) (segments.ID, string, bool) {
		host, target := segments.SplitURL(url)
		return 0, target, host == "o"
	}})
}

func learnText(x *segments.Index, key, text string, second int) bool {
	return learn(x, key, fixture.Must(segments.Parse("http://o"+key, []byte("#EXTM3U\n"+text), now)), second)
}

func TestInference(t *testing.T) {
	// Each row is a segment, its position, the next segment, and one of another rendition.
	for packager, c := range map[string]struct {
		path     string
		position int64
		next     string
		sibling  string
		title    string
	}{
		"ffmpeg HLS":    {"/films/up/v0/out12.ts", 12, "/films/up/v0/out13.ts", "/films/up/v1/out12.ts", "/films/up/"},
		"ffmpeg DASH":   {"/up/chunk-stream0-00012.m4s", 12, "/up/chunk-stream0-00013.m4s", "/up/chunk-stream1-00012.m4s", "/up/"},
		"Shaka":         {"/up/h264_720p/12.m4s", 12, "/up/h264_720p/13.m4s", "/up/audio/12.m4s", "/up/"},
		"Bento4":        {"/vod/up/video/avc1/1/seg-12.m4s", 12, "/vod/up/video/avc1/1/seg-13.m4s", "/vod/up/video/avc1/2/seg-12.m4s", "/vod/up/"},
		"Wowza":         {"/vod/smil:up.smil/media_w1_b800_12.ts", 12, "/vod/smil:up.smil/media_w1_b800_13.ts", "/vod/smil:up.smil/media_w1_b400_12.ts", "/vod/smil:up.smil/"},
		"MediaPackage":  {"/out/v1/ab3/index_video_1_0_12.mp4", 12, "/out/v1/ab3/index_video_1_0_13.mp4", "/out/v1/ab3/index_video_2_0_12.mp4", "/out/v1/ab3/"},
		"Unified":       {"/up.ism/dash/up-video=400000-25600.dash", 25600, "/up.ism/dash/up-video=400000-51200.dash", "/up.ism/dash/up-video=800000-25600.dash", "/up.ism/"},
		"nginx-vod":     {"/hls/up.mp4/seg-12-f1-v1-a1.ts", 12, "/hls/up.mp4/seg-13-f1-v1-a1.ts", "/hls/up.mp4/seg-12-f2-v1-a1.ts", "/hls/up.mp4/"},
		"Smooth":        {"/up.ism/QualityLevels(8)/Fragments(video=20)", 20, "/up.ism/QualityLevels(8)/Fragments(video=40)", "/up.ism/QualityLevels(9)/Fragments(video=20)", "/up.ism/"},
		"one folder":    {"/videos/up_720p_012.ts", 12, "/videos/up_720p_013.ts", "/videos/up_360p_012.ts", "/videos/up"},
		"numbered":      {"/v/4711/2500/12.ts", 12, "/v/4711/2500/13.ts", "/v/4711/400/12.ts", "/v/4711/"},
		"title like v7": {"/vod/v7/720p/s12.ts", 12, "/vod/v7/720p/s13.ts", "/vod/v7/360p/s12.ts", "/vod/v7/"},
	} {
		t.Run(packager, func(t *testing.T) {
			x := segments.NewIndex(segments.IndexOptions{})
			p, next, sibling := x.Locate(0, c.path+"?t=1"), x.Locate(0, c.next), x.Locate(0, c.sibling)
			fixture.Equal(t, "position", p.Position, c.position)
			fixture.Equal(t, "title", p.TitleName, c.title)
			fixture.Equal(t, "the next is later in the same file", p.File != 0 && next.File == p.File && next.Position > p.Position, true)
			fixture.Equal(t, "the sibling is another file of the title", sibling.File != p.File && sibling.Title == p.Title, true)
		})
	}
}

func TestObjectsThatStandAlone(t *testing.T) {
	x := segments.NewIndex(segments.IndexOptions{})
	for path, kind := range map[string]segments.Kind{
		"/a/master.M3U8?x=1.ts": segments.Playlist, "/a/init-stream0.m4s": segments.Init, "/a/up-video=400000.dash": segments.Init,
		"/clips/123.mp4": segments.Media, "/a/infinity.mp4": segments.Media, "/a/enc.key": segments.Key, "/img/12.jpg": segments.Other, "17": segments.Other,
	} {
		if p := x.Locate(0, path); p.Kind != kind || p.File != 0 {
			t.Errorf("%s: %+v, want a lone %v", path, p, kind)
		}
	}
}

func TestStepOfMediaTimesIsLearnt(t *testing.T) {
	x := segments.NewIndex(segments.IndexOptions{})
	x.Locate(0, "/a/0.m4s")
	fixture.Equal(t, "step of times", x.Locate(0, "/a/180000.m4s").Step, 180000)
	x.Locate(0, "/b/3.m4s")
	fixture.Equal(t, "step after a seek", x.Locate(0, "/b/90.m4s").Step, 1)
}

func TestPatternOverridesInference(t *testing.T) {
	pattern := fixture.Must(segments.CompilePattern(`^/(?P<title>[^/]+)/(?P<position>\d+)/q\d`))
	x := segments.NewIndex(segments.IndexOptions{Patterns: []*segments.Pattern{pattern}})
	p := x.Locate(0, "/up/7/q1")
	fixture.Equal(t, "place", fmt.Sprint(p.TitleName, p.Position, p.File == x.Locate(0, "/up/8/q1").File), "up7 true")
	if _, err := segments.CompilePattern(`\d+`); err == nil {
		t.Error("a pattern without a position was accepted")
	}
}

func TestPatternsReachIntoQueriesAndSkipTimes(t *testing.T) {
	// Each has a segment, the next, and one of another rendition.
	for expr, c := range map[string]struct{ keys, title string }{
		`[?&]sq=(?P<position>\d+)`:             {"/play?id=up&itag=1&sq=7 /play?id=up&itag=1&sq=8 /play?id=up&itag=2&sq=7", "/play?id=up"},
		`_(?P<skip>\d+)_(?P<position>\d+)\.ts`: {"/up/hi/l_400_7.ts?t=1 /up/hi/l_456_8.ts?t=2 /up/lo/l_400_7.ts", "/up/"},
		`/(?P<position>\d+)/seg\.ts`:           {"/up/hi/7/seg.ts /up/hi/8/seg.ts /up/lo/7/seg.ts", "/up/"},
	} {
		x := segments.NewIndex(segments.IndexOptions{Patterns: []*segments.Pattern{fixture.Must(segments.CompilePattern(expr))}})
		keys := strings.Fields(c.keys)
		p, next, sibling := x.Locate(0, keys[0]), x.Locate(0, keys[1]), x.Locate(0, keys[2])
		fixture.Equal(t, expr, fmt.Sprint(p.Position, next.Position, next.File == p.File, sibling.File == p.File), "7 8 true false")
		fixture.Equal(t, expr+": titles", p.TitleName+" "+sibling.TitleName, c.title+" "+c.title)
		fixture.Equal(t, expr+": a playlist", x.Locate(0, "/up/i.m3u8?sq=7").Kind, segments.Playlist)
	}
	x := segments.NewIndex(segments.IndexOptions{Patterns: []*segments.Pattern{fixture.Must(segments.CompilePattern(`(?P<position>\d+)$`))}})
	fixture.Equal(t, "a pattern for paths leaves queries alone", x.Locate(0, "/logo.png?v=7").File, 0)
}

func TestManifestsAddToInferenceOrReplaceIt(t *testing.T) {
	x := segments.NewIndex(segments.IndexOptions{KeepURLs: true})
	before := x.Locate(0, "/t/x/s1.ts")
	learnText(x, "/t/all.m3u8", "#EXT-X-STREAM-INF:BANDWIDTH=1\nx/i.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\ny/i\n", 0)
	learnText(x, "/t/x/i.m3u8", "#EXT-X-KEY:URI=\"/k/1.ts\"\n#EXTINF:2,\ns0.ts\n#EXTINF:2,\ns1.ts\n#EXT-X-ENDLIST", 0)
	learnText(x, "/t/y/i", "#EXT-X-MAP:URI=\"head\"\n#EXTINF:2,\nf00d?t=1\n#EXTINF:2,\nbeef?t=1\n#EXT-X-ENDLIST", 0)
	regular, opaque := x.Locate(0, "/t/x/s1.ts"), x.Locate(0, "/t/y/f00d?t=2")
	fixture.Equal(t, "file", regular.File, before.File)
	fixture.Equal(t, "facts", fmt.Sprint(regular.Duration, regular.Count, regular.End), "2s 2 true")
	fixture.Equal(t, "title", opaque.Title, regular.Title)
	fixture.Equal(t, "opaque position", x.Locate(0, "/t/y/beef").Position, 1)
	fixture.Equal(t, "next", strings.Join(x.Next(opaque, "t=2", 3), " "), "/t/y/beef?t=2")
	fixture.Equal(t, "kinds", fmt.Sprint(x.Locate(0, "/k/1.ts?a").Kind, x.Locate(0, "/t/y/head").Kind, x.Locate(0, "/t/y/i").Kind), "key init manifest")
}

func TestSequenceThatGoesBackIsARestart(t *testing.T) {
	x := segments.NewIndex(segments.IndexOptions{})
	version := func(n, second int) bool {
		return learnText(x, fmt.Sprint("/l/i.m3u8?_HLS_msn=", n), fmt.Sprintf("#EXT-X-MEDIA-SEQUENCE:%d\n#EXTINF:2,\ns%d.ts\n", n, n), second)
	}
	got := []bool{version(500, 10), version(501, 12), version(500, 11), version(1, 20), version(2, 22)}
	if want := []bool{false, false, false, true, false}; !slices.Equal(got, want) {
		t.Errorf("restarts = %v, want %v", got, want)
	}
	fixture.Equal(t, "valid from", x.Locate(0, "/l/s9.ts").ValidFrom, now.Add(20*time.Second))
}

func TestKeyRules(t *testing.T) {
	rules := segments.KeyRules{Ignore: []string{"sid", "utm_*", "_*"}}
	for target, want := range map[string]segments.Target{
		"/a?b=%2F&c":                  {Key: "/a?b=%2F&c"},
		"/a?CMCD=bl%3D1":              {Key: "/a", CMCD: "bl%3D1"},
		"/a?sid=1&x=2&utm_s=3&sids=4": {Key: "/a?x=2&sids=4", Ignored: "sid=1&utm_s=3"},
		"/a?_HLS_msn=6&_=1":           {Key: "/a?_HLS_msn=6", Ignored: "_=1"},
	} {
		fixture.Equal(t, target, rules.Split(target), want)
	}
}

func TestCMCD(t *testing.T) {
	for _, c := range []struct{ headers, query, want string }{
		{`bl=21300,nor="..%2F720p%2Fs8.m4s", sid="a,\"b"`, `sid%3D%22q%22`, `{a,"b [../720p/s8.m4s] 21.3s}`},
		{"", `nor%3D%22..%252Fs8.m4s%22%2Csid%3D%22s1%22`, `{s1 [../s8.m4s] 0s}`},
		{`nor=("a b.m4s" "c%20.m4s";r="0-9"),v=2,su`, "", `{ [a b.m4s c%20.m4s] 0s}`},
		{`sid="s",v=3`, "", `{ [] 0s}`},
		{`sid=bare,nor=`, "", `{ [] 0s}`},
	} {
		fixture.Equal(t, c.headers+c.query, fmt.Sprint(segments.ParseCMCD(c.headers, c.query)), c.want)
	}
}

func FuzzCMCD(f *testing.F) {
	f.Add(`nor=("a" "b";r="0-9"),v=2,sid="x"`, `sid%3D%22q%22`)
	f.Fuzz(func(t *testing.T, headers, query string) {
		if c := segments.ParseCMCD(headers, query); len(c.Session) > 64 || len(c.Next) > 8 || slices.Contains(c.Next, "") {
			t.Errorf("out of bounds: %q", c)
		}
	})
}

func TestViewers(t *testing.T) {
	// Each word is a request: the file, the position, and the viewer wanted.
	for name, script := range map[string]string{
		"plays and seeks":         "hi:0:1 hi:1:1 hi:50:1 hi:51:1 hi:20:1",
		"switches":                "lo:0:1 lo:1:1 hi:2:1 hi:3:1 lo:4:1",
		"audio beside video":      "hi:0:1 audio:0:2 audio:1:2 hi:1:1 audio:2:2 lo:2:1",
		"two behind one address":  "hi:0:1 hi:1:1 hi:2:1 hi:3:1 hi:0:2 hi:4:1 hi:1:2 hi:5:1",
		"a second joins mid-file": "hi:30:1 hi:10:1 hi:31:2 hi:11:1 hi:32:2",
	} {
		t.Run(name, func(t *testing.T) {
			var tracker segments.Tracker
			x := segments.NewIndex(segments.IndexOptions{})
			for word := range strings.FieldsSeq(script) {
				parts := strings.Split(word, ":")
				place := x.Locate(0, "/films/up/"+parts[0]+"/"+parts[1]+".ts")
				fixture.Equal(t, word, fmt.Sprint(tracker.Identify(segments.ClientOf("", "10.0.0.1", "player"), place, now)), parts[2])
			}
		})
	}
}

func TestViewersOfWholeFiles(t *testing.T) {
	// Each word is a request: the second, the file, the block, and the viewer wanted.
	for name, script := range map[string]string{
		"switches":           "0:lo:0:1 6:lo:1:1 12:hi:9:1 18:hi:10:1",
		"switches back":      "0:lo:0:1 6:hi:5:1 26:hi:6:1 46:hi:7:1 50:lo:1:1",
		"two side by side":   "0:lo:0:1 1:hi:7:1 6:lo:0:2 7:hi:8:1 12:lo:1:2 13:hi:9:1",
		"another much later": "0:lo:0:1 6:lo:1:1 300:hi:0:2",
	} {
		var tracker segments.Tracker
		x := segments.NewIndex(segments.IndexOptions{})
		for word := range strings.FieldsSeq(script) {
			var second, block int64
			var file string
			var want segments.ID
			fixture.Must(fmt.Sscan(strings.ReplaceAll(word, ":", " "), &second, &file, &block, &want))
			place := x.Locate(0, "/up/"+file+".mp4")
			place.Title = 1
			got := tracker.Identify(segments.ClientOf("", "10.0.0.1", "player"), place.Block(block, 0), now.Add(time.Duration(second)*time.Second))
			fixture.Equal(t, name+", "+word, got, want)
		}
	}
}

func TestASegmentOfSeveralTitlesIsInNoneOfTheirFamilies(t *testing.T) {
	// The index lists a short playlist's URLs one by one, and infers those of a long one.
	playlist := func(count int, end string) (text string) {
		for _, name := range []string{"/ads/x", "s"} {
			for n := range count {
				text += fmt.Sprintf("#EXTINF:4,\n%s%d.ts\n", name, n+1)
			}
		}
		return "#EXT-X-TARGETDURATION:4\n" + text + end
	}
	for _, end := range []string{"#EXT-X-ENDLIST\n", ""} {
		for _, counts := range [][2]int{{1, 1}, {8, 8}, {1, 8}, {8, 1}} {
			x, what := segments.NewIndex(segments.IndexOptions{}), fmt.Sprint(counts, end)
			same := func(a, b string) bool { return x.Family(0, a) == x.Family(0, b) }
			learnText(x, "/a/m.m3u8", "#EXT-X-STREAM-INF:BANDWIDTH=1\ni.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\nj.m3u8\n", 0)
			learnText(x, "/a/i.m3u8", playlist(counts[0], end), 0)
			learnText(x, "/a/j.m3u8", playlist(counts[0], end), 0)
			fixture.Equal(t, what+": one title's renditions share it", same("/ads/x1.ts", "/a/m.m3u8"), true)
			for second := range 3 {
				learnText(x, "/b/i.m3u8", playlist(counts[1], end), second)
				fixture.Equal(t, what+": it is in a title", same("/ads/x1.ts", "/a/m.m3u8") || same("/ads/x1.ts", "/b/i.m3u8"), false)
				fixture.Equal(t, what+": the titles keep their own", same("/a/s1.ts", "/a/m.m3u8") && same("/b/s1.ts", "/b/i.m3u8"), true)
			}
		}
	}
}
