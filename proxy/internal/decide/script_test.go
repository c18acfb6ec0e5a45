package decide

// The tables in testdata are run here. A blank line starts a new case, and each line is "EVENT => OUTCOME".
// Fields follow an event after " | ". The events are:
//
//	GET /a.ts [WORD...]   a request, which looks in a store of one URL; the outcome is its next step
//	again                 the same request, after the last result has lowered its mode
//	sends                 the range and conditions with which the origin is asked
//	200 [WORD...]         the origin's response; the outcome is the verdict, which is also applied to the store
//	start [WORD...]       whether the reply may begin with the last piece
//	block N [WORD...]     the reply goes on to a block; the outcome is its next step
//	fits                  whether the last response belongs in that reply
//	shared [WORD...]      whether the last request may have the last response from another's fetch
//	stranger STATUS       the answer to a request without credentials
//	body TEXT             the end of the last response's body; the outcome says whether it is stored
//	wait DURATION, cached N...   time passes; blocks are in the store

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/internal/testkit/fixture"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/rawheader"
	"mproxy/segments"
)

var (
	modeNames = []string{"blocks", "blocks-again", "exact", "alone", "relayed"}
	epoch     = time.Unix(2_000_000_000, 0)
)

// world is a clock, a table of facts, a store, and the latest request and response.
type world struct {
	now    time.Time
	facts  *evidence.Table
	stored map[segments.ID]*object.Object
	heads  map[segments.ID]*object.Object

	state   State
	step    Step
	result  Result
	verdict Verdict
}

func (w *world) FirstCached(from object.Piece, last int64) int64  { return w.search(from, last, true) }
func (w *world) FirstMissing(from object.Piece, last int64) int64 { return w.search(from, last, false) }

func (w *world) search(p object.Piece, last int64, cached bool) int64 {
	for p.Block <= last && (w.stored[p.ID()] != nil) != cached {
		p.Block++
	}
	return p.Block
}

// words are the options of an event: "name" or "name=value".
type words []string

func (ws words) has(name string) bool { return slices.Contains(ws, name) }

func (ws words) value(name, otherwise string) string {
	for _, word := range ws {
		if value, found := strings.CutPrefix(word, name+"="); found {
			return value
		}
	}
	return otherwise
}

func number(text string) int64 { return fixture.Must(strconv.ParseInt(text, 10, 64)) }

func (w *world) request(ws words, h http.Header) string {
	var base rules.Settings
	base.MediaLifetime, base.OverrideLifetime = rules.To(24*time.Hour), rules.To(ws.has("override"))
	target := segments.KeyRules{Ignore: []string{"token"}}.Split(ws[1])
	want := &Want{
		Method: ws[0], Target: ws[1], Header: rawheader.Of(h), Now: w.now, Key: target.Key, Ignored: target.Ignored, CMCDQuery: target.CMCD,
		CMCD: segments.ParseCMCD("", target.CMCD), Link: ReadLink(ws[1]), Site: h.Get("Origin"), Directives: httpcache.ParseDirectives(h.Get("Cache-Control")),
		Rules: rules.NewBase(&base), Place: segments.NewIndex(segments.IndexOptions{}).Locate(0, target.Key),
	}
	var err error
	want.Span, err = httpcache.ParseRange(h.Get("Range"))
	want.Ranged, want.Conditional = err == nil, strings.Contains(string(want.Header), "If-")
	want.Place.Live, want.Place.Growing, want.Place.Clock = ws.has("live") || ws.has("growing"), ws.has("growing"), ws.has("clock")
	if ws.has("restarted") {
		want.Place.ValidFrom = w.now
	}
	if ws.has("prefetch") {
		want.Purpose = ToPrefetch
	}
	if ws[0] == http.MethodPost {
		want.Bypass = object.Method
	}
	w.state = State{Want: want, Facts: w.facts, BlockMap: w, Mode: Mode(slices.Index(modeNames, ws.value("mode", "blocks")))}
	w.state.OverBudget = ws.has("over-budget")
	return w.next()
}

