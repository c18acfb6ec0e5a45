package proxy_test

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestAVerdictCoversOnlyWhatTheServiceWasShown(t *testing.T) {
	var calls atomic.Int32
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if calls.Add(1); regexp.MustCompile(`bad|1b|CMCD|_HLS_`).MatchString(req.Header.Get("X-Original-Uri")) {
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer service.Close()
	r := newRig(t, files, func(o *proxy.Options) {
		o.Access.Subrequest.URL, o.KeyRules.Ignore, o.KeyRules.IgnorePath = service.URL, []string{"sig"}, []*regexp.Regexp{regexp.MustCompile(`/s-\w+`)}
	})
	for good, bad := range map[string]string{
		"/a.mp4?sig=good": "/a.mp4?sig=bad", "/s-good/b.mp4": "/s-bad/b.mp4", "/c.mp4?token=t": "/c.mp4?token=t&token=bad", "/d.mp4?a=1&b=2": "/d.mp4?a=1b=2",
	} {
		r.get(good).is(200)
		r.get(bad).is(403)
	}
	calls.Store(0)
	r.get("/e.mp4?CMCD=a").is(200)
	r.get("/e.mp4?CMCD=b&_HLS_msn=2").is(200)
	fixture.Equal(t, "calls for a player's reports", calls.Load(), 1)
}

func TestTheServicesChallengesReachTheViewer(t *testing.T) {
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Www-Authenticate"] = []string{`Basic realm="films"`, strings.Repeat("x", 2000), "Bearer"}
		w.WriteHeader(http.StatusUnauthorized)
	}))
	defer service.Close()
	r := newRig(t, files, func(o *proxy.Options) { o.Access.Subrequest.URL, o.Access.SigningKeys = service.URL, []string{ourKey} })
	for range 2 { // the second is remembered
		fixture.Equal(t, "challenges", strings.Join(r.get("/a.ts?token=x").is(401).header.Values("WWW-Authenticate"), ", "), `Basic realm="films", Bearer`)
	}
}

func TestASubrequestsCredentialsCanGoOnAndPathsBeExcepted(t *testing.T) {
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Authorization") != "k" {
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer service.Close()
	r := newRig(t, files, func(o *proxy.Options) {
		s := &o.Access.Subrequest
		s.URL, s.Forward, s.Except = service.URL, true, []string{`/fonts/\d+|/logo`}
	})
	r.get("/a.ts", "Authorization: k").whole()
	fixture.Equal(t, "at the origin", r.lastHeader().Get("Authorization"), "k")
	for target, want := range map[string]int{"/fonts/3": 200, "/fonts/3/a.ts": 403, "/a/logo": 403, "/a.ts?/logo": 403} {
		r.get(target).is(want)
	}
}
