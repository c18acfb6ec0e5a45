package accesslog_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"

	"mproxy/internal/lab/accesslog"
	"mproxy/internal/testkit/fixture"
	"mproxy/segments"
)

func read(text, logFormat string, mapping ...string) ([]accesslog.Record, accesslog.Summary, error) {
	var all []accesslog.Record
	r, err := accesslog.NewReader(logFormat, mapping)
	if err != nil {
		return nil, accesslog.Summary{}, err
	}
	summary, err := r.Read(strings.NewReader(text), func(batch []accesslog.Record) error {
		all = append(all, batch...)
		return nil
	})
	return all, summary, err
}

const combined = `192.0.2.1 - - [15/Jan/2026:11:00:00 +0100] "GET /v/s1.ts?t=a HTTP/1.1" 206 1000 "-" "P"`

// Every sample is the same request. After it comes what only some formats can say:
// the range's start, the object's size, and whether it was a hit.
var samples = map[string]struct{ text, extra, logFormat, mapping string }{
	"nginx":        {text: combined, extra: "-1 -1 false"},
	"extra fields": {text: `Jan 15 web nginx[1]: cdn:80 ` + combined + ` "bytes=500-1499" rt=0.1 cache=HIT`, extra: "500 -1 true"},
	"varnishncsa":  {text: strings.Replace(combined, "GET /", "GET http://cdn/", 1), extra: "-1 -1 false"},
	"Squid":        {text: `1768471200.000     45 192.0.2.1 TCP_MEM_HIT/206 1000 GET http://cdn/v/s1.ts?t=a - HIER_NONE/- video/mp2t`, extra: "-1 -1 true"},
	"CloudFront": {text: "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-edge-result-type x-host-header sc-content-len sc-range-start\n" +
		"2026-01-15\t10:00:00\tFRA\t1400\t192.0.2.1\tGET\td1.example\t/v/s%31.ts\t206\tt=a\tRefreshHit\tcdn\t1000\t500", extra: "500 -1 true"},
	"mproxy":                {text: `{"time":"2026-01-15T10:00:00.000000Z","viewer":"1f","method":"GET","url":"/v/s1.ts?t=a","range":"bytes=500-1499","status":206,"size":1000,"object_size":5000,"tier":"disk","kind":"media"}`, extra: "500 5000 true"},
	"Caddy":                 {text: `{"ts":1768471200.0,"request":{"client_ip":"192.0.2.1","method":"GET","uri":"/v/s1.ts?t=a","headers":{"Range":["bytes=-4500"]}},"size":1000,"status":206,"resp_headers":{"Content-Range":["bytes 500-1499/5000"]}}`, extra: "500 5000 false"},
	"Cloudflare":            {text: `{"EdgeEndTimestamp":1768471209000000000,"EdgeStartTimestamp":1768471200000000000,"ClientRequestPath":"/v/s1.ts","ClientRequestURI":"/v/s1.ts?t=a","EdgeResponseStatus":206,"EdgeResponseBytes":1400,"EdgeResponseBodyBytes":1000,"CacheCacheStatus":"hit"}`, extra: "-1 -1 true"},
	"Fastly":                {text: "{\n  \"timestamp\": \"2026-01-15T10:00:00+0000\",\n  \"url\": \"/v/s1.ts?t=a\",\n  \"request_user_agent\": \"{\",\n  \"response_state\": \"HIT-CLUSTER\",\n  \"response_status\": 206,\n  \"response_body_size\": 1000,\n  \"fastly_is_edge\": true\n}", extra: "-1 -1 true"},
	"Akamai":                {text: `{"reqTimeSec":"1768471200","reqMethod":"GET","reqPath":"v/s1.ts","queryStr":"t=a","statusCode":"206","bytes":"1000","objSize":"5000","range":"500-1499","cacheStatus":"1"}`, extra: "500 5000 true"},
	"Alibaba JSON":          {text: `{"unixtime":"1768471200","uri":"/v/s1.ts","uri_param":"t=a","return_code":"206","response_size":"1000","hit_info":"HIT"}`, extra: "-1 -1 true"},
	"Media CDN":             {text: `{"timestamp":"2026-01-15T10:00:00Z","httpRequest":{"requestUrl":"https://cdn/v/s1.ts?t=a","status":206,"responseSize":"1000"},"jsonPayload":{"cacheStatus":"hit,miss"}}`, extra: "-1 -1 true"},
	"two tiers":             {text: combined + ` "HIT, MISS"`, extra: "-1 -1 true"},
	"outcome first":         {text: strings.Replace(combined, "- - ", "- HIT ", 1), extra: "-1 -1 true"},
	"Squid's outcome":       {text: combined + " TCP_MEM_HIT:HIER_NONE", extra: "-1 -1 true"},
	"outcome in the status": {text: "#Fields: timestamp sc-status sc-bytes cs-uri\n1768471200 TCP_HIT/206 1000 /v/s1.ts?t=a", extra: "-1 -1 true"},
	"CSV":                   {text: "Exported on Monday\n\nTime,ID,Size\n1768471200,/v/s1.ts?t=a,1000", extra: "-1 -1 false"},
	"semicolons":            {text: "sep=;\n\"size\";\"time\";\"id\";\n1.000;1768471200,0;\"/v/s1.ts?t=a\";\n;;;", extra: "-1 -1 false"},
	"TSV":                   {text: "time_ms\turl\tbytes\n1768471200000\t/v/s1.ts?t=a\t1000", extra: "-1 -1 false"},
	"log_format": {
		text:      `15/Jan/2026:10:00:00 +0000 /v/s1.ts?t=a|206|"a \" b" 1000 bytes=500- HIT`,
		logFormat: `log_format v '$time_local $uri$is_args$args|$status|"$http_user_agent" ' '$body_bytes_sent $http_range $upstream_cache_status';`, extra: "500 -1 true",
	},
	"mapping": {text: `{"when":"2026-01-15 10:00:00","req":{"to":"/v/s1.ts?t=a"},"size":5,"sent":1000}`, mapping: "time=when url=req.to size=sent", extra: "-1 -1 false"},
}

