// Package rawheader reads the fields of a request in place, and changes no value.
package rawheader

import (
	"bytes"
	"iter"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Header is a request's field lines, each with a canonical name and with its value
// exactly as it was sent. fasthttp's own view would parse cookies and write them anew.
type Header []byte

// New takes ownership of raw header lines, as they were received. It gives the names their canonical case and
// joins folded lines (RFC 9112, section 5.2), in place.
func New(raw []byte) Header {
	for at := 0; at < len(raw); {
		for upper := true; at < len(raw) && raw[at] != ':' && raw[at] != '\n'; at++ {
			if c := raw[at]; upper && 'a' <= c && c <= 'z' || !upper && 'A' <= c && c <= 'Z' {
				raw[at] ^= 'a' - 'A'
			}
			upper = raw[at] == '-'
		}
		at = endOfField(raw, at)
	}
	return raw
}

// endOfField returns the start of the next field, having unfolded this one.
func endOfField(raw []byte, at int) int {
	for {
		length := bytes.IndexByte(raw[at:], '\n')
		if length < 0 {
			return len(raw)
		}
		at += length + 1
		if at == len(raw) || raw[at] != ' ' && raw[at] != '\t' {
			return at
		}
		raw[at-1] = ' '
		if at >= 2 && raw[at-2] == '\r' {
			raw[at-2] = ' '
		}
	}
}

// Of returns the lines of a header whose names are canonical.
func Of(h http.Header) Header {
	var lines []byte
	for name, values := range h {
		for _, value := range values {
			lines = append(append(append(append(lines, name...), ':'), value...), '\n')
		}
	}
	return lines
}

// All yields the names and values.
func (h Header) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for rest := []byte(h); len(rest) > 0; {
			line := rest
			rest = nil
			if end := bytes.IndexByte(line, '\n'); end >= 0 {
				line, rest = line[:end], line[end+1:]
			}
			if colon := bytes.IndexByte(line, ':'); colon > 0 && !yield(line[:colon], trim(line[colon+1:])) {
				return
			}
		}
	}
}

// Edit returns a copy in which each field has the value that change returns. A field is left out if keep is false.
func (h Header) Edit(change func(name, value string) (_ string, keep bool)) Header {
	edited := make(Header, 0, len(h))
	for name, value := range h.All() {
		if changed, keep := change(string(name), string(value)); keep {
			edited = append(append(append(append(edited, name...), ": "...), changed...), "\r\n"...)
		}
	}
	return edited
}

// Remove takes out the fields with some canonical names, in place.
func (h Header) Remove(names []string) Header {
	kept := h[:0]
	for line := range bytes.Lines(h) {
		if name, _, _ := bytes.Cut(line, []byte(":")); !slices.ContainsFunc(names, func(n string) bool { return n == string(name) }) {
			kept = append(kept, line...)
		}
	}
	return kept
}

// trim removes HTTP's white space from both ends. Unlike bytes.TrimSpace, it leaves other Unicode spaces.
func trim(b []byte) []byte {
	for len(b) > 0 && b[0] <= ' ' {
		b = b[1:]
	}
	for len(b) > 0 && b[len(b)-1] <= ' ' {
		b = b[:len(b)-1]
	}
	return b
}

// Values returns the lines of the field with a canonical name.
func (h Header) Values(canonical string) []string {
	var lines []string
	for name, value := range h.All() {
		if string(name) == canonical {
			lines = append(lines, string(value))
		}
	}
	return lines
}

// Get returns all the values of a field, joined by commas.
func (h Header) Get(canonical string) string { return strings.Join(h.Values(canonical), ", ") }

// HTTP returns the fields that can be sent on. One whose name or value HTTP does not
// allow is left out, as nginx does, so that the rest of the request still works.
func (h Header) HTTP() http.Header {
	fields := http.Header{}
	for rawName, rawValue := range h.All() {
		if name, value := string(rawName), string(rawValue); httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value) {
			fields[name] = append(fields[name], value)
		}
	}
	return fields
}
