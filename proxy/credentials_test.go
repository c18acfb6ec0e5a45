package proxy_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"path"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func ignoring(names ...string) option { return func(o *proxy.Options) { o.KeyRules.Ignore = names } }

// guarding admits the requests that have a header line, and gives the others to refuse.
func guarding(line string, admit, refuse http.HandlerFunc) http.HandlerFunc {
	name, value, _ := strings.Cut(line, ": ")
	return func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get(name) == value || req.URL.Query().Get(name) == value {
			admit(w, req)
		} else {
			refuse(w, req)
		}
	}
}

func TestNobodyGetsInWhomTheOriginWouldRefuse(t *testing.T) {
	refusals := map[string]http.HandlerFunc{
		"403": status(403), "404": status(404), "302": status(302, "Location: /login"), "a page": text("<html>Log in"), "a trailer": serving([]byte("trailer")),
	}
	for good, bad := range map[string]string{"Cookie: sig=good": "Cookie: sig=bad", "X-Api-Key: good": "X-Api-Key: bad", "Referer: https://tv.example/": "Referer: https://other.example/"} {
		for name, refuse := range refusals {
			for target, body := range map[string]string{"/v/s1.ts": "the real segment", "/v/i.m3u8": finished, "/film.mp4": "the real film"} {
				t.Run(good+" "+name+" "+target, func(t *testing.T) {
					r := newRig(t, guarding(good, serving([]byte(body), tagged), refuse), policy("none+lru", 0, 16*mib))
					for range 2 {
						r.get(target, good).says(body)
						for _, other := range []string{"X-None: 1", bad} {
							fixture.Equal(t, "admitted with "+other, string(r.get(target, other).body) == body, false)
							fixture.Equal(t, "admitted to HEAD with "+other, r.do("HEAD", target, other).header.Get("Etag"), "")
						}
					}
				})
			}
		}
	}
}

func TestAGuardedTitleIsStillFetchedOnceAlsoAcrossARestart(t *testing.T) {
	r := newRig(t, guarding("Cookie: sig=good", serving(longFilm, tagged), status(403)))
	for range 2 {
		r.get("/film.mp4", "Cookie: sig=good").has(longFilm)
		r.get("/film.mp4").is(403)
		r.get("/film.mp4", rangeOf(5*mib, 6*mib)).is(403)
		r.restart()
	}
	r.get("/film.mp4", "Cookie: sig=good").has(longFilm)
	r.expectOriginBytes(0)
}

func TestAStrangerCannotJoinAGuardedFetch(t *testing.T) {
	gated, open := gate(files)
	r := newRig(t, guarding("Cookie: sig=good", gated, status(403)))
	var viewers sync.WaitGroup
	viewers.Go(func() { r.get("/s1.ts", "Cookie: sig=good").whole() })
	fixture.Eventually(t, "the fetch runs", func() bool { return proxy.Flying(r.proxy) == 1 })
	viewers.Go(func() { r.get("/s1.ts").is(403) })
	fixture.Eventually(t, "the stranger has joined", func() bool { return proxy.Joined(r.proxy) == 1 })
	open()
	viewers.Wait()
}

func TestAnOpenBodyCostsOneSmallProbeAtItsFirstReuse(t *testing.T) {
	r := newRig(t, files)
	for viewer := range 3 {
		for n := range 5 {
			r.get(fmt.Sprintf("/v/s%d.ts", n), fmt.Sprint("Cookie: analytics=", viewer), "Referer: https://tv.example/").whole()
		}
		r.expectRequests(5 + 5*min(viewer, 1))
		r.pass(3 * time.Hour)
	}
	fixture.Equal(t, "probes", r.count("bytes=0-0"), 5)
}

func TestThatOneURLIsOpenSaysNothingOfAnother(t *testing.T) {
	for free, paid := range map[string]string{
		"/show/1/s1.ts": "/show/2/s1.ts", "/film/720p/s1.ts": "/film/720p/s40.ts", "/film/360p/s1.ts": "/film/2160p/s1.ts",
		"/v.m3u8?_HLS_msn=1&id=free": "/v.m3u8?_HLS_msn=1&id=paid",
	} {
		r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
			if req.RequestURI == paid && req.Header.Get("Cookie") != "sig=good" {
				w.WriteHeader(http.StatusForbidden)
			}
			text(finished)(w, req)
		})
		for _, target := range []string{free, free, paid} {
			r.get(target, "Cookie: sig=good").is(200)
		}
		r.get(paid).is(403)
	}
}

