package decide

import (
	"bytes"
	"net/netip"
	"strings"

	"github.com/cespare/xxhash/v2"

	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// This file sorts URLs into families and viewers into kinds, so that one test can speak for many.

// Shape returns the request's path with its numbers and ids masked, and the names of its parameters.
func (w *Want) Shape() string {
	path, query, _ := strings.Cut(w.Key, "?")
	stem, extension := path, ""
	if dot := strings.LastIndexByte(path, '.'); dot > strings.LastIndexByte(path, '/') && len(path)-dot <= len(".m3u8") {
		stem, extension = path[:dot], path[dot:]
	}
	shape, separator := append(appendMasked(nil, []byte(stem)), extension...), byte('?')
	for param := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(param, "="); name != "" && !strings.HasPrefix(name, "_HLS_") {
			shape, separator = appendMasked(append(shape, separator), []byte(name)), '&'
		}
	}
	return string(shape)
}

// GuessKey names the record of a class of guesses in the request's family.
func (w *Want) GuessKey(class object.GuessClass) evidence.Key {
	return FamilyKey(w.Catalogue.With(segments.Hash(w.Shape())).With(segments.ID(class)))
}

// FamilyKey names the record of a family.
func FamilyKey(family segments.ID) evidence.Key {
	return evidence.Key{Kind: evidence.Guess, Scope: evidence.Family, ID: family}
}

// appendMasked appends text with a star for each number, and for each word that looks like an id.
func appendMasked(masked, text []byte) []byte {
	// A word with digits is an id from longID bytes on, and any word from longestWord.
	const longID, longestWord = 12, 16
	for at := 0; at < len(text); {
		end, digits, hex := at, 0, true
		for ; end < len(text) && isAlphanumeric(text[end]); end++ {
			if text[end] <= '9' {
				digits++
			}
			hex = hex && text[end]|0x20 <= 'f'
		}
		switch word := text[at:end]; {
		case len(word) == 0:
			masked, end = append(masked, text[at]), at+1
		case digits == 0 && len(word) < longestWord:
			masked = append(masked, word...)
		case hex, digits == 0, len(word) >= longID && !isNumbered(word):
			masked = append(masked, '*')
		default:
			for i, c := range word {
				if c > '9' {
					masked = append(masked, c)
				} else if i == 0 || word[i-1] > '9' {
					masked = append(masked, '*')
				}
			}
		}
		at = end
	}
	return masked
}

// isNumbered reports whether a word is a name and then a number, as "segment1234567" is.
func isNumbered(word []byte) bool {
	return !bytes.ContainsAny(bytes.TrimRight(word, "0123456789"), "0123456789")
}

func isAlphanumeric(c byte) bool { return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z' }

// asker describes the viewer. Its kind is made of its network, the host that it asked for, the names of its cookies, and
// the fields that an origin might choose a body by. Referer and Origin are left out, since each has a test of its own.
func (w *Want) asker() object.Asker {
	host, _, _ := strings.Cut(w.Host, ":")
	kind := xxhash.Sum64String(host) + hashAddress(network(w.Address)) // A sum does not depend on the fields' order.
	for name, value := range w.Header.All() {
		switch string(name) {
		case "Host", "Connection", "Keep-Alive", "Te", "Priority", "Via", "Forwarded", "X-Forwarded-For", "X-Real-Ip", "Referer", "Origin",
			"Accept-Encoding", "Cache-Control", "Pragma", "Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since":
		case "Cmcd-Session", "Cmcd-Request", "Cmcd-Object", "Cmcd-Status", "X-Request-Id", "X-Request-Start", "X-Correlation-Id", "Traceparent", "Tracestate",
			"Baggage", "Sentry-Trace", "X-Amzn-Trace-Id", "X-Amz-Cf-Id", "X-Cloud-Trace-Context", "Cf-Ray", "X-Varnish": // These change with each request.
		case "Cookie":
			for cookie := range bytes.SplitSeq(value, []byte(";")) {
				name, _, _ := bytes.Cut(bytes.TrimSpace(cookie), []byte("="))
				kind += xxhash.Sum64(name)
			}
		default:
			kind += uint64(segments.ID(xxhash.Sum64(name)).With(segments.ID(xxhash.Sum64(value))))
		}
	}
	return object.Asker{Kind: uint32(kind >> 32), Address: uint16(hashAddress(w.Address)), HasToken: w.Ignored != ""}
}

// network returns the start of the block of addresses that one provider is likely to have in one country.
func network(address netip.Addr) netip.Addr {
	bits := 32
	if address.Is4() {
		bits = 16
	}
	prefix, _ := address.Prefix(bits) // It is zero if there is no address.
	return prefix.Addr()
}

func hashAddress(address netip.Addr) uint64 {
	raw := address.As16()
	return xxhash.Sum64(raw[:])
}
