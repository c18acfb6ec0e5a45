package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"mproxy/internal/descriptors"
	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/diskread"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/overload"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/rawheader"
	"mproxy/proxy/internal/upstream"
	"mproxy/proxy/internal/wire"
	"mproxy/segments"
)

// reply answers from a source, and from the blocks that follow it if need be.
func (p *Proxy) reply(x *exchange, src *fill.Source) {
	defer src.Close()
	x.fields = x.fields[:0]
	status, span, length := x.choose(src)
	x.result = result{status: status, size: src.Size, span: span, tier: Tier(src.Tier), private: src.Private, uncached: src.Uncached}
	if status == http.StatusRequestedRangeNotSatisfiable && src.Status == http.StatusOK {
		x.field("Content-Range", "bytes */"+strconv.FormatInt(src.Size, 10))
	} else {
		length = x.describe(src, status, span, length)
	}
	if len(x.corsOrigins) > 0 {
		x.allowSite()
	} else if !src.Verbatim && x.Purpose == decide.ForViewer {
		x.fields = append(x.fields, p.filler.CORS(&x.Request, src.Object)...)
	}
	x.cacheStatus(src, status)
	x.finishFields(src.Kind, status, x.cacheResult(src))
	if x.grant.Carries() {
		x.personalFields(status)
	}
	x.result.wait = p.opts.Now().Sub(x.start)
	x.Out.Head(status, x.fields, length)
	var err error
	if x.Method != http.MethodHead && length != 0 && wire.HasBody(status) {
		err = p.sendBody(x, src, span)
	} else {
		src.Await()
	}
	if err != nil {
		x.result.broken = !wire.ViewerLeft(x.Out)
		p.filler.Abandon(src)
		x.Out.Abort()
		return
	}
	x.Out.Finish()
}

// choose applies the request's conditions and range to what the source has.
func (x *exchange) choose(src *fill.Source) (status int, span httpcache.Range, length int64) {
	switch {
	case !src.Verbatim && x.NotModified(src.Object):
		return http.StatusNotModified, httpcache.Whole, -1
	case src.Verbatim || src.Status != http.StatusOK:
		return src.Status, httpcache.Whole, src.Size
	case !x.Ranged || src.Size < 0 || src.Size == 0 && x.Span == httpcache.Whole:
		x.Span = httpcache.Whole
		return http.StatusOK, x.Span, src.Size
	}
	span, ok := x.Span.Within(src.Size)
	if !ok {
		return http.StatusRequestedRangeNotSatisfiable, span, 0
	}
	x.Span = span
	return http.StatusPartialContent, span, span.Length()
}

// describe adds the fields of the representation, and returns its length as sent.
func (x *exchange) describe(src *fill.Source, status int, span httpcache.Range, length int64) int64 {
	// A 304 names the representation that a 200 would have had.
	notModified := status == http.StatusNotModified && !src.Verbatim
	gzip := src.Gzipped != nil && status != http.StatusPartialContent && httpcache.AcceptsGzip(x.Header.Get("Accept-Encoding"))
	if !gzip && !notModified {
		x.fields = append(x.fields, src.Fields...)
	} else {
		for name, value := range object.EachField(src.Fields) {
			if gzip && name == "Etag" {
				value = httpcache.WeakETag(value)
			}
			if !notModified || !strings.HasPrefix(name, "Content-") || name == "Content-Location" {
				x.field(name, value)
			}
		}
	}
	x.fields = append(x.fields, src.Personal...)
	if src.KeepsTime {
		x.fields = append(x.Now.Add(src.ClockAhead).UTC().AppendFormat(append(x.fields, "Date: "...), http.TimeFormat), "\r\n"...)
	}
	if age := (x.Now.UnixNano() - src.Born) / int64(time.Second); !src.Verbatim && (age > 0 || src.Tier != fill.Origin) {
		x.fields = append(strconv.AppendInt(append(x.fields, "Age: "...), max(age, 0), 10), "\r\n"...)
	}
	if status == http.StatusPartialContent && src.Status == http.StatusOK {
		x.fields = strconv.AppendInt(append(x.fields, "Content-Range: bytes "...), span.First, 10)
		x.fields = strconv.AppendInt(append(x.fields, '-'), span.Last, 10)
		x.fields = append(strconv.AppendInt(append(x.fields, '/'), src.Size, 10), "\r\n"...)
	}
	if gzip && !notModified {
		x.field("Content-Encoding", "gzip")
		compressed := memstore.Borrow(src.Gzipped.Of(src.Body.Data), nil)
		src.Close()
		src.Body, length = compressed, compressed.Size
	}
	return length
}

