package segments_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
)

// balancerKey returns what a shipped file has HAProxy hash a path by, and the lines that say so.
func balancerKey(file string) (key func(path string) string, lines string) {
	steps := regexp.MustCompile(`regsub\("([^"]*)","([^"]*)"(,i)?\)`).FindAllStringSubmatch(string(fixture.Must(os.ReadFile(file))), -1)
	for _, step := range steps {
		lines += step[0]
	}
	return func(path string) string {
		for _, step := range steps {
			flags := map[string]string{",i": "(?i)"}[step[3]]
			path = regexp.MustCompile(flags+step[1]).ReplaceAllString(path, strings.ReplaceAll(step[2], `\1`, "${1}"))
		}
		return path
	}, lines
}

func TestTheShippedBalancersKeepATitleTogether(t *testing.T) {
	key, lines := balancerKey("../configs/haproxy.cfg")
	_, inKubernetes := balancerKey("../deploy/kubernetes.yaml")
	fixture.Equal(t, "the expression for Kubernetes", inKubernetes, lines)
	taken := map[string]string{}
	for _, layout := range []string{
		"/films/up/master.m3u8 /films/up/720p/index.m3u8 /films/up/720p/seg-1.ts /films/up/audio/init.mp4 /token=abc/films/up/720p/seg-2.ts",
		"/films/down/manifest.mpd /films/down/chunk-stream0-00007.m4s /films/down/init-stream0.m4s",
		"/hls/news.m3u8 /hls/news-7.ts /hls/news_720p.m3u8 /hls/news8.ts /hls/news_720p/index.m3u8 /hls/news_720p/7.ts",
		"/hls/sport.m3u8 /hls/sport-7.ts /hls/sport/7.ts",
		"/hls/cam1.m3u8 /hls/cam1-7.ts /hls/cam1_low.m3u8",
		"/hls/1234.m3u8 /hls/1234-7.ts",
		"/weather.m3u8 /weather0.ts /weather_360p_00001.ts",
		"/film/master.m3u8 /film/v1/index.m3u8 /film/v1/index5.ts /film/720p/seg-1.ts /film/stream_0/data01.ts /film/video/avc1/1/seg-1.m4s /film/audio_en/init.mp4",
		"/show/index.m3u8 /show/segment12.ts /show/00012.ts /show/init.mp4 /show/manifest.mpd /show/chunk-stream0-00007.m4s /show/master.m3u8",
		"/ch1/index.m3u8 /ch1/0/seg-1.ts /ch1/tracks-v1a1/mono.m3u8 /ch1/tracks-v1a1/2026/01/15/10/00/06-06000.ts /ch1/2026/01/15/10/00/06-06000.ts",
		"/tv/north.isml/Manifest /tv/north.isml/QualityLevels(800000)/Fragments(video=40000000) /tv/north.isml/dash/north-video=400000-96.dash",
		"/south.ism/Manifest /south.ism/QualityLevels(800000)/Fragments(video=40000000)",
		"/live/door/playlist.m3u8 /live/door/chunklist_w12.m3u8 /live/door/media_w12_7.ts",
		"/east/master.m3u8 /east/master_400.m3u8 /east/master_400/00001/master_400_00007.ts",
		"/i/talk.csmil/master.m3u8 /i/talk.csmil/segment12_1_av.ts",
		"/hds/west.f4m /hds/west.bootstrap /hds/westSeg1-Frag7",
		"/vod/v12/index.m3u8 /vod/v12/720p/seg-1.ts", "/vod/v13/index.m3u8", "/vod/17/index.m3u8 /vod/17/seg-1.ts", "/vod/18/index.m3u8",
		"/films/1.mp4", "/films/2.mp4",
	} {
		paths := strings.Fields(layout)
		if other, shared := taken[key(paths[0])]; shared {
			t.Errorf("%s and %s share the key %s", paths[0], other, key(paths[0]))
		}
		taken[key(paths[0])] = paths[0]
		for _, path := range paths {
			fixture.Equal(t, "the key of "+path, key(path), key(paths[0]))
		}
	}
}
