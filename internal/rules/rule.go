// Package rules compiles an operator's rules, and resolves a request to its settings.
//
// Every rule that matches applies, and for each setting the last one wins. The package does no I/O, so
// the proxy, check, doctor and compare all get the same answer from it.
package rules

import (
	"net/netip"
	"regexp"
	"time"

	"mproxy/segments"
)

// Rule gives some settings to the requests that it matches.
type Rule struct {
	// Name appears in the log and in explanations. It is "rule N" by default.
	Name string
	// Source says where the rule was written, such as "mproxy.yaml:12", for messages.
	Source string
	Match  Match
	Settings
}

// Match selects requests. Every condition that is set must hold, and a list holds if any item does.
type Match struct {
	// Host and Path are globs, in which "*" stands for any text, slashes included. Paths are matched decoded and normalised.
	Host, Path     []string
	PathRegexp     []*regexp.Regexp
	Method, Scheme []string
	Query, Header  Conditions
	Client         []netip.Prefix
	// Not excludes the requests that it matches. It cannot have Kind or Status.
	Not *Match
	// Kind and Status select responses, so they go only with ResponseSettings.
	Kind   []Kind
	Status []StatusRange
}

// Conditions hold if each of their lists has a pair that does.
type Conditions [][]Pair

// Pair holds if a parameter or a field with its name has a value that matches its glob.
type Pair struct{ Name, Glob string }

// StatusRange includes both its ends.
type StatusRange struct{ First, Last int }

// Kind is what a URL is. Media covers init segments and parts too.
type Kind string

// The kinds.
const (
	Manifest Kind = "manifest"
	Media    Kind = "media"
	Key      Kind = "key"
	Other    Kind = "other"
)

var kinds = map[Kind]segments.Kind{Manifest: segments.Playlist, Media: segments.Media, Key: segments.Key, Other: segments.Other}

// Guess says how far the proxy may go on its own guesses.
type Guess string

// The choices.
const (
	// Test is the default: guesses are made, and tested against the origin.
	Test Guess = "test"
	// Trust takes them as settled. Nothing is audited, and what one viewer was given is open to all.
	Trust Guess = "trust"
	// Never reuses only what the origin or a rule gives a lifetime.
	Never Guess = "never"
)

// Optional is a setting that a rule may leave as it is.
type Optional[T any] struct {
	Value T
	IsSet bool
}

// To returns a setting that has a value.
func To[T any](value T) Optional[T] { return Optional[T]{value, true} }

// Field is a header field. Its value may have placeholders, and an empty one removes the field.
type Field struct{ Name, Value string }

// Answer is a fixed reply.
type Answer struct {
	Status int
	Body   string
}

// Rate is a number of requests in a time. The zero Rate is no limit.
type Rate struct {
	Requests float64
	Per      time.Duration
}

// Settings are all that a rule can set. Each field's tag has its key in a configuration file.
type Settings struct {
	RequestSettings
	ResponseSettings
}

// RequestSettings are settled before anything else looks at a request. An empty list or a zero limit switches its setting off.
type RequestSettings struct {
	// A client in Deny is refused, and so is one that is not in Allow.
	Allow        Optional[[]netip.Prefix] `key:"allow"`
	Deny         Optional[[]netip.Prefix] `key:"deny"`
	AllowMethods Optional[[]string]       `key:"allow-methods"`
	// AllowReferers has globs for the host of the Referer. "none" admits a request without one.
	AllowReferers Optional[[]string] `key:"allow-referers"`
	MaxBodySize   Optional[int64]    `key:"max-body-size"`
	// Token names the schemes that may admit a viewer, among those that its origin has, or is "none".
	Token Optional[[]string] `key:"token"`

	// RateLimit and ConnectionLimit are for each address, or IPv6 /64. A connection counts while it has a request under way.
	RateLimit       Optional[Rate] `key:"rate-limit"`
	RateBurst       Optional[int]  `key:"rate-burst"`
	ConnectionLimit Optional[int]  `key:"connection-limit"`
	// ReplyRate is in bytes a second, and starts after ReplyBurst bytes.
	ReplyRate  Optional[float64] `key:"reply-rate"`
	ReplyBurst Optional[int64]   `key:"reply-burst"`

	Respond        Optional[Answer] `key:"respond"`
	Redirect       Optional[string] `key:"redirect"`
	RedirectStatus Optional[int]    `key:"redirect-status"`
	// Rewrite replaces the path, and the query too if it has one. The rules for the new path then apply as well.
	Rewrite Optional[string] `key:"rewrite"`

	// Origin is the name or the URL of one of the origins.
	Origin         Optional[string]        `key:"origin"`
	OriginTimeout  Optional[time.Duration] `key:"origin-timeout"`
	RequestHeaders []Field                 `key:"request-headers"`
	Bypass         Optional[bool]          `key:"bypass"`
	Prefetch       Optional[bool]          `key:"prefetch"`
	CORSOrigins    Optional[[]string]      `key:"cors-origins"`

	// With KeepQuery, every other parameter is ignored.
	IgnoreQuery Optional[[]string]         `key:"ignore-query"`
	KeepQuery   Optional[[]string]         `key:"keep-query"`
	IgnorePath  Optional[[]*regexp.Regexp] `key:"ignore-path"`
	KeyHeaders  Optional[[]string]         `key:"key-headers"`
	KeyCookies  Optional[[]string]         `key:"key-cookies"`
	// DropCookies has globs for the cookies that the origin is not sent. Those in KeyCookies stay.
	DropCookies Optional[[]string] `key:"drop-cookies"`

	Kind     Optional[Kind]   `key:"kind"`
	Title    Optional[string] `key:"title"`
	Position Optional[string] `key:"position"`
	// Tags are those by which the response can be purged, besides the origin's. They may have placeholders.
	Tags        Optional[[]string] `key:"tags"`
	Guess       Optional[Guess]    `key:"guess"`
	ExactRanges Optional[bool]     `key:"exact-ranges"`

	MediaLifetime    Optional[time.Duration] `key:"media-lifetime"`
	NoLiveCap        Optional[bool]          `key:"no-live-cap"`
	OverrideLifetime Optional[bool]          `key:"override-lifetime"`
}

// ResponseSettings may depend on a response's kind and status. Lifetime, ViewerLifetime and
// ResponseHeaders spare errors, unless the rule's Match has a Status.
type ResponseSettings struct {
	// Lifetime takes the place of all that the origin says of caching, no-store included.
	Lifetime             Optional[time.Duration] `key:"lifetime"`
	StaleWhileRevalidate Optional[time.Duration] `key:"stale-while-revalidate"`
	StaleIfError         Optional[time.Duration] `key:"stale-if-error"`
	// ViewerLifetime is what viewers are told, whatever the proxy keeps.
	ViewerLifetime      Optional[time.Duration] `key:"viewer-lifetime"`
	IgnoreOriginHeaders Optional[[]string]      `key:"ignore-origin-headers"`
	// ETagsDiffer says that each of the origin's nodes has its own, so that versions go by size and date.
	ETagsDiffer     Optional[bool] `key:"etags-differ"`
	ResponseHeaders []Field        `key:"response-headers"`
}
