// Package accesslog reads access logs, working out their compression, encoding and
// format from their content.
package accesslog

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/segments"
)

// Record is one request. Its strings share memory with the lines around it, so
// clone any that is kept.
type Record struct {
	Time         int64 // Unix nanoseconds
	Host, Target string
	Client       segments.Client
	// Bytes is what was sent, and Size the whole object's length or -1.
	Bytes, Size int64
	// First is where a range starts, or -1 if that was not logged.
	First int64
	// Location is the CDN's edge that served it.
	Location string
	Flags    Flags
}

// Flags are what else a log says of a request.
type Flags uint8

// The flags.
const (
	Ranged      Flags = 1 << iota // the status was 206
	WithHeaders                   // Bytes includes the response's header
	Hit                           // the logging cache had it
	Miss                          // it did not
	Live
	Uncacheable
	Sampled // the log holds only a share of the requests
)

// A skip is the reason that a line is not used. The names appear in reports.
type skip string

const (
	used       skip = ""
	ignored    skip = "-" // a header or a comment, which is not counted as a line
	malformed  skip = "malformed"
	tooLong    skip = "too_long"
	cut        skip = "cut_short"
	badTime    skip = "bad_time"
	badSize    skip = "bad_size"
	notGET     skip = "not_get"
	noBody     skip = "no_body"
	redirected skip = "redirect"
	unchanged  skip = "not_modified"
	failed     skip = "error_status"
	shield     skip = "shield"
)

// understood reports whether the line was read, whether or not it is used.
func (s skip) understood() bool {
	return s != malformed && s != tooLong && s != cut && s != badTime && s != badSize && s != ignored
}

// builder turns the fields of a line into a Record.
type builder struct {
	fields
	// The last time read, since lines often repeat it.
	timeText, dateText string
	nanos              int64
}

func (b *builder) build(r *Record) skip {
	f := &b.fields
	method, target := f[fMethod], first(f[fURL], f[fPath])
	if request := f[fRequest]; target == "" && request != "" {
		method, target = splitRequest(request)
	}
	if !b.readTime() {
		return badTime
	}
	*r = Record{Time: b.nanos, Size: -1, First: -1, Location: f[fLocation]}
	status := 200
	if text := f[fStatus]; text != "" {
		n, ok := count(text)
		if status = int(n); !ok || n > 999 {
			return malformed
		}
	}
	switch {
	case method != "" && method != "GET" && !strings.EqualFold(method, "GET"):
		return notGET
	case status == 304:
		return unchanged
	case status/100 == 3:
		return redirected
	case status/100 != 2:
		return failed
	case target == "":
		return malformed
	case f[fIsEdge] == "false" || f[fIsEdge] == "0":
		return shield
	}
	if r.Host, r.Target = segments.SplitURL(target); r.Host == "" {
		r.Host = f[fHost]
	}
	if query := strings.TrimPrefix(f[fQuery], "?"); query != "" && !strings.Contains(r.Target, "?") {
		r.Target += "?" + query
	}
	b.readFlags(r, status)
	b.readClient(r)
	return b.readSizes(r)
}

func first(a, b string) string {
	if a != "" {
		return a
	}
	return b
}

func splitRequest(request string) (method, target string) {
	method, target, _ = strings.Cut(request, " ")
	if end := strings.LastIndexByte(target, ' '); end >= 0 && strings.HasPrefix(target[end:], " HTTP/") {
		target = target[:end]
	}
	return method, target
}

func (b *builder) readClient(r *Record) {
	f := &b.fields
	session := f[fSession]
	if session == "" && (f[fCMCD] != "" || strings.Contains(r.Target, "CMCD=")) {
		session = segments.ParseCMCD(f[fCMCD], segments.KeyRules{}.Split(r.Target).CMCD).Session
	}
	if f[fViewer] != "" {
		r.Client = segments.ClientOf(session, f[fViewer], "")
	} else {
		r.Client = segments.ClientOf(session, f[fClient], f[fAgent])
	}
}

func (b *builder) readFlags(r *Record, status int) {
	f := &b.fields
	if status == 206 {
		r.Flags |= Ranged
	}
	if f[fLive] == "true" {
		r.Flags |= Live
	}
	if rate := f[fSampleRate]; rate != "" && rate != "1" {
		r.Flags |= Sampled
	}
	if text := f[fCacheControl]; f[fUncacheable] == "true" || f[fKind] == "key" {
		r.Flags |= Uncacheable
	} else if text != "" {
		if d := httpcache.ParseDirectives(text); d.NoStore || d.Private {
			r.Flags |= Uncacheable
		}
	}
	if f[fCache] == "" {
		return
	}
	switch outcome := strings.ToLower(f[fCache]); outcome {
	case "1", "true", "disk", "memory", "shared", "stale", "updating", "revalidated", "tcp_refresh_unmodified":
		r.Flags |= Hit
	case "unknown":
	default:
		if strings.Contains(outcome, "hit") {
			r.Flags |= Hit
		} else {
			r.Flags |= Miss
		}
	}
}

