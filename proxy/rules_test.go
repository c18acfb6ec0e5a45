package proxy_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"mproxy/internal/rules"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// rule returns a rule for the paths that match a glob, or a regular expression that starts with "^".
func rule(path string, set func(*proxy.Rule)) proxy.Rule {
	r := proxy.Rule{Match: proxy.Match{Path: []string{path}}}
	if path[0] == '^' {
		r.Match = proxy.Match{PathRegexp: []*regexp.Regexp{regexp.MustCompile(path)}}
	}
	set(&r)
	return r
}

func ruledBy(all ...proxy.Rule) option { return func(o *proxy.Options) { o.Rules = all } }

func (r *rig) reloadRules(all ...proxy.Rule) {
	r.opts.Rules = all
	fixture.Check(r.t, r.proxy.Reload(r.opts))
}

func echoing(names ...string) http.HandlerFunc {
	return with(func(w http.ResponseWriter, req *http.Request) {
		said := []string{req.RequestURI}
		for _, name := range names {
			said = append(said, map[bool]string{true: req.Host, false: req.Header.Get(name)}[name == "Host"])
		}
		text(strings.Join(said, " "))(w, req)
	}, hour)
}

func TestALifetimeOverrulesTheOriginAndSparesErrors(t *testing.T) {
	r, s := newSite(t, ruledBy(
		rule("*", func(r *proxy.Rule) { r.Lifetime, r.ViewerLifetime = proxy.To(time.Minute), proxy.To(5*time.Second) }),
		rule("/kept/*", func(r *proxy.Rule) {
			r.Match.Status, r.Lifetime = []rules.StatusRange{{First: 404, Last: 404}}, proxy.To(time.Minute)
		}),
	))
	s.set("/page", with(text("data"), "Cache-Control: no-store", "Expires: 0"))
	s.set("/v.m3u8", with(text(livePlaylist(1, 2)), "Cache-Control: no-cache"))
	for _, target := range []string{"/page", "/v.m3u8", "/kept/gone", "/gone"} {
		r.get(target)
		r.pass(30 * time.Second)
		fixture.Equal(t, target+" is a hit", r.get(target).tier() != "origin", target != "/gone")
	}
	r.get("/page").field("Cache-Control", "max-age=5").field("Expires", "")
	r.get("/gone").field("Cache-Control", "")
	r.get("/page", "Authorization: Bearer ann", "Cache-Control: no-cache")
	fixture.Equal(t, "a response to Authorization is not kept", r.proxy.Stats().Uncached["authorization"], 1)
}

func TestAChangedRuleNeverServesWhatWasStoredUnderAnother(t *testing.T) {
	t.Run("a lifetime", func(t *testing.T) {
		r := newRig(t, counter("Cache-Control: private"), ruledBy(rule("*", func(r *proxy.Rule) { r.Lifetime = proxy.To(time.Hour) })))
		r.confirmed("/s1.ts").says("1")
		r.restart()
		r.get("/s1.ts").says("1")
		r.reloadRules()
		r.get("/s1.ts").says("2")
	})
	t.Run("an ignored header that a 304 does not repeat", func(t *testing.T) {
		private := counter("Cache-Control: private", `Etag: "a"`)
		r := newRig(t, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if req.Header.Get("If-None-Match") != "" {
				w.WriteHeader(http.StatusNotModified)
				return
			}
			private(w, req)
		}), ruledBy(rule("*", func(r *proxy.Rule) {
			r.Lifetime, r.IgnoreOriginHeaders = proxy.To(time.Hour), proxy.To([]string{"Cache-Control"})
		})))
		r.confirmed("/s1.ts").says("1")
		r.opts.Rules[0].Lifetime = proxy.To(time.Minute)
		r.reloadRules(r.opts.Rules...)
		r.get("/s1.ts").says("1")
		r.reloadRules()
		r.get("/s1.ts").says("2")
		r.get("/s1.ts").says("3")
	})
	t.Run("a key", func(t *testing.T) {
		r := newRig(t, echoing(), ruledBy(rule("*", func(r *proxy.Rule) { r.KeepQuery = proxy.To([]string{"q"}) })))
		r.get("/s1.ts?v=2&q=1")
		r.get("/s1.ts?q=1&v=3").says("/s1.ts?v=2&q=1")
		r.reloadRules()
		r.get("/s1.ts?q=1").says("/s1.ts?q=1")
	})
}

