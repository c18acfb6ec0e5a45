package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/fill"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/overload"
	"mproxy/segments"
)

// This file has the requests that the proxy makes of itself, for an operator or ahead of a viewer.

// ErrNoOrigin means that no origin is configured for a host and target.
var ErrNoOrigin = errors.New("no origin is configured for this URL")

// ownRequest returns a GET for a target, as the rules shape it. It needs no token, and no rule refuses it.
func (p *Proxy) ownRequest(host, target string, why decide.Purpose) (*fill.Request, error) {
	x := &exchange{}
	x.Want = decide.Want{Method: http.MethodGet, Host: host, Target: target, Now: p.opts.Now(), Purpose: why, Span: httpcache.Whole, Directives: decide.NoDirectives}
	if x.seen.Scheme = "http"; !strings.HasPrefix(target, "/") || !isSendable(target) {
		return nil, ErrNoOrigin
	}
	if p.live.Load().resolve(x); x.Route == nil {
		return nil, ErrNoOrigin
	}
	if x.Target = x.Route.Guard.Strip(target); !x.rewrite() {
		return nil, ErrNoOrigin
	}
	p.keepOriginal(x)
	x.SetKey(&x.seen)
	x.Bypass = x.bypass()
	return &x.Request, nil
}

// absentViewer is the viewer of the proxy's own requests.
type absentViewer struct {
	ctx    context.Context
	broken bool
}

func (*absentViewer) Interim(int, []byte)           {}
func (*absentViewer) Head(int, []byte, int64)       {}
func (n *absentViewer) Write(p []byte) (int, error) { return len(p), n.ctx.Err() }
func (*absentViewer) Flush()                        {}
func (*absentViewer) Finish()                       {}
func (n *absentViewer) Abort()                      { n.broken = true }

func (n *absentViewer) Context() context.Context { return n.ctx }

func (n *absentViewer) Send(_ *memstore.Body, _, bytes int64) (int64, error) {
	return bytes, n.ctx.Err()
}

// load brings what a request asks for through the cache. It returns the size, and the piece that it began with.
func (p *Proxy) load(ctx context.Context, r *fill.Request, first object.Piece) (int64, object.Piece, error) {
	out := &absentViewer{ctx: ctx}
	x := exchange{Request: *r}
	x.Out = out
	defer p.filler.Release(&x.Request)
	src, err := p.filler.Open(&x.Request, first)
	if err != nil {
		return 0, first, err
	}
	defer src.Close()
	if !src.HasContent() {
		return 0, first, fmt.Errorf("the origin answered %d", src.Status)
	}
	if src.Unshared() {
		return 0, first, fmt.Errorf("it was not stored: %s", p.whyUncached(r).Meaning())
	}
	first = src.Piece
	p.reply(&x, &src)
	if out.broken {
		return 0, first, errors.New("the transfer broke")
	}
	return x.result.sent, first, nil
}

// warmPatience is how long Warm waits for an origin that is full.
const warmPatience = 10 * time.Minute

// WarmMode is what Warm does with a body.
type WarmMode uint8

// The modes.
const (
	// WarmLoad puts it on disk, from where the policy may later evict it.
	WarmLoad = WarmMode(decide.ToWarm)
	// WarmPin also keeps it there until it is unpinned or purged.
	WarmPin = WarmMode(decide.ToPin)
	// WarmUnpin hands it back to the policy.
	WarmUnpin = WarmMode(decide.ToUnpin)
)

// Warm puts the body of a raw target on disk, and returns its size. A length above zero
// limits that to a range. It writes only while the disk's budget is otherwise idle.
func (p *Proxy) Warm(ctx context.Context, host, target string, offset, length int64, mode WarmMode) (int64, error) {
	r, err := p.ownRequest(host, target, decide.Purpose(mode))
	if err != nil {
		return 0, err
	}
	if length > 0 && offset >= 0 && offset+length > 0 {
		r.Span, r.Ranged = httpcache.Range{First: offset, Last: offset + length - 1}, true
	}
	first := p.filler.Locate(r)
	size, first, err := p.load(ctx, r, first)
	for pause, end := 50*time.Millisecond, time.Now().Add(warmPatience); errors.Is(err, overload.ErrBusy) && time.Now().Before(end); pause = min(2*pause, 5*time.Second) {
		refusal, _ := errors.AsType[overload.RefusedError](err)
		select {
		case <-time.After(max(pause, min(refusal.RetryAfter, time.Until(end)))):
		case <-ctx.Done():
			return 0, ctx.Err()
		}
		r.Now = p.opts.Now()
		size, first, err = p.load(ctx, r, p.filler.Locate(r))
	}
	if err != nil || r.Place.Kind == segments.Playlist {
		return size, err
	}
	// A range may end before its block does, and the block is stored once it is whole.
	e := p.explain(r, first)
	for ; e.Fetching && ctx.Err() == nil; e = p.explain(r, first) {
		time.Sleep(5 * time.Millisecond)
	}
	switch {
	case !e.OnDisk:
		return 0, fmt.Errorf("it was not stored: %s", e.Why)
	case mode == WarmPin && !e.Pinned:
		return 0, errors.New("it was not pinned: nine tenths of the disk are pinned already")
	}
	return size, nil
}
