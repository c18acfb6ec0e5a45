package proxy

import (
	"bytes"
	"iter"
	"net/http"
	"strings"
)

// formatFields writes a header as lines. net/http has checked their syntax.
func formatFields(h http.Header) string {
	var b bytes.Buffer
	_ = h.Write(&b) // a Buffer cannot fail
	return b.String()
}

// eachField yields the names and values of header lines.
func eachField(fields string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for line := range strings.Lines(fields) {
			if name, value, _ := strings.Cut(line, ":"); !yield(name, strings.TrimSpace(value)) {
				return
			}
		}
	}
}

func parseFields(fields string) http.Header {
	h := http.Header{}
	for name, value := range eachField(fields) {
		h.Add(name, value)
	}
	return h
}

func takeField(h http.Header, name string) string {
	value := strings.Join(h[name], ", ")
	delete(h, name)
	return value
}

func setIfAny(h http.Header, name, value string) {
	if value != "" {
		h.Set(name, value)
	}
}

func appendMember(h http.Header, name, member string) {
	h[name] = []string{strings.Join(append(h[name], member), ", ")}
}

func weakenETag(h http.Header) {
	if etag := h.Get("Etag"); strings.HasPrefix(etag, `"`) {
		h.Set("Etag", "W/"+etag)
	}
}
