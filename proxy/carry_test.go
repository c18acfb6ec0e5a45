package proxy_test

import (
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

// A token must open all of its own playback, and nothing else.

func (r *rig) getWith(s tokenScheme, path string) reply {
	return r.get(path + "?" + s.issue(ourKey, path, r.now().Add(time.Hour)))
}

// queryAfter returns the query that a manifest has after each occurrence of some text.
func queryAfter(manifest reply, text string) (queries []string) {
	for _, m := range regexp.MustCompile(regexp.QuoteMeta(text)+`(\?[^"<\s]*)?`).FindAllStringSubmatch(string(manifest.body), -1) {
		queries = append(queries, html.UnescapeString(m[1]))
	}
	return queries
}

func periodAt(base string) string {
	return `<Period duration="PT8S"><BaseURL>` + base + `</BaseURL><AdaptationSet>` +
		`<SegmentTemplate duration="4" initialization="12_$RepresentationID$.mp4" media="12_$RepresentationID$_$Number%03d$.m4s"/>` +
		`<Representation id="1" bandwidth="1"/><Representation id="2" bandwidth="2"/></AdaptationSet></Period>`
}

func TestAnMPDsTokenOpensOnlyItsOwnRenditions(t *testing.T) {
	const mpd = `<MPD type="static" mediaPresentationDuration="PT32S"><Location>/again/12.mpd</Location>%s%s%s` +
		`<Period duration="PT8S"><AdaptationSet><Representation id="3" bandwidth="1"><BaseURL>audio/12.mp4</BaseURL></Representation></AdaptationSet></Period></MPD>`
	link := tokenSchemes["secure_link"]
	r, site := newSite(t, func(o *proxy.Options) { link.configure(t, &o.Access, ourKey, o.Now) })
	site.set("", files)
	site.set("/films/12.mpd", text(fmt.Sprintf(mpd, periodAt("/ads/"), periodAt("./"), periodAt("more/"))))
	manifest := r.getWith(link, "/films/12.mpd").is(200)
	media, init := queryAfter(manifest, "$.m4s"), queryAfter(manifest, "$.mp4")
	for target, want := range map[string]int{
		"/ads/12_1_002.m4s" + media[0]: 200, "/films/12_2_002.m4s" + media[1]: 200, "/films/more/12_2.mp4" + init[2]: 200,
		"/films/audio/12.mp4" + queryAfter(manifest, "audio/12.mp4")[0]: 200, "/again/12.mpd" + queryAfter(manifest, "/again/12.mpd")[0]: 200,
		"/films/13_1_002.m4s" + media[1]: 403, "/films/12_3_002.m4s" + media[1]: 403, "/films/12_1_002.mpd" + media[1]: 403,
		"/films/12_1_002.m4s" + media[0]: 403, "/films/13_1.mp4" + init[1]: 403, "/films/12_1_0/1.m4s" + media[1]: 403,
	} {
		r.get(target).is(want)
	}
}

func TestATokenGoesToNoOtherHost(t *testing.T) {
	for name, s := range tokenSchemes {
		r, site := newSite(t, func(o *proxy.Options) { s.configure(t, &o.Access, ourKey, o.Now) })
		site.set("", files)
		site.set("/film/m.mpd", text(`<MPD type="static">`+periodAt("http://ads.example/")+periodAt("./")+"</MPD>"))
		site.set("/film/i.m3u8", text("#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-DEFINE:NAME=\"ads\",VALUE=\"//ads.example\"\n#EXT-X-DEFINE:NAME=\"n\",VALUE=\"s\"\n"+
			"#EXT-X-DATERANGE:ID=\"a\", X-ASSET-URI=\"break.ts\"\n#EXTINF:4,\n{$ads}/a.ts\n#EXTINF:4,\n{$n}1.ts\n#EXT-X-ENDLIST\n"))
		media, playlist := queryAfter(r.getWith(s, "/film/m.mpd"), "$.m4s"), r.getWith(s, "/film/i.m3u8")
		fixture.Equal(t, name, media[0]+queryAfter(playlist, "/a.ts")[0], "")
		r.get("/film/12_1_001.m4s" + media[1]).whole()
		r.get("/film/s1.ts" + queryAfter(playlist, "}1.ts")[0]).whole()
		r.get("/film/break.ts" + queryAfter(playlist, "break.ts")[0]).whole()
	}
}

func TestATokenOutlastsARedirectAndIsNeverPublic(t *testing.T) {
	for _, s := range tokenSchemes {
		r, site := newSite(t, func(o *proxy.Options) {
			s.configure(t, &o.Access, ourKey, o.Now)
			o.Origins[0].ReplyHeader = http.Header{"Cache-Control": {"public, max-age=999"}, "Cdn-Cache-Control": {"max-age=999"}}
		})
		site.set("/film/old.m3u8", status(302, "Location: /film/index.m3u8"))
		site.set("/film/index.m3u8", text(vodPlaylist))
		moved := r.getWith(s, "/film/old.m3u8").is(302).field("Cache-Control", "private, no-cache")
		r.get(moved.header.Get("Location")).is(200).field("Cache-Control", "private, no-cache").field("Cdn-Cache-Control", "").field("Etag", "")
	}
}

func TestAPassIsBoundAsItsLinkWas(t *testing.T) {
	r, site := newSite(t, func(o *proxy.Options) { o.Access.SecureLink.Expression = "$uri$cookie_sid k" })
	site.set("", files)
	site.set("/film/index.m3u8", text(vodPlaylist))
	sum := md5.Sum([]byte("/film/index.m3u8mine k"))
	segment := "/film/s1.ts" + queryAfter(r.get("/film/index.m3u8?expires=9999999999&md5="+base64.RawURLEncoding.EncodeToString(sum[:]), "Cookie: sid=mine"), "s1.ts")[0]
	r.get(segment, "Cookie: sid=mine").whole()
	r.get(segment, "Cookie: sid=yours").is(403)
	r.get(segment).is(403)
}

func TestARedirectedManifestOpensOnlyWhatItNames(t *testing.T) {
	web := tokenSchemes["JWT"]
	storage, stored := newSite(t)
	r, site := newSite(t, func(o *proxy.Options) {
		web.configure(t, &o.Access, ourKey, o.Now)
		o.Origins[0].RedirectHosts = []string{storage.origin.Listener.Addr().String(), strings.TrimPrefix(o.Origins[0].URL, "http://")}
	})
	stored.set("", files)
	site.set("", files)
	stored.set("/a/index.m3u8", text(vodPlaylist))
	site.set("/films/a/index.m3u8", text(vodPlaylist))
	site.set("/away/index.m3u8", status(302, "Location: "+storage.origin.URL+"/a/index.m3u8"))
	site.set("/own/index.m3u8", status(302, "Location: /films/a/index.m3u8"))
	for folder, content := range map[string]string{"/away/": "/a/s1.ts", "/own/": "/films/a/s1.ts"} {
		segment := strings.Split(string(r.getWith(web, folder+"index.m3u8").is(200).body), "\n")[4]
		r.get(segment).is(200).has(contentOf(content))
		r.get(strings.Replace(segment, "/a/s1.ts", "/b/s1.ts", 1)).is(307)
	}
	fixture.Equal(t, "fetches of another title", storage.count("/b/")+r.count("/b/"), 0)
}

func TestASubrequestsAnswerHoldsOnlyForWhatAManifestLists(t *testing.T) {
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if !regexp.MustCompile(`1001|preview`).MatchString(req.Header.Get("X-Original-Uri")) {
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer service.Close()
	r, site := newSite(t, func(o *proxy.Options) { o.Access.Subrequest.URL = service.URL })
	site.set("", files)
	site.set("/paid/preview.m3u8", text("#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\ns1.ts\n#EXTINF:4,\ns2.ts\n#EXT-X-ENDLIST\n"))
	r.get("/rec/1001.ts").whole()
	r.get("/paid/preview.m3u8").is(200)
	r.settle()
	for path, want := range map[string]int{"/rec/1002.ts": 403, "/paid/s0.ts": 403, "/paid/s1.ts": 200, "/paid/s2.ts": 200, "/paid/s3.ts": 403} {
		r.get(path).is(want)
	}
}

func TestAPreflightNeedsNoTokenAndGetsNoBody(t *testing.T) {
	for _, sites := range [][]string{nil, {"*"}} {
		r := newRig(t, with(files, "Access-Control-Allow-Headers: X-Token"), func(o *proxy.Options) {
			tokenSchemes["JWT"].configure(t, &o.Access, ourKey, o.Now)
			o.Access.JWT.From, o.CORSOrigins = []string{"header:x-token"}, sites
		})
		got := r.do(http.MethodOptions, "/film/s1.ts", "Origin: https://a.example", "Access-Control-Request-Method: GET").says("")
		fixture.Equal(t, "allowed", strings.HasSuffix(got.header.Get("Access-Control-Allow-Headers"), "X-Token"), true)
		r.do(http.MethodOptions, "/film/s1.ts").is(403)
	}
}

func TestKeysOutlastAnOutageOfTheirServer(t *testing.T) {
	var down atomic.Bool
	jwks := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if down.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
		fmt.Fprint(w, `{"keys":[{"kty":"new"},{"kty":"oct","kid":"1","k":"YS1zZWNyZXQtb2YtdGhpcnR5LXR3by1ieXRlcy0uLi4u"}]}`)
	}))
	defer jwks.Close()
	r := newRig(t, files, func(o *proxy.Options) { o.Access.JWT.JWKS, o.Access.JWT.Algorithms = jwks.URL, []string{"HS256"} })
	with := func(kid string) reply {
		token := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"path": "/", "exp": r.now().Add(time.Hour).Unix()})
		token.Header["kid"] = kid
		return r.get("/film/s1.ts?token=" + fixture.Must(token.SignedString([]byte("a-secret-of-thirty-two-bytes-...."))))
	}
	with("1").whole()
	with("2").is(403)
	down.Store(true)
	fixture.Check(t, r.proxy.Reload(r.opts))
	with("1").whole()
	with("2").is(503)
}

func TestTenantsOfOneServerShareNothing(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		with(text(req.Header.Get("X-Tenant")), "Cache-Control: max-age=99")(w, req)
	}, func(o *proxy.Options) {
		o.Origins = append(o.Origins, proxy.Origin{Host: "paid.example", URL: o.Origins[0].URL, Header: http.Header{"X-Tenant": {"paid"}}})
	})
	r.get("/a.ts", "Host: paid.example").says("paid")
	r.settle()
	r.get("/a.ts").says("")
}
