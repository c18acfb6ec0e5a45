//go:build e2e

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
)

const encoding = "-v error -f lavfi -i testsrc2=s=640x360:r=25 -f lavfi -i sine -t 8 -c:v libx264 -preset ultrafast -b:v 3M -g 25 -c:a aac "

// frames returns a checksum of every frame that ffmpeg decodes from a URL.
func frames(t *testing.T, url string, inputFlags ...string) string {
	t.Helper()
	return run(t, "", "ffmpeg", append(append([]string{"-v", "error", "-xerror"}, inputFlags...), "-i", url, "-f", "framemd5", "-")...)
}

func TestFFmpegDecodesTheSameFramesAndASecondPlayIsFree(t *testing.T) {
	for name, packaging := range map[string]string{
		"HLS TS":      "-hls_time 1 -hls_playlist_type vod index.m3u8",
		"HLS fMP4":    "-hls_time 1 -hls_playlist_type vod -hls_segment_type fmp4 index.m3u8",
		"byte ranges": "-hls_time 1 -hls_playlist_type vod -hls_flags single_file index.m3u8",
		"AES-128":     "-hls_time 1 -hls_playlist_type vod -hls_key_info_file keyinfo index.m3u8",
		"DASH":        "-seg_duration 1 index.mpd",
	} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			fixture.Check(t, os.WriteFile(filepath.Join(root, "secret.ts"), []byte("0123456789abcdef"), 0o600))
			fixture.Check(t, os.WriteFile(filepath.Join(root, "keyinfo"), []byte("secret.ts\nsecret.ts\n"), 0o600))
			args := strings.Fields(encoding + packaging)
			run(t, root, "ffmpeg", args...)
			origin, manifest := serveFolder(t, root, ""), "/"+args[len(args)-1]
			proxy := serve(t, origin.URL())

			direct := frames(t, origin.URL()+manifest)
			if n := strings.Count(direct, "\n0,"); n != 200 {
				t.Fatalf("the origin gave %d video frames, want 200", n)
			}
			fixture.Equal(t, "the first play matches", frames(t, proxy.URL()+manifest) == direct, true)
			before := len(origin.requests())
			fixture.Equal(t, "the second play matches", frames(t, proxy.URL()+manifest) == direct, true)
			for _, request := range origin.requests()[before:] {
				_, err := os.Stat(filepath.Join(root, strings.TrimPrefix(request, "GET ")))
				// ffmpeg asks for one DASH segment past the last, which does not exist. The manifest's first reuse is its second opinion.
				if request != "GET /secret.ts" && request != "GET "+manifest && err == nil {
					t.Errorf("the second play reached the origin: %s", request)
				}
			}
		})
	}
}

func TestDemoStreamPlays(t *testing.T) {
	demo := startDemo(t, binary)
	fixture.Equal(t, "frames", strings.Count(frames(t, demo.URL()+"/films/film-1/master.m3u8", "-t", "6"), "\n0,"), 48)
}