func (x *exchange) field(name, value string) {
	x.fields = append(append(append(append(x.fields, name...), ": "...), value...), "\r\n"...)
}

// finishFields adds the request's id, and takes out and adds what the operator has asked for. result is the word for {cache}.
func (x *exchange) finishFields(kind segments.Kind, status int, result string) {
	if x.terms != "" {
		x.field(peers.Field, x.terms)
		return
	}
	if x.ID != "" {
		x.field("X-Request-Id", x.ID)
	}
	ruled := x.Rules.Response(kind, status)
	if len(ruled.Replaced) == 0 {
		return
	}
	x.fields, x.seen.CacheResult = rawheader.Header(x.fields).Remove(ruled.Replaced), result
	x.fields = ruled.AppendReplyFields(x.fields, &x.seen)
}

// cacheResult says how a reply was made, in the words of nginx's $upstream_cache_status.
func (x *exchange) cacheResult(src *fill.Source) string {
	switch stored := src.Tier < fill.Origin; {
	case src.OriginStatus == http.StatusNotModified:
		return "REVALIDATED"
	case stored && src.Expires < x.Now.UnixNano():
		return "STALE"
	case stored, src.Tier == fill.Shared:
		return "HIT"
	case src.Forward == "stale":
		return "EXPIRED"
	case src.Verbatim:
		return "BYPASS"
	}
	return "MISS"
}

// cacheStatus adds this cache's member to Cache-Status (RFC 9211).
func (x *exchange) cacheStatus(src *fill.Source, status int) {
	x.fields = append(x.fields, "Cache-Status: "...)
	b := x.fields
	if src.Upstream != "" {
		b = append(append(b, src.Upstream...), ", "...)
	}
	if src.Forward == "" {
		b = append(append(b, "mproxy; hit; detail="...), Tier(src.Tier).String()...)
	} else {
		b = append(append(b, "mproxy; fwd="...), src.Forward...)
		if src.OriginStatus != 0 && src.OriginStatus != status {
			b = strconv.AppendInt(append(b, "; fwd-status="...), int64(src.OriginStatus), 10)
		}
		if src.Tier == fill.Shared {
			b = append(b, "; collapsed"...)
		}
	}
	if x.nodeName != "" {
		b = strconv.AppendQuoteToASCII(append(b, "; node="...), x.nodeName)
	}
	x.fields = append(b, "\r\n"...)
}

// sendBody sends a span of the whole, moving on from block to block.
func (p *Proxy) sendBody(x *exchange, src *fill.Source, span httpcache.Range) error {
	version, out := src.Object, x.bodyWriter()
	if version.Block != object.Whole {
		span.Last = min(span.Last, version.Size-1)
	}
	for span.First <= span.Last {
		if !src.Holds(span.First) {
			x.Out.Flush()
			if err := p.filler.Next(&x.Request, src, span.First, version); err != nil {
				return err
			}
		}
		n, err := src.Send(out, span)
		if x.Purpose == decide.ForViewer && x.From == nil {
			p.count.bytes[src.Tier].Add(n)
			if p.shadows != nil {
				p.tellShadowCaches(x, src, n)
			}
		}
		x.result.sent += n
		span.First += n
		switch {
		case err == nil && src.Block == object.Whole:
			return nil
		case err == nil:
		default:
			if src.Body != nil {
				err = p.dropIfLost(src, err)
			}
			if err := p.filler.Resume(&x.Request, src, span.First, x.result.sent > 0, err); err != nil {
				return err
			}
		}
	}
	return nil
}

