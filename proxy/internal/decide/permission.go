package decide

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/evidence"
	"mproxy/proxy/internal/object"
	"mproxy/segments"
)

// A response that was fetched with a cookie or from some page, and that has no lifetime from the origin, may be only
// for those whom the origin admits. One request without credentials finds that out. The answer covers that URL alone.

// Permission is whether a viewer may have an object without the origin seeing its request.
type Permission uint8

// The permissions.
const (
	Granted Permission = iota
	Unknown            // the origin must first be asked whether the URL is open to strangers
	Denied
)

// recheckAfter is how long evidence of permission extends to later responses: to the
// next versions of a manifest, and to further blocks of one body.
const recheckAfter = time.Minute

// Permission says whether the request may have an object.
func (s *State) Permission(o *object.Object) Permission {
	switch {
	case s.Stage != First, s.Purpose != ForViewer, !o.HasContent(): // An error is kept only for the same credentials.
		return Granted
	case s.LinkExpired():
		return Denied
	case !o.Credentialed && (o.Referrer == "" || o.Referrer == s.referrer()):
		return Granted
	}
	open := s.known(s.OpenKey())
	covered := open.Since
	if o.Kind == segments.Playlist || o.HasValidator() && open.Text == o.ETag+o.LastModified {
		covered += int64(recheckAfter)
	}
	switch {
	case open.Known() && !open.Holds:
		return Denied
	case open.Holds && o.Requested <= covered:
		return Granted
	}
	return Unknown
}

// OpenKey names the fact of whether the request's URL is open to strangers who come from the same page.
func (w *Want) OpenKey() evidence.Key {
	url := w.Key
	if path, query, _ := strings.Cut(url, "?"); w.Place.Kind == segments.Playlist { // The _HLS_ parameters choose among versions of one playlist.
		url = path + "?" + strings.Join(slices.DeleteFunc(strings.Split(query, "&"), func(p string) bool { return strings.HasPrefix(p, "_HLS_") }), "&")
	}
	return evidence.Key{Kind: evidence.Open, Scope: evidence.URL, ID: w.Scope.With(segments.Hash(url + w.Part)).With(segments.Hash(w.referrer()))}
}

// JudgeStranger turns the answer to a request for o without credentials into a fact. The
// status is zero if there was no answer, and same is set if the body resembles o's.
func (w *Want) JudgeStranger(o *object.Object, status int, same bool) evidence.Fact {
	succeeded := status == http.StatusOK || status == http.StatusPartialContent
	life := usualFactLife
	switch {
	case succeeded && same:
		life = longestFactLife
	case status == 0, httpcache.IsFailure(status), status == http.StatusTooManyRequests:
		life = time.Second
	case succeeded, status == http.StatusNotFound: // It may be a login page or a trailer, or a live segment may have gone.
		life = recheckAfter
	}
	f := w.newFact(w.OpenKey(), life)
	f.Holds, f.Text = succeeded && same, o.ETag+o.LastModified
	return f
}
