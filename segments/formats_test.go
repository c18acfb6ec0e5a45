package segments_test

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

func smooth(attributes, chunks string) string {
	return `<?xml version="1.0"?><SmoothStreamingMedia ` + attributes + `><StreamIndex Type="video" Url="Q({bitrate})/F(v={start time})">` +
		`<QualityLevel Bitrate="8"/>` + chunks + `</StreamIndex></SmoothStreamingMedia>`
}

func hds(bootstrap string) string {
	return `<manifest xmlns="http://ns.adobe.com/f4m/1.0"><baseURL>http://o/t/b</baseURL><bootstrapInfo id="a">` +
		base64.StdEncoding.EncodeToString([]byte(bootstrap)) + `</bootstrapInfo><media url="v?k=1" bootstrapInfoId="a"/></manifest>`
}

func parsed(key, text string) *segments.Manifest {
	return fixture.Must(segments.Parse("http://o"+key, []byte(text), now))
}

func TestSmoothStreamingAndHDS(t *testing.T) {
	for text, want := range map[string]string{
		smooth(`IsLive="TRUE"`, `<c t="5" d="20000000" r="2"/>`):        "true 2s Q(8)/F(v=5) Q(8)/F(v=20000005)",
		smooth(`TimeScale="10" Duration="60"`, `<c t="0"/><c t="30"/>`): "false 3s Q(8)/F(v=0) Q(8)/F(v=30)",
		hds(fixture.Bootstrap(false, 1, 2)):                             "false 4s b/vSeg1-Frag1?k=1 b/vSeg1-Frag2?k=1",
		hds(fixture.Bootstrap(true, 70, 2)):                             "true 4s b/vSeg1-Frag70?k=1 b/vSeg1-Frag71?k=1",
		fixture.Bootstrap(true, 70, 2):                                  "true 4s",
	} {
		m := parsed("/t/m", text)
		got := fmt.Sprint(m.Live, " ", m.Refresh)
		for _, r := range m.Renditions {
			for _, s := range r.Segments {
				got += " " + strings.TrimPrefix(s.URL, "http://o/t/")
			}
		}
		fixture.Equal(t, "what is listed", got, want)
	}
	whole := fixture.Bootstrap(false, 1, 2)
	for _, text := range []string{whole[:len(whole)-1], hds(whole[:30]), hds(fixture.Bootstrap(false, 1, 600_000)), smooth("", `<c d="1" r="9999999999"/>`)} {
		if _, err := segments.Parse(base, []byte(text), now); err == nil {
			t.Errorf("%.60q was accepted", text)
		}
	}
	x := segments.NewIndex(segments.IndexOptions{})
	for key, want := range map[string]segments.Kind{
		"/a.isml/Manifest": segments.Playlist, "/a.f4m": segments.Playlist, "/a.bootstrap": segments.Playlist, "/app/manifest": segments.Other,
	} {
		fixture.Equal(t, key, x.Locate(0, key).Kind, want)
	}
	fixture.Equal(t, "types", fmt.Sprint(segments.KindOfType("video/f4m"), segments.KindOfType("application/vnd.ms-sstr+xml")), "manifest manifest")
}

func TestSideFilesAreMarkedWhateverTheirQuery(t *testing.T) {
	x := segments.NewIndex(segments.IndexOptions{})
	learnText(x, "/t/all.m3u8", "#EXT-X-CONTENT-STEERING:SERVER-URI=\"steer?a=1\"\n#EXT-X-SESSION-DATA:DATA-ID=\"a\",URI=\"data.json\"\n"+
		"#EXT-X-STREAM-INF:BANDWIDTH=1\nv/i.m3u8\n", 0)
	learnText(x, "/t/v/i.m3u8", "#EXT-X-DATERANGE:ID=\"a\",X-ASSET-LIST=\"../ads.json\"\n#EXTINF:2,\ns1.ts\n", 0)
	learn(x, "/t/a.mpd", parsed("/t/a.mpd", `<MPD xmlns:x="http://www.w3.org/1999/xlink"><BaseURL>far/</BaseURL><Location>b.mpd</Location>`+
		`<PatchLocation>a.mpp</PatchLocation><ContentSteering> dash.json </ContentSteering><Period x:href="period.xml"/>`+
		`<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-head:2014" value="a.mpd b.mpd"/></MPD>`), 0)
	for _, name := range []string{"steer", "data.json", "ads.json", "a.mpp", "dash.json", "period.xml"} {
		fixture.Equal(t, name, x.Locate(0, "/t/"+name+"?_HLS_pathway=b").Side, true)
	}
	fixture.Equal(t, "manifests stay such", fmt.Sprint(x.Locate(0, "/t/a.mpd").Kind, x.Locate(0, "/t/b.mpd").Kind), "manifest manifest")
	beside := func() string {
		return fmt.Sprint(x.Locate(0, "/t/a.jpg").BesideLive, x.Locate(0, "/t/v/a.jpg?b=/").BesideLive, x.Locate(0, "/u/a.jpg").BesideLive)
	}
	fixture.Equal(t, "while it is live", beside(), "true true false")
	learnText(x, "/t/v/i.m3u8", "#EXTINF:2,\ns1.ts\n#EXT-X-ENDLIST", 1)
	fixture.Equal(t, "once it has ended", beside(), "false false false")
}

func TestALiveManifestChangesAsOftenAsItsSegmentsLast(t *testing.T) {
	for lengths, want := range map[string]time.Duration{
		"1 1 1": time.Second, "1 1 15 1": time.Second, "6 6 0.1": 6 * time.Second, "0.01": time.Second / 2, "20 20": 15 * time.Second, "0": 15 * time.Second,
	} {
		x, text := segments.NewIndex(segments.IndexOptions{}), "#EXT-X-TARGETDURATION:15\n"
		for n, length := range strings.Fields(lengths) {
			text += fmt.Sprintf("#EXTINF:%s,\ns%d.ts\n", length, n)
		}
		learnText(x, "/i.m3u8", text+"#EXT-X-PART:DURATION=0.2,URI=\"p.ts\"\n", 0)
		fixture.Equal(t, lengths, x.Locate(0, "/i.m3u8").Duration, want)
	}
}

func TestOnlyThePrimaryIDCanBeIgnoredAndOnlyByName(t *testing.T) {
	const target = "/a?_HLS_msn=1&_HLS_primary_id=x"
	fixture.Equal(t, "by name", segments.KeyRules{Ignore: []string{"_HLS_primary_id", "_HLS_msn"}}.Split(target).Key, "/a?_HLS_msn=1")
	fixture.Equal(t, "by wildcard", segments.KeyRules{Ignore: []string{"*", "_HLS_*"}}.Split(target).Key, target)
}
