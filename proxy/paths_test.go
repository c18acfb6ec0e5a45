package proxy_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"mproxy/internal/signing"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestDotSegmentsAreResolvedWithinTheOriginsBasePath(t *testing.T) {
	echo := func(w http.ResponseWriter, req *http.Request) { text(req.RequestURI)(w, req) }
	r := newRig(t, echo, func(o *proxy.Options) { o.Origins[0].URL += "/base" })
	for target, want := range map[string]string{
		"/a/b/../c": "/a/c", "/a/./b": "/a/b", "/a/%2E%2e/b": "/b", "/a/.%2e/%2e/c": "/c", "/../../d": "/d", "/..": "/",
		"/a/b/..": "/a/", "/e/.": "/e/", "/f//../g": "/f/g", "/a/../h?p=/../%2e": "/h?p=/../%2e", "/.../..a/./%41": "/.../..a/%41",
	} {
		r.get(target).says("/base" + want)
	}
}

func TestDotSegmentsKeepATokenAndGetRoundNoGuard(t *testing.T) {
	const key = "0123456789abcdef"
	r := newRig(t, files, func(o *proxy.Options) {
		paid := proxy.Origin{URL: o.Origins[0].URL, Prefix: "/paid", Access: &proxy.Access{SigningKeys: []string{key}}}
		o.Origins = append(o.Origins, paid)
	})
	token, want := signing.Token(key, "/paid/film/", time.Now().Add(time.Hour)), contentOf("/paid/film/s1.ts")
	r.get(signing.PathMark + token + "/paid/film/lists/../s1.ts").has(want).from("origin")
	r.get("/paid/film/./s1.ts?token=" + token).has(want).from("disk")
	for status, targets := range map[string][]string{
		"403": {
			"/free/../paid/film/s1.ts", "/free/%2e%2e/paid/a", "/.//paid/a", "/free/../%70aid/a", "/../paid/a",
			"/paid/film/../other/a?token=" + token, signing.PathMark + token + "/paid/film/%2e%2e/other/a",
		},
		"400": {"/free/..%2fpaid/a", "/free%2F../paid/a", `/free/..\paid/a`, "/free/..%5cpaid/a", "/free/..;/paid/a", "/free/..%3b/paid/a", "/a/./..;x/b", "/a#/../b"},
	} {
		for _, target := range targets {
			fixture.Equal(t, target, r.raw("GET " + target + " HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")[9:12], status)
		}
	}
	r.expectRequests(1)
}

func TestCookiesAreFittedToTheViewersHostAndPath(t *testing.T) {
	origin := func(w http.ResponseWriter, req *http.Request) {
		with(files, "Set-Cookie: "+req.Header.Get("X-Cookie"))(w, req)
	}
	r := newRig(t, origin, func(o *proxy.Options) {
		o.Origins[0] = proxy.Origin{URL: o.Origins[0].URL + "/base", HostHeader: "pack.eu.cinema.test:81", Prefix: "/m", StripPrefix: true}
	})
	for i, c := range []struct{ given, want, field string }{
		{`a="b c";Domain=pack.eu.cinema.test;  secure`, `a="b c";  secure`, ""},
		{"a=b; domain = .EU.cinema.test", "a=b", ""},
		{"a=b; Domain=127.0.0.1; Path=/", "a=b; Path=/", ""},
		{"a=b; Domain=.cinema.test", "a=b; Domain=.cinema.test", ""},
		{"a=b; Domain=other.test", "a=b; Domain=other.test", ""},
		{"a=b; Domain=eu.cinema.test", "a=b; Domain=eu.cinema.test", "www.eu.cinema.test"},
		{"Domain=eu.cinema.test; Path=/base/v/", "Domain=eu.cinema.test; Path=/m/v/", ""},
		{"a=b; path=/base", "a=b; path=/m", ""},
		{"a=b; Path=/m/v", "a=b; Path=/m/v", ""},
		{"a=b; Path=/basement", "a=b; Path=/basement", ""},
	} {
		fields := []string{"Host: watch.cinema.test:8080", "X-Cookie: " + c.given, "X-Forwarded-Host: " + c.field}
		folder := "/m/v/" + strings.Repeat("x", i+1)
		r.get(folder+"/s1.ts", fields...).field("Set-Cookie", c.want)
		r.get(folder+"/s1.ts", fields...).from("disk").field("Set-Cookie", "")
		r.get(folder+"/page", fields...).field("Set-Cookie", c.want)
		r.do("POST", folder+"/login", fields...).field("Set-Cookie", c.want)
	}
}
