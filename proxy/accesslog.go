package proxy

import (
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"mproxy/internal/signing"
	"mproxy/internal/syntax"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

const (
	logInterval = 100 * time.Millisecond
	// maxLogBacklog bounds the lines that wait for a slow log. Later ones are dropped.
	maxLogBacklog = 16 << 20
)

// accessLog writes a line of JSON for each request. It writes in the background, so requests never wait for it.
type accessLog struct {
	out           io.Writer
	log           *slog.Logger
	stop, stopped chan struct{}

	mu struct {
		sync.Mutex
		lines   []byte
		dropped int
	}
}

func newAccessLog(out io.Writer, log *slog.Logger) *accessLog {
	l := &accessLog{out: out, log: log, stop: make(chan struct{}), stopped: make(chan struct{})}
	go l.run()
	return l
}

func (l *accessLog) run() {
	defer close(l.stopped)
	ticker := time.NewTicker(logInterval)
	defer ticker.Stop()
	var lines []byte
	for failing, stopping := false, false; !stopping; {
		select {
		case <-ticker.C:
		case <-l.stop:
			stopping = true
		}
		l.mu.Lock()
		lines, l.mu.lines = l.mu.lines, lines[:0]
		dropped := l.mu.dropped
		l.mu.dropped = 0
		l.mu.Unlock()
		if dropped > 0 {
			l.log.Warn("the access log is too slow", "lines_dropped", dropped)
		}
		if len(lines) > 0 {
			_, err := l.out.Write(lines)
			if err != nil && !failing {
				l.log.Error("cannot write the access log", "error", err)
			}
			failing = err != nil
		}
	}
}

func (l *accessLog) close() {
	if l != nil {
		close(l.stop)
		<-l.stopped
	}
}

func (l *accessLog) record(x *exchange, now func() time.Time) {
	if l == nil {
		return
	}
	x.fields = appendLogLine(x.fields[:0], x, now())
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.mu.lines) > maxLogBacklog {
		l.mu.dropped++
		return
	}
	l.mu.lines = append(l.mu.lines, x.fields...)
}

// misplacedQuery matches a query that has become part of the path of a refused request. It may hold a token.
var misplacedQuery = regexp.MustCompile(`(&|%3[fF])[\w-]+(=|%3[dD]).*`)

func appendLogLine(b []byte, x *exchange, end time.Time) []byte {
	text := func(name, value string) { b = appendJSONString(append(b, name...), value) }
	number := func(name string, n int64) { b = strconv.AppendInt(append(b, name...), n, 10) }
	r := &x.result
	b = x.start.UTC().AppendFormat(append(b, `{"time":"`...), "2006-01-02T15:04:05.000000Z")
	b = append(strconv.AppendUint(append(b, `","viewer":"`...), uint64(x.Client.ID), 16), '"')
	if x.CMCD.Session != "" {
		text(`,"sid":`, x.CMCD.Session)
	}
	b = append(x.Address.AppendTo(append(b, `,"client":"`...)), '"')
	text(`,"method":`, x.Method)
	text(`,"host":`, x.Host)
	key := object.URLOf(x.Key)
	if key == "" {
		key = misplacedQuery.ReplaceAllString(syntax.Path(signing.StripPath(x.Target)), "")
	}
	text(`,"url":`, withoutSecrets(key))
	b = append(b, `,"range":"`...)
	if r.status == http.StatusPartialContent {
		number("bytes=", x.Span.First)
		number("-", x.Span.Last)
	}
	number(`","status":`, int64(r.status))
	number(`,"size":`, r.sent)
	if r.size >= 0 {
		number(`,"object_size":`, r.size)
	}
	text(`,"tier":`, r.tier.String())
	text(`,"kind":`, x.Place.Kind.String())
	if x.Place.Live {
		b = append(b, `,"live":true`...)
	}
	if place := &x.Place; place.Listed && place.File != 0 { // a replay of the log has no manifests to learn the place from
		text(`,"place":{"title":`, place.TitleName)
		b = append(strconv.AppendUint(append(b, `,"file":"`...), uint64(place.File), 16), '"')
		number(`,"position":`, place.Position)
		number(`,"step":`, place.Step)
		number(`,"track":`, int64(place.Track))
		number(`,"ms":`, place.Duration.Milliseconds())
		b = append(b, '}')
	}
	if r.private {
		b = append(b, `,"uncacheable":true`...)
	}
	b = appendSupportFields(b, x)
	b = strconv.AppendFloat(append(b, `,"duration":`...), end.Sub(x.start).Seconds(), 'f', 6, 64)
	return append(b, "}\n"...)
}

// appendSupportFields adds what is needed to follow one viewer's complaint.
func appendSupportFields(b []byte, x *exchange) []byte {
	const longest = 512 // A viewer can make these as long as a header.
	text := func(name, value string) {
		if value != "" {
			b = appendJSONString(append(b, name...), value[:min(len(value), longest)])
		}
	}
	text(`,"request_id":`, x.ID)
	for name, value := range x.ownHeader.All() {
		switch string(name) {
		case "User-Agent":
			text(`,"user_agent":`, string(value))
		case "Referer":
			text(`,"referer":`, withoutSecrets(string(value)))
		}
	}
	text(`,"subject":`, x.grant.Subject())
	if x.Rules != nil {
		text(`,"rules":`, x.Rules.Names)
	}
	if x.matches.IsRewritten() {
		text(`,"asked":`, syntax.Path(signing.StripPath(x.seen.Target)))
	}
	text(`,"part":`, strings.TrimPrefix(x.Part, " for="))
	if asked := x.Asked(); asked != nil {
		text(`,"origin":`, asked.Server)
		b = strconv.AppendInt(append(b, `,"origin_status":`...), int64(asked.Status), 10)
		b = strconv.AppendFloat(append(b, `,"origin_time":`...), asked.Wait.Seconds(), 'f', 6, 64)
	}
	if x.From != nil {
		text(`,"for_peer":`, x.From.From)
	}
	text(`,"refusal":`, x.result.refusal)
	text(`,"uncached":`, x.result.uncached.String())
	return b
}

// withoutSecrets replaces the value of each parameter that looks like a credential
// with its hash. Equal URLs stay equal, which is all that a replay needs.
func withoutSecrets(key string) string {
	path, query, found := strings.Cut(key, "?")
	if !found {
		return key
	}
	params := strings.Split(query, "&")
	for i, param := range params {
		if name, value, _ := strings.Cut(param, "="); syntax.LooksSecret(name, value) {
			params[i] = name + "=redacted-" + strconv.FormatUint(uint64(segments.Hash(value)>>16), 16)
		}
	}
	return path + "?" + strings.Join(params, "&")
}

// appendJSONString is several times quicker than encoding/json, which shows at
// tens of thousands of lines a second.
func appendJSONString(b []byte, s string) []byte {
	const hex = "0123456789abcdef"
	b = append(b, '"')
	for _, r := range s { // a byte that is not UTF-8 becomes U+FFFD
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r < ' ' || 0x7f <= r && r < 0xa0: // no control character reaches a terminal
			b = append(b, '\\', 'u', '0', '0', hex[r>>4], hex[r&15])
		default:
			b = utf8.AppendRune(b, r)
		}
	}
	return append(b, '"')
}