func (w *world) next() string {
	s := &w.state
	if base := s.Scope.With(segments.Hash(s.Key)); s.Stage == First {
		start := object.Piece{Base: base, Block: s.firstBlock(nil)}
		s.ChoosePiece(start, object.Form{Whole: w.stored[base] != nil, Head: w.heads[base], Block: w.stored[start.ID()] != nil})
	}
	for !s.Select(w.stored[s.Piece.ID()], w.heads[s.Piece.Base]) { //nolint:revive // The condition does the work.
	}
	w.step = s.Next()
	text := []string{[]string{"serve", "join", "fetch", "relay", "decline"}[w.step.Action]}
	switch w.step.Action {
	case Serve:
		text = append(text, map[Copy]string{Stale: "stale"}[w.step.Copy], map[Permission]string{Unknown: "if open"}[s.Permission(s.Stored)])
	case Relay:
		text = append(text, w.step.Why.String())
	case Decline:
		return w.show(w.step.Result)
	default:
		text = append(text, w.step.Forward)
	}
	return sentence(text)
}

func sentence(words []string) string {
	return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
}

func (w *world) show(r Result) string {
	switch w.result = r; {
	case r.Err != nil:
		return "error: " + r.Err.Error()
	case r.Mode != Blocks:
		return "fall to " + modeNames[min(max(r.Mode, w.state.Mode+1), Relayed)]
	}
	return "yes"
}

func (w *world) sends() string {
	h := w.state.Prepare(w.step, http.Header{}).Request
	return cmp.Or(strings.ReplaceAll(strings.TrimSpace(object.FormatFields(h)), "\r\n", " | "), "nothing")
}

func (w *world) respond(ws words, h http.Header) string {
	s := &w.state
	r := s.Prepare(w.step, http.Header{"Authorization": s.Header.Values("Authorization")})
	h.Set("Date", w.now.UTC().Format(http.TimeFormat))
	if age := ws.value("modified", ""); age != "" {
		h.Set("Last-Modified", epoch.Add(-fixture.Must(time.ParseDuration(age))).UTC().Format(http.TimeFormat))
	}
	r.Status, r.Response, r.Requested, r.Received = int(number(ws[0])), h, w.now, w.now
	r.Length, r.Unframed = number(ws.value("length", "1000")), ws.has("unframed")
	if got, _, ok := httpcache.ParseContentRange(h.Get("Content-Range")); ok {
		r.Length = got.Length()
	}
	r.Size = r.Length
	if s.Measure(&r); r.Usable && r.Kind == segments.Playlist && r.Status == http.StatusOK {
		r.Manifest = s.Depends([]byte(ws.value("text", "")), s.Ignored != "")
		r.Manifest.Refresh, r.Manifest.Compress = fixture.Must(time.ParseDuration(ws.value("refresh", "0s"))), ws.has("compress")
	}
	suspicion := w.verdict.Suspicion
	v := s.Judge(w.step, &r)
	if w.facts.Record(v.Facts...); suspicion.Known() && v.Use != Discard && s.Confirms(&object.Object{Status: r.Status, Size: r.Size}) {
		w.facts.Record(suspicion)
	}
	w.verdict = v
	return w.apply(&v)
}

func (w *world) apply(v *Verdict) string {
	s, text := &w.state, []string{[]string{"discard", "renew", "share", "stream", "verbatim"}[v.Use]}
	if v.DropsPiece {
		delete(w.stored, s.Piece.ID())
	}
	if v.DropsBlocks {
		clear(w.heads)
		text = append(text, "and drop the blocks")
	}
	switch {
	case v.Use == Discard:
		return sentence(text) + "; " + w.show(v.Result)
	case v.Uncached != object.Cached:
		return sentence(text) + "; not stored: " + v.Uncached.String()
	case v.Block != object.Whole:
		w.heads[s.Piece.Base] = v.Object
		text = append(text, "block", fmt.Sprint(v.Block))
	}
	w.stored[object.Piece{Base: s.Piece.Base, Block: v.Block}.ID()] = v.Object
	return sentence(text) + "; fresh " + time.Duration(v.Expires-w.now.UnixNano()).String()
}

func (w *world) start(ws words) string {
	o := cmp.Or(w.state.Stored, w.verdict.Object)
	if w.step.Action != Serve {
		o = w.verdict.Object
	}
	result, gap := w.state.AcceptStart(Start{Object: o, End: min(o.Offset()+segments.BlockSize, o.Size), Arriving: ws.has("arriving")})
	if w.state.Version = o; gap > 0 {
		return fmt.Sprint("first fetch block ", gap)
	}
	return w.show(result)
}