// dropIfLost drops a stored body if an error says that it cannot be read, and marks that error with fill.ErrLostBody.
func (p *Proxy) dropIfLost(src *fill.Source, err error) error {
	if !errors.Is(err, diskread.ErrFailed) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return err
	}
	p.store.Drop(src.Piece)
	p.damageWarnings.Do(func() {
		p.opts.Logger.Warn("a cached body is cut short or unreadable; its replies go on from the origin if they can", "error", err)
	})
	return fmt.Errorf("%w: %w", fill.ErrLostBody, err)
}

// refuse sends a reply of the proxy's own. It never repeats anything from the request.
func (x *exchange) refuse(status int, problem string) { x.refuseWith(status, problem, "") }

// refuseWith is refuse with some more header lines.
func (x *exchange) refuseWith(status int, problem, fields string) {
	x.fields, x.result.status, x.result.refusal = append(x.fields[:0], fields...), status, problem
	if x.terms != "" {
		x.field(peers.Field, x.terms)
	} else if x.ID != "" {
		x.field("X-Request-Id", x.ID)
	}
	if len(x.corsOrigins) > 0 {
		x.allowSite()
	}
	for _, challenge := range x.challenges {
		x.field("WWW-Authenticate", challenge)
	}
	wire.Refuse(x.Out, x.Method, status, problem, x.fields)
}

// answerChallenge reports whether the request was a certificate authority's, and has been answered.
func (x *exchange) answerChallenge(challenge func(host, path string) (string, bool)) bool {
	if x.Method != http.MethodGet || !strings.HasPrefix(x.Target, "/.well-known/acme-challenge/") {
		return false
	}
	answer, ok := challenge(x.Host, x.Target)
	if ok {
		x.Address, x.result.status = x.Peer, http.StatusOK
		x.Out.Head(http.StatusOK, []byte("Content-Type: text/plain\r\n"), int64(len(answer)))
		_, _ = io.WriteString(x.Out, answer) // it will ask again
		x.Out.Finish()
	}
	return ok
}

// statusViewerLeft is logged, as nginx does, for a viewer who hung up before the reply began.
const statusViewerLeft = 499

// fail answers a request for which there is no source.
func (x *exchange) fail(err error) {
	if x.NeverCached() != object.Cached {
		x.result.tier, x.result.private = TierOrigin, true
	}
	switch {
	case errors.Is(err, context.Canceled) && x.Out.Context().Err() != nil:
		x.result.status = statusViewerLeft
		x.Out.Abort()
	case errors.Is(err, decide.ErrNotCached):
		x.refuse(http.StatusGatewayTimeout, err.Error())
	case errors.Is(err, decide.ErrPrecondition):
		x.refuse(http.StatusPreconditionFailed, err.Error())
	case errors.Is(err, errBodyTooLarge):
		x.refuseByRule(http.StatusRequestEntityTooLarge, "max-body-size", "")
	case errors.Is(err, wire.ErrViewer) && errors.Is(err, os.ErrDeadlineExceeded):
		x.refuse(http.StatusRequestTimeout, "the request's body did not arrive in time")
	case errors.Is(err, wire.ErrViewer):
		x.refuse(http.StatusBadRequest, "the request's body was cut short or malformed")
	case errors.Is(err, overload.ErrBusy): // hls.js tries again after a 503, and not after a 429.
		x.refuseWith(http.StatusServiceUnavailable, overload.ErrBusy.Error(), "Retry-After: 1\r\n")
	case descriptors.IsShortage(err):
		x.refuse(http.StatusServiceUnavailable, "the proxy has reached its limit on open files")
	case errors.Is(err, upstream.ErrTimeout):
		x.refuse(http.StatusGatewayTimeout, "the origin did not answer in time")
	default:
		x.refuse(http.StatusBadGateway, "the origin failed or cannot be reached")
	}
}