func TestRulesPartTheCacheAndAPurgeFindsEveryPart(t *testing.T) {
	r := newRig(t, echoing("Host", "X-Plan", "Cookie"), ruledBy(rule("*", func(r *proxy.Rule) {
		r.RequestHeaders = []proxy.Field{{Name: "host", Value: "{host}"}, {Name: "X-Real-IP", Value: "{client}"}}
		r.KeyHeaders, r.KeyCookies, r.DropCookies = proxy.To([]string{"x-plan"}), proxy.To([]string{"lang"}), proxy.To([]string{"*"})
	})))
	for _, exact := range []bool{true, false} {
		before := len(r.requests())
		for n := range 16 {
			host, plan, lang := fmt.Sprint("tv", n&1, ".test"), fmt.Sprint(n>>1&1), fmt.Sprint("lang=", n>>2&1)
			r.get("/s1.ts", "Host: "+host, "X-Plan: "+plan, fmt.Sprint("Cookie: _ga=", n, "; ", lang)).says(strings.Join([]string{"/s1.ts", host, plan, lang}, " "))
		}
		r.expectRequests(before + 8)
		r.restart()
		fixture.Equal(t, "purged", fixture.Must(r.proxy.PurgeHost(t.Context(), "tv0.test", "/s1.ts", exact)), 8)
	}
}

func TestAViewersTextInAPlaceholderStaysText(t *testing.T) {
	r := newRig(t, echoing("X-Name", "X-Evil"), ruledBy(
		rule("^/old/(?s)(.*)", func(r *proxy.Rule) {
			r.Rewrite, r.RequestHeaders = proxy.To("/new/{header.X-Dir}/{1}"), []proxy.Field{{Name: "X-Name", Value: "{1}"}}
		}),
		rule("^/go(.*)", func(r *proxy.Rule) { r.Redirect = proxy.To("/{1}") }),
	))
	r.get("/old/a%0d%0aX-Evil:1%3Fx?q=1", "X-Dir: d").says("/new/d/a%0D%0AX-Evil:1%3Fx?q=1 a%0D%0AX-Evil:1?x ")
	r.get("/old/a", "X-Dir: ..").is(400)
	r.get("/old/a", "X-Dir: ../../x?").says("/new/..%252F..%252Fx%3F/a a ")
	r.get("/go/evil.test").is(302).field("Location", "/evil.test")
	r.get("/go%5Cevil.test").is(302).field("Location", "/%5Cevil.test")
}

func TestARewrittenPathMeetsTheRulesOfItsNewName(t *testing.T) {
	r := newRig(t, echoing(), trustingLoopback, ruledBy(
		rule("^/old/(.*)", func(r *proxy.Rule) { r.Rewrite = proxy.To("/staff/{1}") }),
		rule("/staff/*", func(r *proxy.Rule) { r.Allow = proxy.To([]netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}) }),
	))
	r.get("/old/s1.ts", "X-Forwarded-For: 192.0.2.7").says("/staff/s1.ts")
	r.get("/staff/s1.ts", "X-Forwarded-For: 192.0.2.7").from("disk")
	for _, target := range []string{"/old/s1.ts", "/staff/s1.ts", "//staff/s1.ts", "/%73taff/s1.ts", "/staff;x/s1.ts", "/a/../staff/s1.ts"} {
		r.get(target, "X-Forwarded-For: 198.51.100.7").is(403)
	}
	fixture.Equal(t, "purged by its old name", fixture.Must(r.proxy.Purge(t.Context(), "/old/s1.ts", true)), 1)
}

func TestARewriteLiftsAProtectionOnlyIfItSaysSo(t *testing.T) {
	everyone, staff := proxy.To([]netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}), proxy.To([]netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")})
	r := newRig(t, echoing(), ruledBy(
		rule("/staff/*", func(r *proxy.Rule) { r.Allow, r.Token = staff, proxy.To([]string{"none"}) }),
		rule("/free/*", func(r *proxy.Rule) { r.Allow, r.Token = everyone, proxy.To([]string{"none"}) }),
		rule("^/free/go/(.*)", func(r *proxy.Rule) { r.Rewrite = proxy.To("/{1}") }),
		rule("^/trailer/(.*)", func(r *proxy.Rule) { r.Rewrite, r.Token = proxy.To("/paid/trailer/{1}"), proxy.To([]string{"none"}) }),
	), func(o *proxy.Options) { o.SigningKeys = []string{"a-key-of-sixteen-letters"} })
	r.get("/free/go/free/s1.ts").says("/free/s1.ts")
	r.get("/free/go/staff/s1.ts").is(403)
	r.get("/free/go/paid/s1.ts").is(403)
	r.get("/trailer/s1.ts").says("/paid/trailer/s1.ts")
}

