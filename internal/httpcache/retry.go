package httpcache

import (
	"net/http"
	"strconv"
	"time"
)

// RetryAfter returns how long a response asks to be left alone, or zero. A date counts from the response's own, or else from now.
func RetryAfter(h http.Header, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(h.Get("Retry-After"), 10, 31); err == nil {
		return time.Duration(seconds) * time.Second
	}
	until, err := http.ParseTime(h.Get("Retry-After"))
	if err != nil {
		return 0
	}
	if date, err := http.ParseTime(h.Get("Date")); err == nil {
		now = date
	}
	return max(until.Sub(now), 0)
}
