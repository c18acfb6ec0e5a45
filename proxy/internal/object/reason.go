package object

// Reason is why a reply went through without being stored.
type Reason uint8

// The reasons. Cached is none.
const (
	Cached Reason = iota
	Method
	Key
	Clock
	RequestBody
	SeveralRanges
	Head
	ExpiredLink
	Forbidden
	Authorization
	SetCookie
	Personal
	Status
	NoLifetime
	NotMedia
	Growing
	Unframed
	Endless
	OddRange
	TooLarge
	Unvalidated
	Outdated
	MemoryFull
	Refuted
	WebSocket
	NoCache
	ByRule
	Behind
	Reasons
)

var reasons = [Reasons]struct{ name, meaning string }{
	Method:        {"method", "only GET and HEAD are cached"},
	Key:           {"key", "keys and licences are never stored"},
	Clock:         {"clock", "it tells players the time"},
	RequestBody:   {"request-body", "the request had a body"},
	SeveralRanges: {"several-ranges", "the request asked for several ranges"},
	Head:          {"head", "a HEAD request brings no body to store"},
	ExpiredLink:   {"expired-link", "its URL's signature has expired, so the origin decides"},
	Forbidden:     {"forbidden", "Cache-Control or Vary forbids sharing it"},
	Authorization: {"authorization", "the request had Authorization, and the response was not marked public"},
	SetCookie:     {"set-cookie", "it sets a cookie, and is not media"},
	Personal:      {"personal", "it repeats one viewer's token, cookie or CMCD session"},
	Status:        {"status", "its status is not one that may be stored"},
	NoLifetime:    {"no-lifetime", "it has no lifetime and no validator, no manifest names it, and its URL holds no position"},
	NotMedia:      {"not-media", "its name and its body disagree on what it is, or it is empty media"},
	Growing:       {"growing", "the file may still be growing, and has no ETag to tell by"},
	Unframed:      {"unframed", "it has neither a length nor chunks, so a cut cannot be told from its end"},
	Endless:       {"endless", "it is a stream that did not end"},
	OddRange:      {"odd-range", "the origin's answer to a range was not exactly that range"},
	TooLarge:      {"too-large", "it is too large to keep whole, and cannot be cut into blocks"},
	Unvalidated:   {"unvalidated", "it has no validator, and another copy of it is being sent"},
	Outdated:      {"outdated", "it was purged or replaced while it was being fetched"},
	MemoryFull:    {"memory-full", "memory was full of bodies in transit"},
	Refuted:       {"refuted", "the origin gave no lifetime, and URLs like this one have answered differently when they were asked again"},
	WebSocket:     {"websocket", "the request asked for a WebSocket"},
	NoCache:       {"no-cache", "the origin marks it no-cache, or gives it a lifetime that is over on arrival, and it has no validator to revalidate by"},
	ByRule:        {"rule", "a rule says to bypass the cache, or not to guess"},
	Behind:        {"behind", "it was asked for by a node of the fleet that has had a purge which this one has yet to apply"},
}

// String returns the reason's name, which is empty for Cached.
func (r Reason) String() string { return reasons[r].name }

// Meaning returns the reason in words.
func (r Reason) Meaning() string { return reasons[r].meaning }
