package segments

import "testing"

func TestATitlesManifestsAndSegmentsHaveOneHome(t *testing.T) {
	homes := map[string]string{}
	for _, title := range [][]string{
		{"/films/up/master.m3u8", "/films/up/720p/index.m3u8", "/films/up/720p/seg-1.ts", "/films/up/audio/init.mp4"},
		{"/films/down/manifest.mpd", "/films/down/chunk-stream0-00007.m4s", "/films/down/init-stream0.m4s"},
		{"/hls/news.m3u8", "/hls/news-7.ts", "/hls/news_720p.m3u8", "/hls/news8.ts"},
		{"/hls/sport.m3u8", "/hls/sport-7.ts"},
		{"/tv/north.isml/Manifest", "/tv/north.isml/QualityLevels(800000)/Fragments(video=40000000)"},
		{"/live/cam/playlist.m3u8", "/live/cam/chunklist_w12.m3u8", "/live/cam/media_w12_7.ts"},
		{"/films/1.mp4"}, {"/films/2.mp4"},
	} {
		home := Home(title[0])
		if other, taken := homes[home]; taken {
			t.Errorf("%s and %s share the home %s", title[0], other, home)
		}
		homes[home] = title[0]
		for _, path := range title {
			if Home(path) != home {
				t.Errorf("%s has the home %s, and %s has %s", path, Home(path), title[0], home)
			}
		}
	}
}
