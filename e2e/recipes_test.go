//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// serveRecipe runs a file of configs/ with some of its texts replaced, given in pairs.
func serveRecipe(t *testing.T, name string, replacements ...string) *rig.Process {
	dir, address := t.TempDir(), rig.FreeAddress()
	replacements = append(replacements, "/var/cache/mproxy", dir+"/cache", "/var/log/mproxy", dir, "80%", "1GiB")
	text := strings.NewReplacer(replacements...).Replace(string(fixture.Must(os.ReadFile("../configs/" + name))))
	fixture.Check(t, os.WriteFile(dir+"/c.yaml", []byte(text), 0o600))
	return keep(t, fixture.Must(rig.Start(rig.Command(binary, "serve", "--config", dir+"/c.yaml", "--listen", address, "--admin-listen", "off"), dir, address)))
}

// privateBucket serves a folder as the bucket "videos", to requests that npm's aws4 finds well signed. It prints each.
func privateBucket(t *testing.T, root string) *rig.Process {
	for name, value := range map[string]string{"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_EC2_METADATA_DISABLED": "true"} {
		t.Setenv(name, value)
	}
	backend := s3mem.New()
	fixture.Check(t, backend.CreateBucket("videos"))
	fixture.Check(t, fs.WalkDir(os.DirFS(root), ".", func(key string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			body := fixture.Must(os.ReadFile(filepath.Join(root, key)))
			_, err = backend.PutObject("videos", key, map[string]string{"Last-Modified": time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat)}, bytes.NewReader(body), int64(len(body)), nil)
		}
		return err
	}))
	s3, address := httptest.NewServer(gofakes3.New(backend).Server()), rig.FreeAddress()
	t.Cleanup(s3.Close)
	return keep(t, fixture.Must(rig.Start(rig.Command("node", "sigv4.js", address, s3.URL), t.TempDir(), address)))
}

func TestRecipeForABucket(t *testing.T) {
	root, key := packageFilm(t), t.TempDir()+"/key"
	for path, body := range map[string][]byte{root + "/film/film.mp4": makeFilm(t), root + "/film/a b+é(1)&=~*.ts": []byte("odd"), key: []byte(tokenKey)} {
		fixture.Check(t, os.WriteFile(path, body, 0o600))
	}
	bucket, plain := privateBucket(t, root), serveFolder(t, root, "")
	proxy := serveRecipe(t, "bucket.yaml", "https://my-videos.s3.eu-west-1.amazonaws.com", bucket.URL()+"/videos", "/etc/mproxy/jwt-key", key)
	token := "?" + tokensFor(t, "/film/")["JWT"]
	fixture.Equal(t, "unsigned at the bucket", fixture.Must(get(bucket.URL()+"/videos/film/film.mp4")).status, 403)
	for _, name := range []string{"a%20b+%C3%A9(1)&=~*.ts", "a%20b%2b%c3%a9%281%29%26%3D%7E%2A.ts"} {
		fixture.Equal(t, name, string(fixture.Must(get(proxy.URL()+"/film/"+name+token)).body), "odd")
	}
	for name, flags := range map[string][]string{"master.m3u8": nil, "index.mpd": nil, "film.mp4": {"-ss", "40"}} {
		direct := frames(t, plain.URL()+"/film/"+name, flags...)
		fixture.Equal(t, name+" plays", frames(t, proxy.URL()+"/film/"+name+token, flags...) == direct, true)
		// A seek abandons a read of the whole file, at a point that depends on the sockets' buffers.
		frames(t, proxy.URL()+"/film/"+name+token)
		cold := len(bucket.Output())
		fixture.Equal(t, name+" plays again", frames(t, proxy.URL()+"/film/"+name+token, flags...) == direct, true)
		for line := range strings.Lines(bucket.Output()[cold:]) {
			if _, err := os.Stat(root + strings.TrimSpace(strings.TrimPrefix(line, "GET /videos"))); err == nil { // ffmpeg also asks past DASH's end
				t.Errorf("the second play of %s fetched %s", name, line)
			}
		}
	}
}

func TestRecipeForAShield(t *testing.T) {
	origin := serveFolder(t, packageFilm(t), `add_header Cache-Control max-age=0;`)
	shield := serveRecipe(t, "shield.yaml", "https://origin.example.com", origin.URL(), "192.0.2.0/24", "127.0.0.1")
	for range 2 {
		edge := keep(t, fixture.Must(rig.NginxCache(t.TempDir(), shield.Address, 1<<30, "proxy_set_header Cache-Control no-cache;")))
		frames(t, edge.URL()+"/film/master.m3u8")
	}
	fixture.Equal(t, "fetches of a segment", strings.Count(strings.Join(origin.requests(), " "), "v1/index5.ts"), 1)
}