func TestRulesRefuseAndAnswer(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) { _, _ = io.Copy(w, req.Body) }, ruledBy(
		rule("/read/*", func(r *proxy.Rule) {
			r.AllowMethods, r.AllowReferers = proxy.To([]string{"GET"}), proxy.To([]string{"*.tv.test", "none"})
		}),
		rule("/in/*", func(r *proxy.Rule) { r.MaxBodySize = proxy.To[int64](5) }),
		rule("/robots.txt", func(r *proxy.Rule) { r.Respond = proxy.To(rules.Answer{Status: 200, Body: "Disallow: /"}) }),
		rule("/secure", func(r *proxy.Rule) { r.Match.Scheme, r.Redirect = []string{"http"}, proxy.To("https://{host}{path}") }),
	))
	r.do("HEAD", "/read/a", "Referer: https://www.tv.test/page").is(200)
	r.do("DELETE", "/read/a").is(405).field("Allow", "GET")
	for _, referer := range []string{"https://evil.test/.tv.test", "https://evil.test#.tv.test", "https://a.tv.test@evil.test/", "www.tv.test"} {
		r.get("/read/a", "Referer: "+referer).is(403)
	}
	for _, body := range []io.Reader{strings.NewReader("too large"), io.MultiReader(strings.NewReader("too large"))} {
		resp := fixture.Must(r.open("PUT", "/in/a", body))
		fixture.Equal(t, "a large upload", resp.StatusCode, 413)
		fixture.Check(t, resp.Body.Close())
	}
	r.get("/robots.txt").says("Disallow: /")
	r.get("/secure?a=1", "Host: tv.test:8080", "X-Forwarded-Proto: https").is(302).field("Location", "https://tv.test/secure?a=1")
}

func TestLimitsAreForEachAddress(t *testing.T) {
	held, open := gate(files)
	r, s := newSite(t, trustingLoopback, ruledBy(
		rule("/rate/*", func(r *proxy.Rule) { r.RateLimit = proxy.To(rules.Rate{Requests: 1, Per: time.Minute}) }),
		rule("/few/*", func(r *proxy.Rule) { r.ConnectionLimit = proxy.To(1) }),
		rule("/50000/*", func(r *proxy.Rule) { r.ReplyRate, r.ReplyBurst = proxy.To(100_000.0), proxy.To[int64](10_000) }),
	))
	s.set("", files)
	for n := range 20 {
		r.get("/rate/s1.ts", fmt.Sprint("X-Forwarded-For: 2001:db8::", n)).is(200)
	}
	r.get("/rate/s1.ts", "X-Forwarded-For: 2001:db8::ffff").is(429).field("Retry-After", "60")
	r.get("/rate/s1.ts", "X-Forwarded-For: 2001:db8:0:1::1").is(200)
	r.pass(time.Minute)
	r.get("/rate/s1.ts", "X-Forwarded-For: 2001:db8::1").is(200)

	s.set("/few/held.ts", held)
	first := make(chan reply)
	go func() { first <- r.get("/few/held.ts") }()
	fixture.Eventually(t, "the first is under way", func() bool { return r.count("held") == 1 })
	r.get("/few/s1.ts").is(429)
	open()
	(<-first).is(200)
	fixture.Eventually(t, "there is room again", func() bool { return r.get("/few/s1.ts").status == 200 })

	for range 2 {
		start := time.Now()
		r.get("/50000/s1.ts").whole()
		fixture.Equal(t, "the reply is paced", time.Since(start) >= 300*time.Millisecond, true)
	}
}

func TestARuleSaysWhatAURLIsAndSettlesGuesses(t *testing.T) {
	r := newRig(t, counter(), ruledBy(
		rule(`^/get/(\w+)/(\d+)/x`, func(r *proxy.Rule) {
			r.Kind, r.Title, r.Position, r.Guess = proxy.To(rules.Media), proxy.To("film {1}"), proxy.To("{2}"), proxy.To(rules.Trust)
		}),
		rule("/ads/*", func(r *proxy.Rule) { r.Guess = proxy.To(rules.Never) }),
		rule("/k/*", func(r *proxy.Rule) { r.Kind, r.Lifetime = proxy.To(rules.Key), proxy.To(time.Hour) }),
	))
	r.get("/get/up/12/x", "Cookie: a=1")
	r.get("/get/up/12/x", "User-Agent: Other/1").says("1")
	e := fixture.Must(r.proxy.Explain("", "/get/up/12/x"))
	fixture.Equal(t, "its place", fmt.Sprint(e.Kind, " ", e.Title, " ", e.Position, " ", e.Rules), "media film up 12 rule 1")
	r.confirmed("/ads/s1.ts").says("3")
	r.confirmed("/k/s1.ts").says("5")
	fixture.Equal(t, "tests", r.proxy.Stats().SecondOpinions+r.proxy.Stats().Audits, 0)
}

