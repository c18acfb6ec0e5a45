package object

import (
	"net/http"
	"strings"

	"mproxy/internal/httpcache"
)

// HasValidator reports whether another response can be recognised as the same bytes.
func (o *Object) HasValidator() bool { return o.ETag != "" || o.Dated }

// SameValidator reports whether two responses' validators vouch for the same bytes. Dates
// count only where an ETag is lacking, since a deploy may give every version the same date.
func (o *Object) SameValidator(other *Object) bool {
	if o.ETag != "" && other.ETag != "" {
		return !o.HasOtherETag(other.ETag)
	}
	return o.Dated && other.Dated && o.LastModified == other.LastModified
}

// HasOtherETag reports whether an ETag names another version than the object's. Proxies weaken tags, so that is overlooked.
func (o *Object) HasOtherETag(etag string) bool {
	return o.ETag != "" && etag != "" && strings.TrimPrefix(o.ETag, "W/") != strings.TrimPrefix(etag, "W/")
}

// SameVersion reports whether two blocks belong to the same bytes. Without validators,
// only those of one response do.
func (o *Object) SameVersion(other *Object) bool {
	return o.Size == other.Size && o.Selector == other.Selector && (o.Generation == other.Generation || o.SameValidator(other))
}

// Outdates reports whether o, which may be nil, is a later version than other.
func (o *Object) Outdates(other *Object) bool {
	return o != nil && o.Requested > other.Requested && !o.SameVersion(other)
}

// Validators returns an object with only those of a header, for SameValidator.
func Validators(h http.Header) *Object {
	return &Object{ETag: h.Get("Etag"), LastModified: h.Get("Last-Modified"), Dated: true}
}

// FreshenedBy returns a block with the header of a later response for the same version, so that one 304 covers every block.
func (o *Object) FreshenedBy(head *Object) *Object {
	if head.Requested <= o.Requested {
		return o
	}
	fresh := head.At(o.Block)
	fresh.Generation = o.Generation
	return fresh
}

// Encoded reports whether the body has a content coding, and so cannot be cut into blocks.
func (o *Object) Encoded() bool { return ParseFields(o.Fields).Get("Content-Encoding") != "" }

// Resembles reports whether a response of some length, which may be for one byte, has the object's type and size.
func (o *Object) Resembles(h http.Header, length int64) bool {
	_, size := o.Extent()
	other := WholeSize(h, length)
	return ParseFields(o.Fields).Get("Content-Type") == h.Get("Content-Type") && (size == other || size < 0 || other < 0 || o.Provisional || o.Live && o.Settled)
}

// Extent returns where the object's body starts in the whole, and the size of the whole, which is -1 if it is unknown.
func (o *Object) Extent() (start, size int64) {
	if o.Status == http.StatusPartialContent {
		span, size, _ := httpcache.ParseContentRange(ParseFields(o.Fields).Get("Content-Range")) // Only a valid range is stored.
		return span.First, size
	}
	return o.Offset(), o.Size
}

// WholeSize returns the size of the body of which a response of some length is a part, or all.
func WholeSize(h http.Header, length int64) int64 {
	if _, size, ok := httpcache.ParseContentRange(h.Get("Content-Range")); ok {
		return size
	}
	return length
}