func (b *builder) readSizes(r *Record) skip {
	f := &b.fields
	length, hasLength := count(f[fLength])
	text := first(f[fBytes], f[fTotalBytes])
	if text == "" {
		text = first(f[fLength], f[fSize])
	}
	bytes, ok := count(text)
	if f[fBytes] == "" && f[fTotalBytes] != "" {
		if r.Flags |= WithHeaders; hasLength && length <= bytes {
			bytes, r.Flags = length, r.Flags&^WithHeaders
		}
	}
	switch {
	case text == "" || ok && bytes == 0:
		return noBody
	case !ok:
		return badSize
	}
	r.Bytes = bytes
	if size, ok := count(f[fSize]); ok {
		r.Size = size
	} else if hasLength && r.Flags&Ranged == 0 {
		r.Size = length
	}
	if f[fStatus] == "" && (f[fRange] != "" || f[fRangeStart] != "") {
		r.Flags |= Ranged
	}
	if r.Flags&Ranged == 0 {
		return used
	}
	if span, size, ok := httpcache.ParseContentRange(f[fContentRange]); ok {
		r.First, r.Size = span.First, max(size, r.Size)
	} else if start, ok := count(f[fRangeStart]); ok {
		r.First = start
	} else if span, err := httpcache.ParseRange("bytes=" + strings.TrimPrefix(f[fRange], "bytes=")); err == nil && span.First < maxCount {
		if r.First = span.First; span.First < 0 {
			r.First = max(r.Size+span.First, -1)
		}
	}
	return used
}

// maxCount bounds sizes and offsets at 1 TiB, past which a line is surely garbled.
const maxCount = 1 << 40

var grouped = regexp.MustCompile(`^\d{1,3}(?:(?:[,.' _]|\x{a0}|\x{202f})\d{3})+$`)

// count reads a whole number, also as a spreadsheet would write it.
func count(text string) (int64, bool) {
	var n int64
	for i := range len(text) {
		digit := text[i] - '0'
		if digit > 9 || n > maxCount {
			return formattedCount(text)
		}
		n = n*10 + int64(digit)
	}
	return n, text != "" && n <= maxCount
}

func formattedCount(text string) (int64, bool) {
	if grouped.MatchString(text) { // bytes have no fractions, so this is no decimal point
		text = strings.Map(func(r rune) rune {
			if r < '0' || r > '9' {
				return -1
			}
			return r
		}, text)
	}
	n, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	if err != nil || !(n >= 0 && n <= maxCount) || n != math.Trunc(n) {
		return 0, false
	}
	return int64(n), true
}

func (b *builder) readTime() bool {
	f := &b.fields
	text, date := first(first(f[fTime], f[fMillis]), f[fEndTime]), f[fDate]
	if text == b.timeText && date == b.dateText && text != "" {
		return true
	}
	nanos, ok := parseTime(strings.TrimSpace(date+" "+text), f[fTime] == "" && f[fMillis] != "")
	if ok {
		b.timeText, b.dateText, b.nanos = text, date, nanos
	}
	return ok
}

// A date such as 01/02/2026 is refused, since its day and month could be either way round.
var layouts = []string{
	"02/Jan/2006:15:04:05 -0700", time.RFC3339, "2006-01-02 15:04:05", "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05",
	"2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05 -0700", "2006-01-02 15:04:05 UTC", "2006/01/02 15:04:05", "02/Jan/2006:15:04:05",
	"2.1.2006 15:04:05", "2 Jan 2006 15:04:05", "2-Jan-2006 15:04:05", time.RFC1123Z, "Mon, 02 Jan 2006 15:04:05 GMT",
}

// parseTime reads a date and time, or a count since 1970 whose unit its size tells.
func parseTime(text string, millis bool) (int64, bool) {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n >= 1e17 { // too large to be exact as a float
		return n, n < 1<<62
	}
	if !strings.ContainsAny(text, ":/") {
		n, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
		switch {
		case n >= 1e14:
		case n >= 1e11 || millis:
			n *= 1e3
		default:
			n *= 1e6
		}
		if err != nil || !(n >= 0 && n < 4e15) {
			return 0, false
		}
		return int64(math.Round(n)) * 1e3, true
	}
	for _, layout := range layouts {
		if t, err := time.Parse(layout, strings.Trim(text, "[]")); err == nil {
			return t.UnixNano(), t.Year() >= 1970 && t.Year() < 2100
		}
	}
	return 0, false
}