func TestPermissionDoesNotPassToTheNextBodyUnderAName(t *testing.T) {
	r, s := newSite(t)
	s.set("", serving([]byte("free"), tagged))
	r.get("/s1.ts", "Cookie: sig=good")
	r.get("/s1.ts").says("free").from("disk")
	s.set("", guarding("Cookie: sig=good", serving([]byte("paid"), `Etag: "2"`), status(403)))
	r.get("/s1.ts", "Cookie: sig=good", "Cache-Control: no-cache").says("paid")
	r.get("/s1.ts").is(403)
}

func TestACrowdWithCookiesSharesAnOutage(t *testing.T) {
	const viewers = 20
	var r *rig
	var asked atomic.Int32
	r = newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		others := viewers - int(asked.Add(1))
		fixture.Eventually(t, "the others have joined", func() bool { return proxy.Joined(r.proxy) == others })
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	var crowd sync.WaitGroup
	for n := range viewers {
		crowd.Go(func() { r.get("/s1.ts", fmt.Sprint("Cookie: _ga=", n)).is(503) })
	}
	crowd.Wait()
	r.expectRequests(2)
}

func TestATimeIsNoExpiryIfTheOriginGoesOnAnswering(t *testing.T) {
	r, s := newSite(t)
	s.set("", with(files, hour))
	catchUp, skewed := fmt.Sprint("/s1.ts?e=", r.now().Unix()-7200), fmt.Sprint("/s2.ts?e=", r.now().Unix()-5)
	r.get(catchUp).whole()
	r.get(skewed).whole()
	s.set("", status(403)) // An origin whose clock is a little slow refuses the second link soon.
	r.pass(time.Minute)
	r.get(catchUp).whole().from("disk")
	r.get(skewed).is(403)
}

func TestTheProxysOwnSecretDoesNotStopSharing(t *testing.T) {
	r := newRig(t, guarding("Authorization: Bearer bucket", files, status(401)), func(o *proxy.Options) {
		o.Origins[0].Header = http.Header{"Authorization": {"Bearer bucket"}}
	})
	r.get("/s1.ts").whole()
	r.get("/s1.ts").whole().from("disk")
}

func TestASignedLinkStopsAtItsExpiry(t *testing.T) {
	now := time.Now().UTC()
	end := now.Add(time.Minute)
	encode := base64.RawURLEncoding.EncodeToString
	policy := base64.StdEncoding.EncodeToString(fmt.Appendf(nil, `{"Statement":[{"Resource":"/v/???>>>*","Condition":{"DateLessThan":{"AWS:EpochTime":%d}}}]}`, end.Unix()))
	for _, query := range []string{
		fmt.Sprint("Expires=", end.Unix()), fmt.Sprint("md5=x&expires=", end.UnixMilli()), fmt.Sprintf("txTime=%X", end.Unix()),
		fmt.Sprint("temp_url_expires=", end.Unix()), fmt.Sprintf("token=%d_abc", end.Unix()),
		"X-Amz-Expires=60&X-Amz-Date=" + now.Format("20060102T150405Z"), "X-Goog-Expires=60&X-Goog-Date=" + now.Format("20060102T150405Z"),
		"se=" + strings.ReplaceAll(end.Format(time.RFC3339), ":", "%3A"), fmt.Sprintf("hdnts=st=1~exp=%d~acl=/*~hmac=0", end.Unix()),
		"jwt=" + encode([]byte(`{"alg":"x"}`)) + "." + encode(fmt.Appendf(nil, `{"iat":1500000000,"exp":%d}`, end.Unix())) + ".x",
		"Policy=" + strings.NewReplacer("+", "-", "=", "_", "/", "~").Replace(policy),
	} {
		for _, rules := range []option{ignoring(), ignoring("*")} {
			r, s := newSite(t, rules)
			s.set("", with(files, hour))
			r.get("/s1.ts?" + query)
			r.get("/s1.ts?" + query).from("disk")
			r.pass(61 * time.Second)
			s.set("", status(403))
			r.get("/s1.ts?" + query).is(403)
			fixture.Equal(t, query, fixture.Must(r.proxy.Explain("", "/s1.ts?"+query)).Uncached, "expired-link")
		}
	}
}

