package object

import (
	"bytes"
	"iter"
	"net/http"
	"slices"
	"strings"

	"mproxy/internal/httpcache"
)

// HintField is where an origin that assists prefetch, as Akamai defines it, names what comes next.
const HintField = "Cdn-Origin-Assist-Prefetch-Path"

// MaxHints bounds the references to what comes next that are taken from one message.
const MaxHints = 4

// FormatFields writes a header as lines. net/http has checked their syntax.
func FormatFields(h http.Header) string {
	var b bytes.Buffer
	_ = h.Write(&b) // a Buffer cannot fail
	return b.String()
}

// EachField yields the names and values of header lines.
func EachField(fields string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for line := range strings.Lines(fields) {
			name, value, _ := strings.Cut(line, ":")
			if !yield(name, strings.Trim(value, " \t\r\n")) {
				return
			}
		}
	}
}

// ParseFields undoes FormatFields.
func ParseFields(fields string) http.Header {
	h := http.Header{}
	for name, value := range EachField(fields) {
		h.Add(name, value)
	}
	return h
}

// TakeField removes a field from a header, and returns its lines as one.
func TakeField(h http.Header, name string) string {
	value := strings.Join(h[name], ", ")
	delete(h, name)
	return value
}

// Verbatim returns the object of a response that goes to one viewer as it came. If
// withoutCORS is set, the fields that say which sites may read it are left out.
func Verbatim(status int, h http.Header, length int64, withoutCORS bool) *Object {
	o := &Object{
		Status: status, Size: length, Block: Whole, Upstream: TakeField(h, "Cache-Status"),
		ETag: h.Get("Etag"), LastModified: h.Get("Last-Modified"),
	}
	if withoutCORS {
		o.TakeCORS(h, "")
	}
	delete(h, HintField)
	o.Fields = FormatFields(h)
	return o
}

// TakeCORS moves the fields that depend on the asking site from a header to the object.
func (o *Object) TakeCORS(h http.Header, site string) {
	varies := slices.Contains(httpcache.VaryNames(h), "Origin")
	allowed := h.Get("Access-Control-Allow-Origin")
	cors := http.Header{}
	for name, values := range h {
		if strings.HasPrefix(name, "Access-Control-") || name == "Timing-Allow-Origin" {
			cors[name] = values
			delete(h, name)
		}
	}
	o.AnySite = !varies && (allowed == "*" || allowed != "" && site != "" && allowed != site)
	if varies { // it goes with the CORS fields, since some origins send it only with them
		cors.Set("Vary", "Origin")
		rest := slices.DeleteFunc(httpcache.VaryNames(h), func(name string) bool { return name == "Origin" })
		httpcache.SetOrDelete(h, "Vary", strings.Join(rest, ", "))
	}
	o.CORS, o.Site = FormatFields(cors), site
}

// TakeHints removes and returns a response's references to what comes next, a line each.
func TakeHints(h http.Header) string {
	var hints []string
	for path := range strings.SplitSeq(TakeField(h, HintField), ",") {
		if path = strings.TrimSpace(path); path != "" {
			hints = append(hints, path)
		}
	}
	for link := range strings.SplitSeq(strings.Join(h["Link"], ","), "<") {
		reference, params, _ := strings.Cut(link, ">")
		_, relations, _ := strings.Cut(strings.ToLower(params), "rel=")
		relations, _, _ = strings.Cut(relations, ";")
		if slices.Contains(strings.Fields(strings.Trim(relations, `", `)), "next") {
			hints = append(hints, reference)
		}
	}
	return strings.Join(hints[:min(len(hints), MaxHints)], "\n")
}