func (w *world) do(ws words, h http.Header) string {
	s := &w.state
	switch ws[0] {
	case http.MethodGet, http.MethodHead, http.MethodPost:
		return w.request(ws, h)
	case "again":
		if s.Fall(w.result); s.Stage == First {
			s.Version = nil
		}
		return w.next()
	case "sends":
		return w.sends()
	case "start":
		return w.start(ws)
	case "block":
		s.Mode, s.Stage, s.Piece.Block = Blocks, map[bool]Stage{true: Ahead, false: Later}[ws.has("ahead")], number(ws[1])
		return w.next()
	case "fits":
		if result := s.AcceptBlock(w.verdict.Object); s.Stage == Later {
			return w.show(result)
		} else { //nolint:revive // The result is needed here too.
			return w.show(AfterAhead(result.Err))
		}
	case "shared":
		return w.show(s.AcceptShared(map[bool]*object.Object{true: w.verdict.Object}[w.verdict.Use == Share], nil, ws.has("early")))
	case "stranger":
		w.facts.Record(s.JudgeStranger(s.Stored, int(number(ws[1])), !ws.has("differs")))
		return w.next()
	case "body":
		return cmp.Or(w.verdict.Finished([]byte(strings.Join(ws[1:], " ")), w.now.UnixNano()).Uncached.String(), "stored")
	case "prefetchable":
		return strconv.FormatBool(s.WorthPrefetching())
	case "wait":
		w.now = w.now.Add(fixture.Must(time.ParseDuration(ws[1])))
		s.Now = w.now
		return ""
	case "cached":
		for _, n := range ws[1:] {
			w.stored[object.Piece{Base: s.Piece.Base, Block: number(n)}.ID()] = w.heads[s.Piece.Base].At(number(n))
		}
		return ""
	}
	return w.respond(ws, h)
}

func TestTables(t *testing.T) {
	for _, file := range fixture.Must(filepath.Glob("testdata/*.txt")) {
		var w *world
		for i, line := range strings.Split(string(fixture.Must(os.ReadFile(file))), "\n") {
			if w == nil || line == "" {
				w = &world{now: epoch, facts: evidence.NewTable(1 << 20), stored: map[segments.ID]*object.Object{}, heads: map[segments.ID]*object.Object{}}
			}
			if line == "" || line[0] == '#' {
				continue
			}
			event, want, checked := strings.Cut(line, "=>")
			parts, h := strings.Split(event, " | "), http.Header{}
			for _, field := range parts[1:] {
				name, value, _ := strings.Cut(field, ": ")
				h.Add(name, strings.TrimSpace(value))
			}
			if got := w.do(strings.Fields(parts[0]), h); checked && got != strings.TrimSpace(want) {
				t.Errorf("%s:%d: %s\n\tgot  %s\n\twant %s", file, i+1, strings.TrimSpace(event), got, strings.TrimSpace(want))
			}
		}
	}
}

func TestTheModeAlwaysFallsAndTheLastOneEndsTheRequest(t *testing.T) {
	for _, stage := range []Stage{First, Ahead, Later} {
		s := State{Want: &Want{Span: httpcache.Whole}, Stage: stage}
		for range Relayed {
			s.Fall(again)
		}
		step := s.Next()
		fixture.Equal(t, "it is relayed or refused", step.Action == Relay || step.Action == Decline && step.Err != nil, true)
	}
}

func TestTheExpiryOfASignedLink(t *testing.T) {
	for target, want := range map[string]int64{
		"/a.ts?Expires=2000000060": 60, "/a.ts?md5=x&expires=2000000060000": 60, "/a.ts?txTime=7735943C": 60, "/a.ts?token=2000000060_abc": 60,
		"/a.ts?X-Amz-Expires=60&X-Amz-Date=20330518T033320Z": 60, "/a.ts?se=2033-05-18T03%3A34%3A20Z": 60, "/a.ts?hdnts=st=1~exp=2000000060~hmac=0": 60,
		"/eyJhIjoxfQ.eyJleHAiOjIwMDAwMDAwNjB9.x/a.ts": 60, "/a.ts?Policy=eyJEYXRlTGVzc1RoYW4iOnsidCI6MjAwMDAwMDA2MH19": 60,
		"/a.ts?e=2000000060&exp=2000000030": 30, "/a.ts?e=7": 0, "/a.ts?se=never": 0, "/a.ts": 0,
	} {
		got := int64(0)
		if link := ReadLink(target); !link.Expires.IsZero() {
			got = link.Expires.Unix() - epoch.Unix()
		}
		fixture.Equal(t, target, got, want)
	}
}