func TestAnErrorForOneTokenAffectsOnlyThatToken(t *testing.T) {
	for _, code := range []int{301, 403, 404, 410, 500, 503} {
		for target, body := range map[string]string{"/v.m3u8": finished, "/s1.ts": "media"} {
			r := newRig(t, guarding("e: good", serving([]byte(body), tagged), status(code, hour)), ignoring("e"))
			r.get(target + "?e=old").is(code)
			r.confirmed(target + "?e=good").says(body)
			r.get(target+"?e=old", "Cache-Control: no-cache")
			fixture.Equal(t, "the good copy is still there", r.get(target+"?e=good").says(body).tier() != "origin", true)
		}
	}
}

func TestViewersWithTheirOwnTokensShareAFetchButNotARefusal(t *testing.T) {
	refuse, open := gate(status(410))
	r := newRig(t, guarding("sig: old", refuse, files), ignoring("sig"))
	var viewers sync.WaitGroup
	viewers.Go(func() { r.get("/s1.ts?sig=old").is(410) })
	fixture.Eventually(t, "the fetch runs", func() bool { return proxy.Flying(r.proxy) == 1 })
	viewers.Go(func() { r.get("/s1.ts?sig=new").whole() })
	fixture.Eventually(t, "the second has joined", func() bool { return proxy.Joined(r.proxy) == 1 })
	open()
	viewers.Wait()
	r.get("/s1.ts?sig=third").whole().from("disk")
}

func TestNothingCarriesOneViewersTokenToTheNext(t *testing.T) {
	for _, ask := range []func(who string) (query, header string){
		func(who string) (string, string) { return "?token=" + who, "X-None: 1" },
		func(who string) (string, string) { return "?CMCD=sid%3D%22" + who + "%22", "X-None: 1" },
		func(who string) (string, string) { return "", `Cmcd-Session: sid="` + who + `"` },
		func(who string) (string, string) { return "", "Cookie: a=1; session=" + who },
	} {
		r := newRig(t, with(func(w http.ResponseWriter, req *http.Request) {
			echo := req.URL.RawQuery + req.Header.Get("Cmcd-Session") + req.Header.Get("Cookie")
			switch req.URL.Path {
			case "/moved.m3u8":
				status(301, "Location: /new.m3u8?"+echo)(w, req)
			case "/v.m3u8":
				text(strings.Replace(finished, ".ts", ".ts?"+echo, 1))(w, req)
			default:
				with(text("data"), "Link: <s2.ts?"+echo+">; rel=next")(w, req)
			}
		}, hour), ignoring("token"))
		for _, target := range []string{"/moved.m3u8", "/v.m3u8", "/s1.ts"} {
			for _, who := range []string{"first-viewer", "second-viewer"} {
				query, header := ask(who)
				got := r.get(target+query, header)
				all := fmt.Sprint(got.header, string(got.body))
				fixture.Equal(t, target+query+" "+header+" has the first's token", strings.Contains(all, "first-viewer"), who == "first-viewer")
				fixture.Equal(t, target+" has its own", strings.Contains(all, who) || target == "/s1.ts", true)
			}
		}
		fixture.Equal(t, "fetches of the segment", r.count("s1.ts"), 1)
	}
}

func TestSessionsShareSegmentsThatTheirOtherParametersSelect(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if strings.HasSuffix(req.URL.Path, ".m3u8") {
			text(strings.Replace(finished, "s1.ts", "hls/0.ts?"+req.URL.RawQuery, 1))(w, req)
		} else {
			text(req.URL.Query().Get("rate"))(w, req)
		}
	}, ignoring("api_key"))
	for _, query := range []string{"rate=1&api_key=first", "rate=1&api_key=second", "rate=2&api_key=third"} {
		fixture.Equal(t, "its own URLs", strings.Contains(string(r.get("/main.m3u8?"+query).body), query), true)
		r.get("/hls/0.ts?" + query).says(query[5:6])
	}
	fixture.Equal(t, "fetches", r.count("0.ts"), 2)
}

func TestARedirectToStorageIsFreshEachTime(t *testing.T) {
	r := newRig(t, inTurn(status(302, "Location: /store?sig=1"), status(302, "Location: /store?sig=2")))
	r.get("/film.mp4", "Range: bytes=5-").field("Location", "/store?sig=2")
	r.get("/film.mp4", "Range: bytes=5-").field("Location", "/store?sig=1")
}

