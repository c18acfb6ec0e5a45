package segments

import (
	"strings"
	"testing"
)

func inUTF16(text string) string {
	return "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"
}

func TestSniffIsNeverSureOfAWrongAnswer(t *testing.T) {
	padding := strings.Repeat(" ", SniffSize)
	for want, bodies := range map[Kind][]string{
		Playlist: {
			"#EXTM3U\n#EXT-X-VERSION:3\n", "\ufeff\r\n #EXTM3U\n#EXTINF:2,\na.ts\n#EXT-X-ENDLIST", inUTF16("#EXTM3U\n#EXT-X-ENDLIST"), "#EXTM3U\n",
			`<?xml version="1.0"?><!-- <a> --> <MPD type="static">`, "<d:MPD>", inUTF16(`<?xml version="1.0"?><SmoothStreamingMedia>`),
			`<manifest xmlns="http://ns.adobe.com/f4m/1.0">`, "\x00\x00\x00\x6aabst",
		},
		Media: {
			strings.Repeat("G"+strings.Repeat("\xff", 187), 6), "\x00\x00\x00\x18ftypisom", "\x00\x00\x00\x18moof", "ID3\x04", "\xff\xf1\x50", "\xff\xfb\x90",
			"\x1a\x45\xdf\xa3", "FLV\x01", "OggS\x00", "\ufeffWEBVTT\n", `<?xml version="1.0"?><tt:tt xmlns:tt="x">`,
		},
		Other: {
			"", "GIF89a", "\xff\xd8\xff\xe0", "\x00\x00\x00\x18ftypavif", "<!DOCTYPE html><html>", `{"a":1}`, "The free man", "<MPDX>",
			`<manifest package="app">`, "#EXTM3U\n#EXTINF:-1,News\nhttp://tv.example/1\n", "<!-- never closed", "\xff\xfe\x00",
		},
	} {
		for _, body := range bodies {
			whole := []byte(body + padding)
			for n := range len(whole) + 1 {
				if kind, sure := Sniff(whole[:n]); sure && kind != want || !sure && n >= SniffSize {
					t.Fatalf("%d bytes of %q: got %v, sure %v; want %v", n, body, kind, sure, want)
				}
			}
			if kind, _ := Sniff([]byte(body)); kind != want {
				t.Errorf("%q alone: got %v, want %v", body, kind, want)
			}
		}
	}
	for _, body := range []string{"#EXTM3U\n#EXT-X-", "<MPD ", `{"VERSION":1}`, "\x00\x00\x00\x18moof"} {
		if _, sure := Sniff([]byte(body)); !sure {
			t.Errorf("%q needs no more bytes", body)
		}
	}
}
