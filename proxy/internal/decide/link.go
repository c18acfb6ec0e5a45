package decide

import (
	"encoding/base64"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// Link is what a signed URL says of itself. Nothing is verified: that is the origin's job.
type Link struct {
	// Expires is when it stops working, or zero.
	Expires time.Time
	// CoversRange is set if the Range field is part of the signature.
	CoversRange bool
}

// ReadLink recognises the signed URLs of S3, CloudFront, Google, Azure, Akamai, Tencent,
// Wowza, Bunny, Fastly, Swift and nginx's secure_link, and JSON Web Tokens.
func ReadLink(target string) (link Link) {
	path, query, _ := strings.Cut(target, "?")
	if strings.IndexByte(path, '=') >= 0 || strings.Contains(path, "/eyJ") { // a folder may hold the token
		for folder := range strings.SplitSeq(path, "/") {
			link.limit(tokenExpiry("", folder))
			link.readParameters(folder)
		}
	}
	if query != "" {
		link.readParameters(query)
	}
	return link
}

func (l *Link) readParameters(query string) {
	var signed time.Time
	var lifetime int64
	for param := range strings.SplitSeq(query, "&") {
		name, raw, _ := strings.Cut(param, "=")
		value, err := url.PathUnescape(raw)
		if err != nil || name == "CMCD" {
			continue
		}
		switch strings.ToLower(name) {
		case "x-amz-date", "x-goog-date", "x-oss-date":
			signed, _ = time.Parse("20060102T150405Z", value) // zero if malformed
		case "x-amz-expires", "x-goog-expires", "x-oss-expires":
			lifetime, _ = strconv.ParseInt(value, 10, 32)
		case "x-amz-signedheaders", "x-goog-signedheaders":
			l.CoversRange = strings.Contains(strings.ToLower(value), "range")
		case "expires", "expire", "expiry", "expiration", "expires_at", "exp", "e", "validto", "deadline", "wowzatokenendtime", "temp_url_expires":
			l.limit(unixTime(value, 10))
		case "txtime":
			l.limit(unixTime(value, 16))
		case "se":
			l.limit(isoTime(value))
		case "policy":
			l.limit(numberAfter(unbase64(value), `"DateLessThan"`))
		default:
			l.limit(tokenExpiry(name, value))
		}
	}
	if !signed.IsZero() && lifetime > 0 {
		l.limit(signed.Add(time.Duration(lifetime) * time.Second))
	}
}

func (l *Link) limit(t time.Time) {
	if !t.IsZero() && (l.Expires.IsZero() || t.Before(l.Expires)) {
		l.Expires = t
	}
}

// Expired reports whether the origin may now refuse it.
func (l Link) Expired(now time.Time) bool { return !l.Expires.IsZero() && !now.Before(l.Expires) }

// tokenExpiry reads the "exp" of a JSON Web Token, or of fields joined by "~", or the time that leads Fastly's token.
func tokenExpiry(name, token string) time.Time {
	if strings.HasPrefix(token, "eyJ") {
		_, rest, _ := strings.Cut(token, ".")
		claims, _, _ := strings.Cut(rest, ".")
		return numberAfter(unbase64(claims), `"exp"`)
	}
	if seconds, _, found := strings.Cut(token, "_"); found && len(seconds) == len("2000000000") && name == "token" {
		return unixTime(seconds, 10)
	}
	for field := range strings.SplitSeq(token, "~") {
		if key, value, _ := strings.Cut(field, "="); key == "exp" || key == "Expires" {
			return unixTime(value, 10)
		}
	}
	return time.Time{}
}

// unixTime takes seconds or milliseconds since 1970. A number that is no date of this century is something else.
func unixTime(s string, base int) time.Time {
	const earliest, latest = 1e9, 4e9
	switch n, _ := strconv.ParseInt(s, base, 64); {
	case earliest < n && n < latest:
		return time.Unix(n, 0)
	case earliest*1000 < n && n < latest*1000:
		return time.UnixMilli(n)
	}
	return time.Time{}
}

func isoTime(s string) time.Time {
	for _, layout := range [...]string{time.RFC3339, "2006-01-02T15:04Z07:00", time.DateOnly} {
		if t, err := time.Parse(layout, s); err == nil {
			return t
		}
	}
	return time.Time{}
}

// numberAfter returns the first number that follows a JSON key, as a time.
func numberAfter(text, key string) time.Time {
	const digits = "0123456789"
	_, rest, _ := strings.Cut(text, key)
	rest = rest[max(strings.IndexAny(rest, digits), 0):]
	return unixTime(rest[:len(rest)-len(strings.TrimLeft(rest, digits))], 10)
}

// unbase64 decodes as much as it can of the URL-safe alphabet, or of CloudFront's.
func unbase64(s string) string {
	if strings.Contains(s, "~") || strings.HasSuffix(s, "_") {
		s = strings.ReplaceAll(strings.TrimRight(s, "_"), "~", "_")
	}
	decoded, _ := base64.RawURLEncoding.DecodeString(strings.TrimRight(s, "="))
	return string(decoded)
}
