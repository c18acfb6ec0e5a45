package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mproxy/internal/service/doctor"
	"mproxy/internal/testkit/fixture"
)

// ailing is an origin with a playlist and its segments. In its fields and texts, {n} counts its replies,
// {agent} is the User-Agent, and {cookie} is the viewer's cookie, or the one that is being set.
type ailing struct {
	playlistFields, segmentFields, inPlaylist, inSegment string
	live, needsCookie                                    bool
}

func (a ailing) start(t *testing.T) string {
	var replies atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n := fmt.Sprint(replies.Add(1))
		cookie, err := r.Cookie("id")
		if err != nil {
			cookie = &http.Cookie{Value: n}
		}
		fill, isPlaylist := strings.NewReplacer("{n}", n, "{agent}", r.UserAgent(), "{cookie}", cookie.Value).Replace, path.Ext(r.URL.Path) == ".m3u8"
		for line := range strings.Lines(fill(map[bool]string{true: a.playlistFields, false: a.segmentFields}[isPlaylist])) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
			w.Header().Set(name, value)
		}
		switch {
		case isPlaylist:
			fmt.Fprintf(w, "#EXTM3U\n#EXT-X-TARGETDURATION:4\n# %s\n#EXTINF:4,\ns1.ts\n#EXTINF:4,\ns2.ts\n#EXTINF:4,\ns3.ts\n%s",
				fill(a.inPlaylist), map[bool]string{false: "#EXT-X-ENDLIST\n"}[a.live])
		case a.needsCookie && err != nil:
			w.WriteHeader(http.StatusForbidden)
		default:
			http.ServeContent(w, r, "", time.Unix(1e9, 0), bytes.NewReader(fixture.Body(r.URL.Path+fill(a.inSegment), 5000)))
		}
	}))
	t.Cleanup(origin.Close)
	return origin.URL + "/film/index.m3u8"
}

func TestDoctorProposesARuleOnlyForWhatViewersShare(t *testing.T) {
	const noCache, cookie, vary = "Cache-Control: no-cache\n", "Set-Cookie: id={cookie}\n", "Vary: User-Agent\n"
	var all sync.WaitGroup // They mostly wait, so they all run at once.
	// A finding that has a rule is marked with "+". The figures are the hits on manifests and on segments, before and after.
	for name, c := range map[string]struct {
		ailing
		want string
	}{
		"no-cache":                    {ailing{playlistFields: noCache, live: true}, "[manifest-lifetime+] 0>1 3>3"},
		"a needless Vary":             {ailing{playlistFields: vary + "Cache-Control: max-age=60", segmentFields: vary}, "[vary+ vary+] 0>1 0>3"},
		"a balancer's cookie":         {ailing{playlistFields: cookie, segmentFields: cookie}, "[cookies+] 0>1 3>3"},
		"ETags by node":               {ailing{segmentFields: `Etag: "{n}"`}, "[validators+] 1>1 3>3"},
		"all at once":                 {ailing{playlistFields: noCache + cookie + vary, segmentFields: cookie + vary}, "[cookies+ vary+ vary+ manifest-lifetime+] 0>1 0>3"},
		"a playlist for each session": {ailing{playlistFields: noCache + cookie, inPlaylist: "{cookie}", live: true}, "[cookies manifest-lifetime] 0>0 3>3"},
		"a playlist for each request": {ailing{playlistFields: noCache, inPlaylist: "{n}", live: true}, "[manifest-lifetime] 0>0 3>3"},
		"a playlist for each device":  {ailing{playlistFields: noCache + vary, inPlaylist: "{agent}"}, "[vary manifest-lifetime] 0>0 3>3"},
		"a watermark":                 {ailing{playlistFields: cookie, segmentFields: "Cache-Control: private", inSegment: "{cookie}", needsCookie: true}, "[cookies lifetime] 0>0 0>0"},
	} {
		all.Go(func() {
			t.Run(name, func(t *testing.T) {
				var r doctor.Report
				fixture.Check(t, json.Unmarshal([]byte(succeed(t, "doctor", "--json", c.start(t))), &r))
				var kinds []string
				for _, f := range r.Findings {
					kinds = append(kinds, f.Kind+map[bool]string{true: "+"}[f.Rule != ""])
				}
				fixture.Equal(t, "findings and hits", fmt.Sprintf("%v %d>%d %d>%d", kinds, r.ManifestHits, r.MendedManifestHits, r.Hits, r.MendedHits), c.want)
			})
		})
	}
	all.Wait()
}

func TestDoctorsRulesCanBePasted(t *testing.T) {
	t.Parallel()
	text, file := succeed(t, "doctor", ailing{playlistFields: "Cache-Control: no-cache\nVary: Cookie"}.start(t)), t.TempDir()+"/mproxy.yaml"
	_, pasted, _ := strings.Cut(text, "\nrules:\n")
	pasted, _, _ = strings.Cut(pasted, "\n\n")
	fixture.Equal(t, "rules in "+text, strings.Count(pasted, `match: {path: "/film/*", kind: manifest}`), 2)
	fixture.Check(t, os.WriteFile(file, []byte("rules:\n"+pasted), 0o600))
	succeed(t, "check", "--origin", "http://127.0.0.1:1", "--disk-size", "0", "--config", file)
}