func TestARuleChoosesTheOriginAndTheToken(t *testing.T) {
	other := newRig(t, text("other"))
	r := newRig(t, files, ruledBy(
		rule("*.jpg", func(r *proxy.Rule) { r.Origin = proxy.To("stills") }),
		rule("/free/*", func(r *proxy.Rule) { r.Token = proxy.To([]string{"none"}) }),
	), func(o *proxy.Options) {
		o.SigningKeys = []string{"a-key-of-sixteen-letters"}
		o.Origins = append(o.Origins, proxy.Origin{URL: other.origin.URL, Name: "stills", OnlyByRule: true})
	})
	r.get("/paid/s1.ts").is(403)
	r.get("/free/s1.ts").whole()
	r.get("/paid/a.jpg").is(403)
	r.get("/free/a.jpg").says("other")
}

func TestTheLogCanAnswerASupportTicket(t *testing.T) {
	var log lockedBuffer
	r := newRig(t, with(echoing("X-Request-Id"), "Cache-Control: private", "X-Request-Id: theirs"), trustingLoopback, func(o *proxy.Options) { o.AccessLog = &log },
		ruledBy(rule("/closed", func(r *proxy.Rule) { r.Name, r.AllowMethods = "posts", proxy.To([]string{"POST"}) })))
	r.get("/s1.ts", "X-Request-Id: ticket-7", "User-Agent: Tern/9", "Referer: https://tv.test/?token=secret").says("/s1.ts ticket-7").field("X-Request-Id", "ticket-7")
	made := r.get("/closed").is(405).header.Get("X-Request-Id")
	r.stop()
	var lines [2]map[string]any
	for i, line := range strings.Split(strings.TrimSpace(log.String()), "\n") {
		fixture.Check(t, json.Unmarshal([]byte(line), &lines[i]))
	}
	first, second := lines[0], lines[1]
	fixture.Equal(t, "the miss", fmt.Sprintln(first["request_id"], first["user_agent"], first["origin"], first["origin_status"], first["uncached"]),
		fmt.Sprintln("ticket-7 Tern/9", strings.TrimPrefix(r.origin.URL, "http://"), "200 forbidden"))
	fixture.Equal(t, "the refusal", fmt.Sprintln(second["request_id"], second["rules"], second["refusal"]), fmt.Sprintln(made, "posts allow-methods in posts"))
	fixture.Equal(t, "the log has a secret", strings.Contains(log.String(), "secret"), false)
}

func TestAMalformedHostCannotLeaveItsPlace(t *testing.T) {
	r := newRig(t, echoing(), ruledBy(
		rule("/v/*", func(r *proxy.Rule) { r.Rewrite = proxy.To("/{host}{path}") }),
		rule("/tv.test/*", func(r *proxy.Rule) { r.Redirect = proxy.To("https://{host}{path}") }),
	))
	for _, host := range []string{"Host: a!.tenants.test", "Host: ."} {
		r.get("/v/s1.ts", host).says("/invalid/v/s1.ts")
		r.get("/tv.test/", host).is(302).field("Location", "https://invalid/tv.test/")
	}
}

func TestExplainNamesTheRuleThatAnswers(t *testing.T) {
	r := newRig(t, echoing(), ruledBy(
		rule("/gone", func(r *proxy.Rule) { r.Respond = proxy.To(proxy.Answer{Status: http.StatusGone}) }),
		rule("/moved", func(r *proxy.Rule) { r.Redirect = proxy.To("/new") }),
	))
	for target, want := range map[string]string{"/gone": "respond in rule 1", "/moved": "redirect in rule 2"} {
		why := fixture.Must(r.proxy.Explain("", target)).Why
		fixture.Equal(t, why, strings.Contains(why, want), true)
	}
}

func TestAHugeBurstRefusesNobody(t *testing.T) {
	newRig(t, echoing(), ruledBy(rule("*", func(r *proxy.Rule) {
		r.RateLimit, r.RateBurst = proxy.To(proxy.Rate{Requests: 1, Per: time.Hour}), proxy.To(10_000_000)
	}))).get("/s1.ts").is(200)
}