func TestRecipeForALiveOrigin(t *testing.T) {
	standby := startLowLatencyOrigin(t)
	proxy := serveRecipe(t, "live.yaml", "http://10.0.0.7:8000", "http://"+rig.FreeAddress(), "http://10.0.0.8:8000", standby.URL)
	fixture.Equal(t, "the player", playInBrowser(t, proxy.URL()+"/index.m3u8", "play-only"), "played 48")
}

// The next two origins answer as PeerTube's and Jellyfin's sources do. Neither is the real server.
func TestRecipeForPeerTube(t *testing.T) {
	root := t.TempDir()
	run(t, root, "ffmpeg", strings.Fields(encoding+"-hls_time 1 -hls_playlist_type vod -hls_segment_type fmp4 -hls_flags single_file -hls_segment_filename 9c1-360-fragmented.mp4 9c1-360.m3u8")...)
	fixture.Check(t, os.WriteFile(root+"/secret.mp4", fixture.Body("secret", 100_000), 0o600))
	peertube := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "/private/") && r.URL.Query().Get("videoFileToken")+r.Header.Get("X-Peertube-Video-Password") != "good" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		w.Header().Set("Cache-Control", "public, max-age=0") // as express.static does
		http.ServeFile(w, r, filepath.Join(root, filepath.Base(r.URL.Path)))
	}))
	defer peertube.Close()
	proxy := serveRecipe(t, "peertube.yaml", "http://127.0.0.1:9000", peertube.URL)
	const playlist = "/static/streaming-playlists/hls/7be/9c1-360.m3u8"
	direct := frames(t, peertube.URL+playlist)
	private := proxy.URL() + "/static/web-videos/private/secret.mp4"
	for range 3 {
		fixture.Equal(t, "it plays", frames(t, proxy.URL()+playlist) == direct, true)
		fixture.Equal(t, "with a token", fixture.Must(get(private+"?videoFileToken=good")).status, 200)
		fixture.Equal(t, "with a password", fixture.Must(get(private, "X-Peertube-Video-Password: good")).status, 200)
		fixture.Equal(t, "with neither", fixture.Must(get(private)).status, 403)
	}
}

func TestRecipeForJellyfin(t *testing.T) {
	var fetches atomic.Int32
	jellyfin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch query := r.URL.Query(); {
		case strings.Contains(r.URL.Path, "/Attachments/"):
			fmt.Fprint(w, "font")
		case len(query["ApiKey"]) > 1, !strings.Contains(query.Get("api_key")+query.Get("ApiKey")+r.Header.Get("Authorization"), "user"):
			w.WriteHeader(http.StatusUnauthorized)
		case strings.HasSuffix(r.URL.Path, "main.m3u8"):
			fmt.Fprintf(w, "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\nhls1/main/0.ts?%s\n#EXT-X-ENDLIST\n", r.URL.RawQuery)
		case strings.HasSuffix(r.URL.Path, "0.ts"):
			fmt.Fprint(w, "transcoded for ", query.Get("PlaySessionId"))
		case r.URL.Path != "/Users/Me":
			fetches.Add(1)
			http.ServeContent(w, r, "stream.mp4", time.Unix(1e9, 0), bytes.NewReader(fixture.Body("film", 100_000)))
		}
	}))
	defer jellyfin.Close()
	proxy := serveRecipe(t, "jellyfin.yaml", "http://127.0.0.1:8096", jellyfin.URL)
	for user, want := range map[string]int{"user1": 206, "user2": 206, "stranger": 401} {
		fixture.Equal(t, user, fixture.Must(get(proxy.URL()+"/Videos/f1/stream.mp4?Static=true&mediaSourceId=f1&deviceId="+user+"&api_key="+user, "Range: bytes=0-")).status, want)
	}
	fixture.Equal(t, "fetches for direct play, with the second opinion", fetches.Load(), 2)
	fixture.Equal(t, "a font", string(fixture.Must(get(proxy.URL()+"/Videos/f1/f1/Attachments/3")).body), "font")
	fixture.Equal(t, "a key in a header", fixture.Must(get(proxy.URL()+"/videos/f1/main.m3u8", `Authorization: MediaBrowser Token="user1"`)).status, 200)
	for _, user := range []string{"user1", "user2"} {
		playlist := fixture.Must(get(proxy.URL() + "/videos/f1/main.m3u8?PlaySessionId=" + user + "&ApiKey=" + user)).body
		fixture.Equal(t, "the segment", string(fixture.Must(get(proxy.URL()+"/videos/f1/"+strings.Fields(string(playlist))[3])).body), "transcoded for "+user)
	}
}
