package proxy_test

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

const (
	vodPlaylist      = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-MAP:URI=\"init.mp4\"\n#EXTINF:4,\ns1.ts\n#EXTINF:4,\nhttp://ads.example/s2.ts\n#EXT-X-ENDLIST\n"
	ourKey, theirKey = "aa11", "bb22"
)

// tokenScheme sets a scheme up with a key, and issues a query for a path.
type tokenScheme struct {
	configure func(t *testing.T, a *proxy.Access, key string, now func() time.Time)
	issue     func(key, path string, expires time.Time) string
}

func folderOf(path string) string { return path[:strings.LastIndexByte(path, '/')+1] }

func signJWT(method jwt.SigningMethod, key any, claims jwt.MapClaims) string {
	return fixture.Must(jwt.NewWithClaims(method, claims).SignedString(key))
}

var tokenSchemes = map[string]tokenScheme{
	"JWT": {
		func(_ *testing.T, a *proxy.Access, key string, _ func() time.Time) {
			a.JWT.Keys, a.JWT.Algorithms = []string{key}, []string{"HS256"}
		},
		func(key, path string, expires time.Time) string {
			return "token=" + signJWT(jwt.SigningMethodHS256, []byte(key), jwt.MapClaims{"path": folderOf(path), "exp": expires.Unix()})
		},
	},
	"secure_link": {
		func(_ *testing.T, a *proxy.Access, key string, _ func() time.Time) {
			a.SecureLink.Expression = "$secure_link_expires$uri " + key
		},
		func(key, path string, expires time.Time) string {
			sum := md5.Sum(fmt.Appendf(nil, "%d%s %s", expires.Unix(), path, key))
			return fmt.Sprintf("md5=%s&expires=%d", base64.RawURLEncoding.EncodeToString(sum[:]), expires.Unix())
		},
	},
	"EdgeAuth": {
		func(_ *testing.T, a *proxy.Access, key string, _ func() time.Time) { a.EdgeAuth.Keys = []string{key} },
		func(key, path string, expires time.Time) string {
			fields, mac := fmt.Sprintf("exp=%d~acl=%s*", expires.Unix(), folderOf(path)), hmac.New(sha256.New, fixture.Must(hex.DecodeString(key)))
			mac.Write([]byte(fields))
			return fmt.Sprintf("hdnts=%s~hmac=%x", fields, mac.Sum(nil))
		},
	},
	"subrequest": {
		func(t *testing.T, a *proxy.Access, key string, now func() time.Time) {
			service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				var folder string
				var expires int64
				_, err := fmt.Sscanf(strings.ReplaceAll(req.URL.Query().Get("token"), ",", " "), key+"-secret %s %d", &folder, &expires)
				if err != nil || now().Unix() > expires || !strings.HasPrefix(req.Header.Get("X-Original-Uri"), folder) {
					w.WriteHeader(http.StatusForbidden)
				}
			}))
			t.Cleanup(service.Close)
			a.Subrequest.URL = service.URL
		},
		func(key, path string, expires time.Time) string {
			return fmt.Sprintf("token=%s-secret,%s,%d", key, folderOf(path), expires.Unix())
		},
	},
}

// guarded returns a rig whose origin takes tokens made with ourKey, beside one for other.example that takes theirKey.
func guarded(t *testing.T, s tokenScheme) (r *rig, log *lockedBuffer) {
	log = &lockedBuffer{}
	r, site := newSite(t, func(o *proxy.Options) {
		other := proxy.Origin{Host: "other.example", URL: o.Origins[0].URL, Name: "other", Access: &proxy.Access{}}
		s.configure(t, &o.Access, ourKey, o.Now)
		s.configure(t, other.Access, theirKey, o.Now)
		o.Origins, o.AccessLog = append(o.Origins, other), log
	})
	site.set("", files)
	site.set("/film/index.m3u8", text(vodPlaylist))
	return r, log
}

func TestEachSchemeGuardsHits(t *testing.T) {
	for name, s := range tokenSchemes {
		t.Run(name, func(t *testing.T) {
			r, log := guarded(t, s)
			const path = "/film/s1.ts"
			soon := r.now().Add(time.Hour)
			good := s.issue(ourKey, path, soon)
			r.get(path + "?" + good).whole()
			r.get(path+"?"+s.issue(theirKey, path, soon), "Host: other.example").whole()
			r.settle()
			r.get(path + "?" + s.issue(ourKey, path, soon.Add(time.Second))).whole()
			for _, bad := range []string{
				"", s.issue(ourKey, path, r.now().Add(-time.Minute)), strings.Replace(good, "=", "=1", 1), s.issue(ourKey, "/other/s1.ts", soon), s.issue(theirKey, path, soon),
			} {
				r.get(path + "?" + bad).is(403)
				r.do(http.MethodHead, path+"?"+bad).is(403)
			}
			r.get(path+"?"+good, "Host: other.example").is(403)
			r.pass(2 * time.Hour)
			r.get(path + "?" + good).is(403)
			fixture.Equal(t, "requests", strings.Join(r.requests(), ", "), "GET /film/s1.ts, GET /film/s1.ts")
			r.stop()
			_, token, _ := strings.Cut(good, "=")
			fixture.Equal(t, "a token is logged", strings.Contains(log.String()+r.log.String(), token[:10]), false)
		})
	}
}

