package segments

import "testing"

func TestTrimPlaylist(t *testing.T) {
	const key, last = "#EXT-X-KEY:METHOD=AES-128,URI=\"k\"\n", "#EXTINF:2,\nc.ts\n"
	const whole = "#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:5\n#EXTINF:2,\na.ts\n#EXT-X-DISCONTINUITY\n" + key + "#EXTINF:2,\nb.ts\n" + last
	for first, want := range map[int64]string{
		5: whole, 8: whole,
		7: "#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:7\n#EXT-X-DISCONTINUITY-SEQUENCE:1\n" + key + last,
	} {
		if got := string(TrimPlaylist([]byte(whole), first)); got != want {
			t.Errorf("from %d:\n%s", first, got)
		}
	}
}