func TestFormats(t *testing.T) {
	for name, c := range samples {
		t.Run(name, func(t *testing.T) {
			records, summary, err := read(c.text+"\n", c.logFormat, strings.Fields(c.mapping)...)
			if err != nil || len(records) != 1 || summary.Lines != 1 {
				t.Fatalf("%d records, %+v, %v", len(records), summary, err)
			}
			r := records[0]
			fixture.Equal(t, "record", fmt.Sprintln(r.Time, r.Target, r.Bytes, r.First, r.Size, r.Flags&accesslog.Hit != 0), "1768471200000000000 /v/s1.ts?t=a 1000 "+c.extra+"\n")
		})
	}
}

func TestClientIsTheSessionOrElseTheAddressAndAgent(t *testing.T) {
	records, _, _ := read(combined+"\n"+strings.Replace(combined, "t=a", "CMCD=sid%3D%22s%22", 1)+"\n", "")
	fixture.Equal(t, "by address", records[0].Client, segments.ClientOf("", "192.0.2.1", "P"))
	fixture.Equal(t, "by session", records[1].Client, segments.ClientOf("s", "", ""))
}

func gzipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, c := range samples {
		clean := c.text + "\n"
		want, _, _ := read(clean, c.logFormat, strings.Fields(c.mapping)...)
		for variant, text := range map[string]string{
			"BOM":             "\ufeff" + clean,
			"CRLF and blanks": strings.ReplaceAll(clean, "\n", "\r\n\r\n"),
			"CR":              strings.ReplaceAll(clean, "\n", "\r"),
			"no last newline": strings.TrimSuffix(clean, "\n"),
			"UTF-16":          fixture.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)),
			"UTF-16BE bare":   fixture.Must(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(clean)),
			"Latin-1 title":   "Journal d'acc\xe8s\n" + clean,
			"gzip":            gzipped(clean),
			"zstd":            string(fixture.Must(zstd.NewWriter(nil)).EncodeAll([]byte(clean), nil)),
			"cut last line":   clean + c.text[strings.LastIndexByte(c.text, '\n')+1:][:1],
			"overlong line":   clean + strings.Repeat("x", 3<<20) + "\n",
		} {
			got, _, err := read(text, c.logFormat, strings.Fields(c.mapping)...)
			if err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("%s, %s: %v, %v; want %v", name, variant, got, err, want)
			}
		}
	}
}

func TestSkippedLinesAreCountedByReason(t *testing.T) {
	change := func(from, to string) string { return strings.Replace(combined, from, to, 1) + "\n" }
	text := combined + "\n" + change("GET", "POST") + change("206", "404") + change("206", "304") + change("1000", "-") + change("Jan", "Foo") +
		"junk\njunk\n" + combined[:len(combined)-10]
	_, summary, err := read(text, "")
	fixture.Check(t, err)
	got := map[string]string{}
	for reason, s := range summary.Skipped {
		got[reason] = fmt.Sprint("{", s.Count, s.FirstLine, "}")
	}
	fixture.Equal(t, "skipped", fmt.Sprint(summary.Lines, summary.Used, got),
		"9 1 map[bad_time:{1 6} cut_short:{1 9} error_status:{1 3} malformed:{2 7} no_body:{1 5} not_get:{1 2} not_modified:{1 4}]")
}

func TestCutGzipKeepsTheLinesBeforeTheCut(t *testing.T) {
	var text strings.Builder
	for n := range 5000 {
		fmt.Fprintln(&text, strings.Replace(combined, "s1", fmt.Sprint("s", n*n), 1))
	}
	packed := gzipped(text.String())
	records, summary, err := read(packed[:len(packed)/2], "")
	if err != nil || summary.Damage == "" || len(records) < 1000 || records[len(records)-1].Bytes != 1000 {
		t.Errorf("%d records, %+v, %v", len(records), summary, err)
	}
}

