package rules

import (
	"net/http"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

func resolved(t *testing.T, r *Request, all ...Rule) *Resolved {
	t.Helper()
	var m Matches
	fixture.Must(Compile(all)).Match(r, &m)
	return m.Over(NewBase(&Settings{}))
}

func TestWhatEachConditionMatches(t *testing.T) {
	request := Request{
		Method: "HEAD", Scheme: "https", Host: "A.Tenants.test.:8443", Target: "//live/%C3%A9t%C3%A9;v=1/i.m3u8?q=a%20b&x",
		Header: http.Header{"User-Agent": {"Tern/9"}}, Client: netip.MustParseAddr("192.0.2.7"),
	}
	expression := func(text string) []*regexp.Regexp { return []*regexp.Regexp{regexp.MustCompile(text)} }
	for i, c := range []struct {
		match Match
		holds bool
	}{
		{Match{}, true},
		{Match{Path: []string{"*.ts", "*.m3u8"}}, true},
		{Match{Path: []string{"/live/été/*"}}, true},
		{Match{Path: []string{"/live"}}, false},
		{Match{Path: []string{"/l*e/*/*.m3u8"}, Host: []string{"*.tenants.test"}}, true},
		{Match{Path: []string{"*.m3u8"}, Host: []string{"tenants.test"}}, false},
		{Match{PathRegexp: expression(`(?i)^/LIVE/.*\.(mpd|m3u8)$`)}, true},
		{Match{PathRegexp: expression(`^/live/(vod)?.*\.mpd`)}, false},
		{Match{Method: []string{"get"}, Scheme: []string{"https"}}, true},
		{Match{Query: Conditions{{{"q", "a b"}}, {{"x", "*"}}}}, true},
		{Match{Query: Conditions{{{"q", "*"}}, {{"y", "*"}}}}, false},
		{Match{Header: Conditions{{{"user-agent", "Gull*"}, {"user-agent", "Tern*"}}}}, true},
		{Match{Not: &Match{Client: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}}, false},
	} {
		if got := resolved(t, &request, Rule{Match: c.match}).Names != ""; got != c.holds {
			t.Errorf("case %d: it matches = %v", i, got)
		}
	}
}

func TestTheLastRuleWinsForEachSettingAndEachHeader(t *testing.T) {
	var first, second Rule
	first.Bypass, first.Lifetime, first.ResponseHeaders = To(true), To(time.Hour), []Field{{"A", "1"}, {"B", "1"}}
	second.Name, second.Bypass, second.ResponseHeaders = "later", To(false), []Field{{"b", "{method}"}}
	r := &Request{Method: "GET", Target: "/"}
	got := resolved(t, r, first, second)
	fixture.Equal(t, "bypass", got.Bypass.Value, false)
	fixture.Equal(t, "who set it", got.SetBy("bypass"), "later")
	fixture.Equal(t, "the lifetime", got.Response(segments.Media, 206).Lifetime.Value, time.Hour)
	fixture.Equal(t, "the headers", string(got.Response(segments.Media, 200).AppendReplyFields(nil, r)), "A: 1\r\nB: GET\r\n")
	fixture.Equal(t, "those of an error", string(got.Response(segments.Media, 404).AppendReplyFields(nil, r)), "")
}

func TestAMistakeInARuleIsNamed(t *testing.T) {
	for want, set := range map[string]func(*Rule){
		"write {host}":                func(r *Rule) { r.RequestHeaders = []Field{{"Host", "$host"}} },
		"write {header.X-Device-Id}":  func(r *Rule) { r.RequestHeaders = []Field{{"X", "$http_x_device_id"}} },
		"{hots} is not a placeholder": func(r *Rule) { r.ResponseHeaders = []Field{{"X", "{hots}"}} },
		"needs a path-regexp":         func(r *Rule) { r.Rewrite = To("/new/{1}") },
		"its host must be written":    func(r *Rule) { r.Redirect = To("https://tv.test{query.to}") },
		"could choose any host":       func(r *Rule) { r.RequestHeaders = []Field{{"Host", "{header.X}"}} },
		"frames the message":          func(r *Rule) { r.ResponseHeaders = []Field{{"content-length", "1"}} },
		"before there is a response":  func(r *Rule) { r.Match.Kind, r.Bypass = []Kind{Media}, To(true) },
	} {
		rule := Rule{Source: "c.yaml:7"}
		set(&rule)
		if _, err := Compile([]Rule{rule}); err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "c.yaml:7: ") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTextBesideAnAddressPartsTheCache(t *testing.T) {
	part := func(value string) string {
		var rule Rule
		rule.RequestHeaders = []Field{{"X-Plan", value}}
		r := &Request{Target: "/"}
		return resolved(t, r, rule).Part(r)
	}
	fixture.Equal(t, "the part for an address alone", part("{client}"), "")
	fixture.Equal(t, "two plans share a part", part("gold {client}") == part("free {client}"), false)
}
