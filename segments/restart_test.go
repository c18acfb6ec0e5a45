package segments_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

// window lists count segments of 1 s, numbered from sequence and named from first.
func window(sequence, first, count int) string {
	text := fmt.Sprintf("#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:%d\n", sequence)
	for n := range count {
		text += fmt.Sprintf("#EXTINF:1,\ns%d.ts\n", first+n)
	}
	return text
}

func at(first int) string { return window(first, first, 3) }

func TestOtherViewsOfALiveStreamPutNothingInDoubt(t *testing.T) {
	dated := func(first int) string {
		return "#EXT-X-PROGRAM-DATE-TIME:" + now.Add(time.Duration(first)*time.Second).Format(time.RFC3339) + "\n" + window(first, first, 6)
	}
	slate := func(first int) string {
		return fmt.Sprintf("#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:%d\n%s", first, strings.Repeat("#EXTINF:1,\ns900.ts\n", 3))
	}
	// Each gives the queries and versions of second n.
	for name, polls := range map[string]func(n int) []string{
		"shifts far back":      func(n int) []string { return []string{"", at(900 + n), fmt.Sprint("?shift=", n), at(780 - 30*n)} },
		"shifts into the past": func(n int) []string { return []string{"", at(900 + n), fmt.Sprint("?shift=", n), at(895 + n - n%4)} },
		"shifts with tokens":   func(n int) []string { return []string{fmt.Sprint("?t=", n), at(900 + n), "?t=a&shift=6", at(894 + n)} },
		"a shift comes first":  func(n int) []string { return []string{"?shift=60", at(840 + n), "", at(900 + n)} },
		"all have a delay":     func(n int) []string { return []string{"?delay=0", at(900 + n), "?delay=60", at(840 + n)} },
		"a start over":         func(n int) []string { return []string{"", at(900 + n), "?begin=1", window(0, 880, 23+n)} },
		"a finished clip":      func(n int) []string { return []string{"", at(900 + n), "?clip=1", at(899) + "#EXT-X-ENDLIST"} },
		"a packager lags":      func(n int) []string { return []string{"", dated(900 + n - 4*(n%2))} },
		"a slate":              func(n int) []string { return []string{"", slate(n)} },
	} {
		x := segments.NewIndex(segments.IndexOptions{})
		for n := range 20 {
			for p := polls(n); len(p) > 0; p = p[2:] {
				fixture.Equal(t, name+" is a restart", learnText(x, "/l/i.m3u8"+p[0], p[1], n), false)
			}
			place := x.Locate(0, "/l/s900.ts")
			fixture.Equal(t, name+": in doubt, and live", fmt.Sprint(place.ValidFrom.After(now), place.Live), "false true")
		}
	}
}

func TestARestartIsCaughtOnceBesideOtherViews(t *testing.T) {
	for _, query := range []string{"", "?bust="} {
		x, restarts := segments.NewIndex(segments.IndexOptions{}), 0
		for n := range 35 {
			if learnText(x, "/l/i.m3u8"+strings.Replace(query, "=", fmt.Sprint("=", n), 1), at(10+n%20), n) {
				restarts++
			}
			if n < 20 {
				learnText(x, "/l/i.m3u8?shift=8", at(2+n), n)
			}
		}
		fixture.Equal(t, "restarts", restarts, 1)
		fixture.Equal(t, "valid from", x.Locate(0, "/l/s10.ts").ValidFrom, now.Add(20*time.Second))
	}
}

func TestASegmentThatGrowsIsInDoubtAlone(t *testing.T) {
	x := segments.NewIndex(segments.IndexOptions{})
	learnText(x, "/l/i.m3u8", window(1, 1, 2)+"#EXTINF:1,\ns3.ts\n", 0)
	fixture.Equal(t, "a restart", learnText(x, "/l/i.m3u8", window(1, 1, 2)+"#EXTINF:2,\ns3.ts\n", 1), false)
	fixture.Equal(t, "in doubt", fmt.Sprint(x.Locate(0, "/l/s2.ts").ValidFrom.After(now), x.Locate(0, "/l/s3.ts").ValidFrom.After(now)), "false true")
}

func TestNamesFarBehindUnderANewQueryAreInDoubt(t *testing.T) {
	x := segments.NewIndex(segments.IndexOptions{})
	learnText(x, "/l/i.m3u8?t=a", at(500), 0)
	learnText(x, "/l/i.m3u8?t=b", at(1), 1)
	fixture.Equal(t, "valid from", x.Locate(0, "/l/s1.ts").ValidFrom, now.Add(time.Second))
}
