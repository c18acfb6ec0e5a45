package segments_test

import (
	"net/url"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

const smoothWithTwoLevels = `<SmoothStreamingMedia><StreamIndex Url="Q({bitrate})/F(v={start time})"><QualityLevel Bitrate="1"/><QualityLevel Bitrate="2"/><c d="1"/></StreamIndex></SmoothStreamingMedia>`

func inUTF16(text string) string {
	return fixture.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text))
}

func TestReferencesLeadWhereAPlayerGoes(t *testing.T) {
	for manifest, want := range map[string]string{
		`<MPD><BaseURL>/b/</BaseURL><Location>l?a=1&amp;b=2</Location><PatchLocation ttl="1"> p </PatchLocation><ContentSteering><![CDATA[s?a&b]]></ContentSteering>` +
			`<!-- <Location>no</Location> --><Period xlink:href='x'/><UTCTiming value="t1 t2" schemeIdUri="urn:mpeg:dash:utc:http-iso:2014"/>` +
			`<UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="2031"/><SupplementalProperty schemeIdUri="urn:mpeg:dash:mpd-chaining:2016" value="next"/>` +
			`</MPD>`: "/b/ /v/l?a=1&b=2 /v/p /v/s?a&b /v/x /v/t1 /v/t2 /v/next",
		`<MPD><Period><BaseURL>a/</BaseURL><BaseURL>b/</BaseURL><AdaptationSet><ContentProtection><dashif:Laurl>/key</dashif:Laurl></ContentProtection>` +
			`<SegmentTemplate media="$Time$_$Bandwidth%03d$" index = "$RepresentationID$.x"/><Representation id="r" bandwidth="7"/>` +
			`<Representation id="s"><BaseURL>/s/</BaseURL><SegmentTemplate media="own"/></Representation></AdaptationSet></Period></MPD>`: "/v/a/ /v/b/ /key " +
			"/v/a/$Number$_007 /v/b/$Number$_007 /v/a/r.x /v/b/r.x /s/s.x /s/ /s/own",
		smoothWithTwoLevels:          "/v/Q(1)/F(v=$Number$) /v/Q(2)/F(v=$Number$)",
		inUTF16(smoothWithTwoLevels): "/v/Q(1)/F(v=$Number$) /v/Q(2)/F(v=$Number$)",
		`<manifest><baseURL>/h</baseURL><bootstrapInfo url="b"/><drmAdditionalHeader url="d"/><media url="hi?a=1"/><media href="m.f4m"/></manifest>`: "/h/b /h/d /h/hiSeg$Number$-Frag$Number$?a=1 /h/m.f4m",
	} {
		var got []string
		same := segments.EditReferences([]byte(manifest), func(r segments.Reference) string {
			for _, u := range r.Targets(&url.URL{Path: "/v/m"}, 9) {
				got = append(got, strings.TrimSuffix(u.Path+"?"+u.RawQuery, "?"))
			}
			return r.Text
		})
		fixture.Equal(t, "the targets", strings.Join(got, " "), want)
		fixture.Equal(t, "the manifest", string(same), manifest)
	}
}

func TestAnEditKeepsTheEncoding(t *testing.T) {
	edited := segments.EditURLs([]byte(inUTF16(smoothWithTwoLevels)), func(reference string) string { return reference + "?a&b" })
	fixture.Equal(t, "the manifest", string(edited), inUTF16(strings.Replace(smoothWithTwoLevels, `time})`, `time})?a&amp;b`, 1)))
}

func FuzzAnyXMLCanBeEdited(f *testing.F) {
	for _, seed := range []string{smoothWithTwoLevels, "<><//></><BaseURL>a<", `<a media="$$"><![CDATA[`, "<Location><![CDATA[<Location>a<]]>", `<media url="a"/><!-->`, "<a\x00>"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		same := segments.EditReferences([]byte("<"+text), func(r segments.Reference) string {
			r.Targets(&url.URL{Path: "/"}, 4)
			return r.Text
		})
		fixture.Equal(t, "the manifest", string(same), "<"+text)
	})
}