func TestSmoothStreamingNamesAreCached(t *testing.T) {
	const base, fragment = "/t.ism/QualityLevels(900000)/", "Fragments(video=40000000,format=m3u8-aapl)"
	r, s := newSite(t)
	s.set("", text("data"))
	s.set(base+"Manifest(video,format=m3u8-aapl)", with(text(strings.Replace(finished, "s1.ts", fragment, 1)), "Content-Type: application/vnd.apple.mpegurl"))
	for range 2 {
		r.get(base + "Manifest(video,format=m3u8-aapl)").is(200)
		r.get(base + fragment).says("data")
	}
	r.get(base + "Manifest(video,format=m3u8-aapl)").from("memory")
	fixture.Equal(t, "fetches of the fragment", r.count("Fragments"), 1)
}

func TestALinkExpiresWhereverItsTokenIs(t *testing.T) {
	end := time.Now().Add(time.Minute).Unix()
	claims := base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, `{"exp":%d}`, end))
	for _, folder := range []string{fmt.Sprintf("bcdn_token=a&expires=%d", end), fmt.Sprintf("exp=%d~acl=%%2F*~hmac=0", end), "eyJhbGciOiJ4In0." + claims + ".x"} {
		r, s := newSite(t)
		s.set("", with(text("data"), hour))
		r.get("/" + folder + "/s1.ts")
		r.get("/" + folder + "/s1.ts").from("disk")
		r.pass(61 * time.Second)
		s.set("", status(403))
		r.get("/" + folder + "/s1.ts").is(403)
	}
}

func TestAFreeFilmDoesNotOpenAnotherUnderTheSamePath(t *testing.T) {
	film := serving([]byte("film"), tagged, "Content-Type: video/mp4")
	r := newRig(t, guarding("id: free", film, guarding("Cookie: sig=good", film, status(403))))
	for _, id := range []string{"free", "free", "paid", "paid"} {
		r.get("/play?id="+id, "Cookie: sig=good").says("film")
	}
	r.get("/play?id=paid").is(403)
}

func TestAStrangerGetsTheSlateThatTheOriginGivesStrangers(t *testing.T) {
	inChunks := func(body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "video/mp2t")
			flush(w)
			_, _ = w.Write([]byte(body))
		}
	}
	slates := strings.ReplaceAll(list(1), "\ns", "\nslate")
	r, s := newSite(t)
	s.set("/v.m3u8", guarding("Cookie: sig=good", text(list(1)), text(slates)))
	s.set("/other/s1.ts", guarding("Cookie: sig=good", inChunks("the match"), inChunks("slate")))
	r.get("/v.m3u8", "Cookie: sig=good").says(list(1))
	r.get("/v.m3u8").says(slates)
	r.get("/other/s1.ts", "Cookie: sig=good").says("the match")
	r.settle()
	r.get("/other/s1.ts").says("slate")
}

func TestASessionDerivedFromATokenIsNotShared(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		text(strings.Replace(finished, ".ts", ".ts?session="+strings.ToUpper(req.URL.Query().Get("token")), 1))(w, req)
	}, ignoring("token"))
	r.get("/v.m3u8?token=ann")
	r.get("/v.m3u8?token=bob").says(strings.Replace(finished, ".ts", ".ts?session=BOB", 1))
}

func TestATokenInThePathIsLeftOutWithTheSameSafeguards(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		switch folder := path.Dir(req.URL.Path); {
		case strings.Contains(folder, "revoked"):
			status(404, hour)(w, req)
		case strings.HasSuffix(req.URL.Path, ".m3u8"):
			text(strings.Replace(finished, "s1.ts", folder+"/s1.ts", 1))(w, req)
		default:
			text("media")(w, req)
		}
	}, func(o *proxy.Options) { o.KeyRules.IgnorePath = []*regexp.Regexp{regexp.MustCompile(`^/t=[^/]*`)} })
	r.get("/t=revoked/v/s1.ts").is(404)
	for _, folder := range []string{"/t=ann/v", "/t=bob/v"} {
		r.get(folder + "/i.m3u8").says(strings.Replace(finished, "s1.ts", folder+"/s1.ts", 1))
		r.get(folder + "/s1.ts").says("media")
	}
	fixture.Equal(t, "fetches", fmt.Sprint(r.count("/t=ann/v/s1.ts"), r.count("/t=bob/v/s1.ts")), "1 0")
	fixture.Equal(t, "purged", fixture.Must(r.proxy.Purge(t.Context(), "/t=eve/v/s1.ts", true)), 1)
}
