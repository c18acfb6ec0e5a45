package rules

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"mproxy/segments"
)

// Response is the settings of one kind and status of response. It does not change.
type Response struct {
	ResponseSettings
	// Ignored has the canonical names of the fields that are taken out of the origin's response.
	Ignored []string
	// Replaced has those of the fields that are taken out of a reply, before ReplyFields are added.
	Replaced []string
	// Meaning identifies what the rules say of storing and sharing it. It is zero if they say nothing.
	Meaning segments.ID

	setBy   map[string]*compiled
	headers []fieldTemplate
}

type responseKey struct {
	kind   segments.Kind
	status int
}

// Response returns the settings for a response.
func (r *Resolved) Response(kind segments.Kind, status int) *Response {
	if r.onlyResponse != nil {
		return r.onlyResponse
	}
	if status == http.StatusPartialContent || status == http.StatusNotModified { // They are parts or promises of a 200.
		status = http.StatusOK
	}
	key := responseKey{kind, status}
	response := (*r.responses.all.Load())[key]
	if response == nil {
		response = r.resolveResponse(key)
		r.responses.add(key, response)
	}
	return response
}

// lasting are the statuses that a lifetime covers unless its rule names others. The rest are errors, or say that there is nothing yet.
var lasting = []int{http.StatusOK, http.StatusNonAuthoritativeInfo, 301, 302, 307, 308}

func (r *Resolved) resolveResponse(key responseKey) *Response {
	response := &Response{setBy: map[string]*compiled{}}
	for _, c := range r.rules {
		if !c.Match.selects(key.kind, key.status) && (key.status != http.StatusOK || !c.Match.selects(key.kind, http.StatusPartialContent)) {
			continue
		}
		own := c.ResponseSettings
		if c.Match.Status == nil && !slices.Contains(lasting, key.status) {
			own.Lifetime, own.ViewerLifetime = Optional[time.Duration]{}, Optional[time.Duration]{}
			if key.status >= http.StatusBadRequest {
				own.ResponseHeaders = nil
			}
		}
		overlay(&response.ResponseSettings, &own, func(key string) { response.setBy[key] = c })
		if told := own.ViewerLifetime; told.IsSet {
			response.headers = withFields(response.headers, toldFields(told.Value), c)
		}
		response.headers = withFields(response.headers, own.ResponseHeaders, c)
	}
	response.Replaced = mapped(response.headers, func(f fieldTemplate) string { return f.name })
	if response.Ignored = mapped(response.IgnoreOriginHeaders.Value, http.CanonicalHeaderKey); response.ETagsDiffer.Value {
		response.Ignored = append(response.Ignored, "Etag")
	}
	response.Meaning = r.meaning(response)
	return response
}

// toldFields are the fields that give viewers a lifetime. It counts from the reply, so there is no Age.
func toldFields(lifetime time.Duration) []Field {
	directive := fmt.Sprint("max-age=", int64(lifetime/time.Second))
	if lifetime < time.Second {
		directive = "no-cache"
	}
	return []Field{{"Cache-Control", directive}, {"Expires", ""}, {"Pragma", ""}, {"Age", ""}, {"Cdn-Cache-Control", ""}, {"Surrogate-Control", ""}}
}

func (r *Resolved) meaning(response *Response) (id segments.ID) {
	keys := []string{
		"kind", "guess", "media-lifetime", "no-live-cap", "override-lifetime", "lifetime", "stale-while-revalidate", "stale-if-error", "ignore-origin-headers", "etags-differ",
	}
	for _, s := range append(settingsOf(&r.RequestSettings), settingsOf(&response.ResponseSettings)...) {
		if slices.Contains(keys, s.Key) && r.SetBy(s.Key)+response.SetBy(s.Key) != "" {
			id = id.With(segments.Hash(s.Key + s.String()))
		}
	}
	if id &^= ignoredBits; len(response.Ignored) > 0 {
		id |= segments.Hash(fmt.Sprint(response.Ignored))&ignoredBits | 1
	}
	return id
}

// ignoredBits are those of a Meaning that identify the ignored fields. They are zero if there are none.
const ignoredBits segments.ID = 1<<32 - 1

// CanJudgeAgain reports whether a response that was stored under a meaning still has every field that these settings heed.
// If it does not, a 304 cannot renew it, since that need not repeat the fields that were taken out.
func (r *Response) CanJudgeAgain(stored segments.ID) bool {
	return stored&ignoredBits == 0 || stored&ignoredBits == r.Meaning&ignoredBits
}

// SetBy returns the name of the last rule to set a key. It is empty if none has.
func (r *Response) SetBy(key string) string {
	if c := r.setBy[key]; c != nil {
		return c.Name
	}
	return ""
}

// AppendReplyFields appends the header lines that are set in the reply to a request.
func (r *Response) AppendReplyFields(lines []byte, req *Request) []byte {
	for _, f := range r.headers {
		if value := f.text(req); value != "" {
			lines = append(append(append(append(lines, f.name...), ": "...), value...), "\r\n"...)
		}
	}
	return lines
}
