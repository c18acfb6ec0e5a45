package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"mproxy/internal/service/doctor"
	"mproxy/internal/service/warm"
	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// patient is an origin with one title, whose segments are named by a template, and which has one ailment.
type patient struct {
	names, manifestHeader, segmentHeader string
	noValidator, noRanges                bool
}

func (p patient) start(t *testing.T) string {
	var sessions atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		add := func(line string) {
			if name, value, ok := strings.Cut(line, ": "); ok {
				w.Header().Set(name, value)
			}
		}
		switch path.Base(r.URL.Path) {
		case "master.m3u8":
			fmt.Fprint(w, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000\nindex.m3u8\n")
		case "index.m3u8":
			add(p.manifestHeader)
			fmt.Fprint(w, "#EXTM3U\n#EXT-X-TARGETDURATION:4\n")
			session := fmt.Sprintf("%024d", sessions.Add(1))
			for n := range 5 {
				fill := strings.NewReplacer("{n}", fmt.Sprint(n), "{host}", r.Host, "{session}", session, "{word}", []string{"kiwi", "fig", "plum", "lime", "date"}[n])
				fmt.Fprintf(w, "#EXTINF:4,\n%s\n", fill.Replace(cmp.Or(p.names, "s{n}.ts")))
			}
			fmt.Fprint(w, "#EXT-X-ENDLIST\n")
		default:
			add(p.segmentHeader)
			modified := time.Unix(1e9, 0)
			if p.noValidator {
				modified = time.Time{}
			} else if p.noRanges {
				r.Header.Del("Range")
			}
			http.ServeContent(w, r, "", modified, bytes.NewReader(fixture.Body(path.Base(r.URL.Path), 5000)))
		}
	}))
	t.Cleanup(origin.Close)
	return origin.URL
}

func TestDoctorNamesEachAilmentAndItsMendWorks(t *testing.T) {
	const private = "Cache-Control: private"
	for want, p := range map[string]patient{
		"[] [] 3 3":                                       {names: "s{n}.ts?v=2"},
		"[query-token] [--ignore-query u] 0 3":            {names: "s{n}.ts?u={session}", manifestHeader: private},
		"[path-token] [--ignore-path ^(/[^/]{20,})/] 0 3": {names: "/{session}/film/s{n}.ts", manifestHeader: private},
		"[absolute-urls] [--rewrite-urls] 0 3":            {names: "http://{host}/film/s{n}.ts"},
		"[cookies] [] 3 3":                                {manifestHeader: "Set-Cookie: a=b"},
		"[vary] [] 0 3":                                   {segmentHeader: "Vary: User-Agent"},
		"[lifetime] [--origin-override-lifetime] 0 3":     {segmentHeader: "Cache-Control: max-age=0"},
		"[lifetime] [] 0 3":                               {segmentHeader: private},
		"[vary] [] 0 3 ":                                  {segmentHeader: "Vary: X-Session"},
		"[manifest-lifetime] [] 3 3":                      {manifestHeader: "Cache-Control: no-store", names: "s{n}.ts?uid=film42"},
		"[validators] [] 3 3":                             {noValidator: true},
		"[ranges] [] 3 3":                                 {noRanges: true},
		"[names] [] 3 3":                                  {names: "{word}.ts"},
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			var r doctor.Report
			fixture.Check(t, json.Unmarshal([]byte(succeed(t, "doctor", "--json", p.start(t)+"/film/master.m3u8")), &r))
			var kinds []string
			for _, f := range r.Findings {
				kinds = append(kinds, f.Kind)
			}
			fixture.Equal(t, "findings, flags and hits", fmt.Sprint(kinds, r.Serve[2:], r.Hits, r.MendedHits), strings.TrimSpace(want))
		})
	}
}

func TestDoctorPlaysSmoothStreamingAndHDS(t *testing.T) {
	files := map[string]string{
		"Manifest": `<SmoothStreamingMedia><StreamIndex Type="video" Url="QualityLevels({bitrate})/Fragments(video={start time})">` +
			`<QualityLevel Bitrate="8"/><c d="20000000" r="4"/></StreamIndex></SmoothStreamingMedia>`,
		"set.f4m":     `<manifest xmlns="http://ns.adobe.com/f4m/2.0"><media href="v.f4m"/></manifest>`,
		"v.f4m":       `<manifest xmlns="http://ns.adobe.com/f4m/1.0"><bootstrapInfo url="v.bootstrap"/><media url="v"/></manifest>`,
		"v.bootstrap": fixture.Bootstrap(false, 1, 4),
	}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, ok := files[path.Base(r.URL.Path)]
		if !ok && !strings.Contains(r.URL.Path, "/QualityLevels(8)/Fragments(video=") && !strings.Contains(r.URL.Path, "/vSeg1-Frag") {
			http.NotFound(w, r)
			return
		}
		http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(cmp.Or(body, string(fixture.Body(r.URL.Path, 5000)))))
	}))
	defer origin.Close()
	for start, want := range map[string]string{"/film.ism/Manifest": "1 3 3", "/film/set.f4m": "3 3 3"} {
		var r doctor.Report
		fixture.Check(t, json.Unmarshal([]byte(succeed(t, "doctor", "--json", origin.URL+start)), &r))
		fixture.Equal(t, "manifests, segments and hits of "+start, fmt.Sprint(r.Manifests, r.Segments, r.Hits), want)
		fixture.Equal(t, "items to warm", len(fixture.Must(warm.List(t.Context(), origin.URL+start, warm.Selection{}))), 4)
	}
}

func TestDoctorAndExplainAskARunningProxy(t *testing.T) {
	origin, listen, operator := patient{}.start(t), rig.FreeAddress(), rig.FreeAddress()
	ctx, stop := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	defer serving.Wait()
	defer stop()
	serving.Go(func() {
		run(ctx, []string{"serve", "--origin", origin, "--listen", listen, "--admin-listen", operator, "--cache-dir", t.TempDir(), "--log-level", "error"}, io.Discard, io.Discard)
	})
	req := fixture.Must(http.NewRequest(http.MethodGet, "http://"+listen+"/film/s1.ts", nil))
	req.Header.Set("Cache-Control", "no-cache")
	fixture.Eventually(t, "it serves", func() bool {
		resp, err := http.DefaultClient.Do(req)
		return err == nil && resp.Body.Close() == nil
	})
	for args, want := range map[string]string{"doctor " + origin + "/film/film.mp4": "--ignore-client-refresh", "explain /film/s1.ts": `"on_disk": true`} {
		if text := succeed(t, append(strings.Fields(args), "--admin", operator)...); !strings.Contains(text, want) {
			t.Errorf("no %q in %s", want, text)
		}
	}
}
