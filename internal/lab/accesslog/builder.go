package accesslog

import (
	"strconv"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/segments"
)

// builder turns the fields of a line into a Record.
type builder struct {
	row
	dates    dates
	forRules bool
	// The last time read, since lines often repeat it.
	lastTime string
	nanos    int64
}

func (b *builder) reset() { b.fields, b.ranks = fields{}, [fieldCount]uint16{} }

// request returns the method and the target. A name that the user gave comes first.
func (b *builder) request() (method, target string) {
	f := &b.fields
	method, target = f[fMethod], first(f[fURL], f[fPath])
	if request := f[fRequest]; request != "" && (target == "" || !isURL(target) && b.ranks[fURL] != mappedRank && isRequest(request)) {
		if request[0] != 'G' && isURL(request) {
			return method, request
		}
		return splitRequest(request)
	}
	if target != "" && target[0] != '/' && strings.Contains(target, " HTTP/") { // S3's request_uri is a whole request
		return splitRequest(strings.Trim(target, `"`))
	}
	return method, first(target, f[fID])
}

func (b *builder) build(r *Record) skip {
	f := &b.fields
	method, target := b.request()
	if target == "" && f[fStatus] == "" {
		return malformed
	}
	if !b.readTime() {
		return badTime
	}
	*r = Record{Time: b.nanos, Size: -1, First: -1, Location: f[fLocation]}
	status := 200
	if text := f[fStatus]; text != "" {
		n, ok := count(statusIn(text))
		status = int(n)
		if !ok || n > 999 {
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
	case f[fForPeer] != "":
		return forPeer
	case strings.EqualFold(f[fIsEdge], "false") || f[fIsEdge] == "0":
		return shield
	}
	r.Host, r.Target = segments.SplitURL(target)
	if r.Host == "" {
		r.Host = f[fHost]
	}
	if query := strings.TrimPrefix(f[fQuery], "?"); query != "" && !strings.Contains(r.Target, "?") {
		r.Target += "?" + query
	}
	b.readFlags(r, status)
	b.readClient(r)
	if f[fFile] != "" {
		r.Place = b.readPlace()
	}
	if b.forRules || f[fPart] != "" {
		r.Ruling = &Ruling{Address: withoutPort(f[fClient])}
		if f.isOurs() {
			r.Ruling.Ours, r.Ruling.Asked, r.Ruling.Part = true, f[fAsked], f[fPart]
		}
	}
	return b.readSizes(r)
}

// statusIn returns the number of a status such as "200 OK", "TCP_HIT/200", or HAProxy's -1 for none.
func statusIn(text string) string {
	if len(text) > len("200") {
		text, _, _ = strings.Cut(text[strings.IndexByte(text, '/')+1:], " ")
	}
	return strings.TrimPrefix(text, "-")
}

func (b *builder) readPlace() *segments.Place {
	f := &b.fields
	file, err := strconv.ParseUint(f[fFile], 16, 64)
	position, err2 := strconv.ParseInt(f[fPosition], 10, 64)
	if err != nil || err2 != nil || file == 0 {
		return nil
	}
	step, _ := count(f[fStep])
	track, _ := count(f[fTrack])
	ms, _ := count(f[fDuration])
	return &segments.Place{
		Kind: segments.Media, Listed: true, Track: segments.Track(min(track, int64(segments.Text))), TitleName: f[fTitle], File: segments.ID(file),
		Position: position, Step: max(step, 1), Duration: time.Duration(ms) * time.Millisecond,
	}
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
		r.Client = segments.ClientOf(session, withoutPort(f[fClient]), f[fAgent])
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
	if f[fUncacheable] == "true" || f[fKind] == "key" {
		r.Flags |= Uncacheable
	} else if text := f[fCacheControl]; text != "" {
		if d := httpcache.ParseDirectives(text); d.NoStore || d.Private {
			r.Flags |= Uncacheable
		}
	}
	if f[fCache] != "" {
		r.Flags |= outcomeOf(f[fCache])
	} else if outcome, _, found := strings.Cut(f[fStatus], "/"); found {
		r.Flags |= outcomeOf(outcome)
	} else if f[fLookup] != "" {
		r.Flags |= Miss
	}
}

// outcomeOf reads what a cache did. A list has a word for each tier, and a hit in any spares the origin.
func outcomeOf(text string) (outcome Flags) {
	for word := range strings.SplitSeq(text, ",") {
		outcome = outcomeOfTier(word)
		if outcome == Hit {
			break
		}
	}
	return outcome
}

func outcomeOfTier(word string) Flags {
	switch outcome := strings.ToLower(strings.TrimSpace(word)); outcome {
	case "1", "true", "yes", "disk", "memory", "shared", "stale", "updating", "revalidated", "tcp_refresh_unmodified":
		return Hit
	case "unknown":
		return 0
	default:
		if strings.Contains(outcome, "hit") && !strings.Contains(outcome, "pass") && !strings.Contains(outcome, "miss") {
			return Hit
		}
		return Miss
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
		r.Flags |= WithHeaders
		if hasLength && 0 < length && length <= bytes {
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
		r.First = span.First
		if span.First < 0 {
			r.First = max(r.Size+span.First, -1)
		}
	}
	return used
}

// timeText returns the time, with the date if that stands apart.
func (b *builder) timeText() string {
	f := &b.fields
	text := first(first(f[fTime], f[fMillis]), f[fEndTime])
	if f[fMillis] != "" && !strings.Contains(text, ":") && len(text) < len("1768471200") { // the other is a duration
		text = f[fMillis]
	}
	if date := f[fDate]; date != "" && (isTimeOfDay(text) || text == "") {
		return strings.TrimSpace(date + " " + text)
	} else if strings.Contains(date, ":") && len(text) < len("1768471200") {
		return date
	}
	return text
}

func (b *builder) readTime() bool {
	text := b.timeText()
	return text == b.lastTime && text != "" || b.parseTime(text, text == b.fields[fMillis])
}

func (b *builder) parseTime(text string, millis bool) bool {
	nanos, ok := b.dates.parse(text, millis)
	if ok {
		b.lastTime, b.nanos = text, nanos
	}
	return ok
}

// first is cmp.Or for two, without a slice and a loop on each line.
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