func TestErrorsSayWhatWasExpected(t *testing.T) {
	for _, c := range []struct{ text, logFormat, mapping, want string }{
		{text: "dear diary\n", want: `line 1, "dear diary", is not common or combined`},
		{text: `{"a":1}`, want: "--fields"},
		{text: "time,id,size\n01/02/2026 10:00:00,a,1\n", want: "--date-order day-first"},
		{text: "time,id,size\nnoon,a,1\n", want: "no time that can be read"},
		{text: "time,id,size\n1,a,big\n", want: "not a whole number of bytes"},
		{text: "time,id,size\n2026-01-15 04:00:00 CST,a,1\n", want: "CST, which names several zones"},
		{text: "time,url,size_kb\n1768471200,/a,1500\n", want: `"size_kb" is in larger units`},
		{text: "time,url,Size (MB)\n1768471200,/a,1.5\n", want: `"Size (MB)" is in larger units`},
		{text: `192.0.2.1:4001 [15/Jan/2026:10:00:00.250] in be/s1 0/0/0/72/+72 200 +243 - - ---- 5/4/0/1/0 0/0 "GET /s1.ts HTTP/1.1"`, want: "option logasap"},
		{text: "BZh91AY", want: "bzip2"},
		{text: combined, logFormat: "$msec|$uri|$bytes_sent", want: "does not match --log-format"},
		{logFormat: "$remote_addr", want: "it needs a time"},
		{mapping: "colour=red", want: "FIELD is one of"},
	} {
		if _, _, err := read(c.text, c.logFormat, strings.Fields(c.mapping)...); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestTimesAsTheyAreWritten(t *testing.T) {
	const want = 1767952800e9 // 2026-01-09 10:00 UTC
	texts := []string{`[9/Jan/2026:18:00:00 +0800] 192.0.2.1 - 12 "-" "GET http://c/s1.ts" 200 191 1000 HIT "P" "video/mp2t"`}
	for _, when := range []string{
		"20260109100000", "202601091000", "20260109T100000Z", "20260109T110000+0100", "20260109 10:00:00", "2026-01-09 10:00:00 UTC",
		"2026-01-09 02:00:00 PST", "2026-01-09 11:00:00.000 CET", "2026-01-09 02:00:00 -0800 PST", `"Fri, 09 Jan 2026 05:00:00 EST"`,
		"Fri Jan  9 10:00:00 2026", `"Jan 9, 2026 10:00:00 AM"`, "09.01.26 10:00:00", "9-Jan-26 10:00:00", "2026/1/9 10:00",
	} {
		texts = append(texts, "time,url,size\n"+when+",/s1.ts,1000")
	}
	for _, text := range texts {
		records, _, err := read(text+"\n", "")
		if err != nil || len(records) != 1 || records[0].Time != want || records[0].Bytes != 1000 {
			t.Errorf("%s: %+v, %v", text, records, err)
		}
	}
}

func TestAzureCountsOnlyWhatViewersAskedFor(t *testing.T) {
	const line = `{"time":"2026-01-15T10:00:00Z","properties":{"requestUri":"/s1.ts","responseBytes":"%d","httpStatusCode":"200","isReceivedFromClient":%s}}` + "\n"
	records, summary, err := read(fmt.Sprintf(line+line+line, 1, "false", 1000, "true", 2, `"False"`), "")
	fixture.Check(t, err)
	fixture.Equal(t, "used, its bytes, and the shield's", fmt.Sprint(len(records), records[0].Bytes, summary.Skipped["shield"].Count), "1 1000 2")
}

func TestARequestThatTookAHopCountsOnce(t *testing.T) {
	const line = `{"time":"2026-01-15T10:00:00Z","url":"/s1.ts","bytes":1000,"status":200%s}` + "\n"
	records, summary, err := read(fmt.Sprintf(line+line, `,"for_peer":"edge-2"`, ""), "")
	fixture.Check(t, err)
	fixture.Equal(t, "used, and passed on by a peer", fmt.Sprint(len(records), summary.Skipped["for_peer"].Count), "1 1")
}

func FuzzRead(f *testing.F) {
	for _, c := range samples {
		f.Add(c.text, c.logFormat)
	}
	f.Fuzz(func(t *testing.T, text, logFormat string) {
		records, summary, _ := read(text, logFormat)
		skipped := int64(0)
		for _, s := range summary.Skipped {
			skipped += s.Count
		}
		if summary.Used != int64(len(records)) || summary.Used+skipped != summary.Lines {
			t.Errorf("%d records from %+v", len(records), summary)
		}
		for _, r := range records {
			if r.Time < 0 || r.Bytes < 1 || r.Size < -1 || r.First < -1 || r.Target == "" {
				t.Errorf("%+v", r)
			}
		}
	})
}