func TestAManifestsTokenCarriesAHundredViewersOnOneFetch(t *testing.T) {
	for name, s := range tokenSchemes {
		t.Run(name, func(t *testing.T) {
			r, _ := guarded(t, s)
			var viewers sync.WaitGroup
			var seen sync.Map
			start := r.now()
			for n := range 100 {
				viewers.Go(func() {
					manifest := r.get("/film/index.m3u8?"+s.issue(ourKey, "/film/index.m3u8", start.Add(time.Hour+time.Duration(n)*time.Second))).is(200).field("Cache-Control", "private, no-cache")
					lines := strings.Split(string(manifest.body), "\n")
					r.get("/film/" + strings.Split(lines[2], `"`)[1]).whole()
					r.get("/film/" + lines[4]).whole()
					r.get("/other/" + lines[4]).is(403)
					fixture.Equal(t, "another host's URL", lines[6], "http://ads.example/s2.ts")
					if _, shared := seen.LoadOrStore(lines[4], n); shared {
						t.Errorf("two viewers were given %s", lines[4])
					}
				})
			}
			viewers.Wait()
			fixture.Equal(t, "fetches of the segment", r.count("s1.ts"), 1)
			fixture.Equal(t, "tokens at the origin", r.count("?"), 0)
		})
	}
}

func TestJWTKeysAlgorithmsAndPlaces(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	publicPEM := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: fixture.Must(x509.MarshalPKIXPublicKey(public))})
	jwks := httptest.NewServer(text(fmt.Sprintf(`{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"1","x":%q}]}`, base64.RawURLEncoding.EncodeToString(public))))
	defer jwks.Close()
	for name, keys := range map[string]option{
		"PEM":  func(o *proxy.Options) { o.Access.JWT.Keys = []string{string(publicPEM)} },
		"JWKS": func(o *proxy.Options) { o.Access.JWT.JWKS = jwks.URL },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, files, keys, func(o *proxy.Options) {
				j := &o.Access.JWT
				j.Algorithms, j.Audience, j.From = []string{"EdDSA", "HS256"}, "video", []string{"cookie:jwt", "header:Authorization"}
			})
			claims := func(name string, value any) jwt.MapClaims {
				c := jwt.MapClaims{"aud": "video", "path": []string{"/x/", "/film"}, "exp": r.now().Add(time.Hour).Unix()}
				if c[name] = value; value == nil {
					delete(c, name)
				}
				return c
			}
			good := signJWT(jwt.SigningMethodEdDSA, private, claims("sub", "a"))
			r.get("/film/s1.ts", "Cookie: jwt="+good).whole()
			fixture.Equal(t, "the origin's cookie", r.lastHeader().Get("Cookie"), "")
			r.get("/film/s1.ts", "Authorization: Bearer "+good).whole()
			r.get("/film-2/s1.ts", "Authorization: Bearer "+good).is(403)
			for _, bad := range []string{
				signJWT(jwt.SigningMethodHS256, publicPEM, claims("sub", "a")),
				signJWT(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, claims("sub", "a")),
				signJWT(jwt.SigningMethodEdDSA, private, claims("aud", "shop")),
				signJWT(jwt.SigningMethodEdDSA, private, claims("exp", nil)),
				signJWT(jwt.SigningMethodEdDSA, private, claims("path", nil)),
				signJWT(jwt.SigningMethodEdDSA, private, claims("path", "")),
				signJWT(jwt.SigningMethodEdDSA, private, claims("nbf", r.now().Add(time.Minute).Unix())),
			} {
				r.get("/film/s1.ts", "Cookie: jwt="+bad).is(403)
			}
			r.expectRequests(1)
		})
	}
}

func TestASubrequestIsMadeOncePerPlaybackAndFailsClosed(t *testing.T) {
	var calls, answer atomic.Int32
	answer.Store(204)
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		calls.Add(1)
		w.WriteHeader(int(answer.Load()))
	}))
	defer service.Close()
	r, site := newSite(t, func(o *proxy.Options) { o.Access.Subrequest.URL = service.URL })
	site.set("", files)
	site.set("/film/master.m3u8", text("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nv1/index.m3u8\n"))
	site.set("/film/v1/index.m3u8", text(vodPlaylist))
	for _, name := range []string{"master.m3u8", "v1/index.m3u8", "v1/init.mp4", "v1/s1.ts"} {
		r.get("/film/"+name, "Cookie: session=a").is(200)
		r.settle()
	}
	fixture.Equal(t, "calls", calls.Load(), 1)
	for code, want := range map[int32]int{500: 503, 302: 503, 403: 403} {
		answer.Store(code)
		r.pass(2 * time.Minute)
		r.get("/film/v1/s1.ts", "Cookie: session=a").is(want)
	}
	service.Close()
	r.get("/film/v1/s1.ts", "Cookie: session=b").is(503)
}

func TestAGuardedPrefixHasNoOtherSpelling(t *testing.T) {
	r := newRig(t, files, func(o *proxy.Options) {
		o.Origins = append(o.Origins, proxy.Origin{Prefix: "/paid/hd", URL: o.Origins[0].URL, Access: &proxy.Access{SigningKeys: []string{ourKey}}})
	})
	for _, path := range []string{"/paid/hd/a", "//paid/hd/a", "/paid//hd/a", "/%70aid/hd/a", "/paid%2Fhd/a", "/paid;x/hd/a", "/PAID/hd/a", "/paid%5Chd/a"} {
		r.get(path).is(403)
	}
	r.get("/paid/hd-trailers/a").whole()
	r.expectRequests(1)
}
