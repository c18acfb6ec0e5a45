package fill

import (
	"context"
	"io"
	"net/http"
	"slices"
	"time"

	"mproxy/admission"
	"mproxy/internal/httpcache"
	"mproxy/internal/rules"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/peers"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/proxy/internal/wire"
	"mproxy/segments"
)

// Request is a request, with what it holds on the way to the end of its reply.
type Request struct {
	decide.Want
	// Body, if set, has Length bytes, or -1 if that is unknown.
	Body   io.Reader
	Length int64
	// Out is where the reply goes. It is nil for work that no viewer waits for.
	Out    wire.Writer
	Route  *upstream.Route
	Client segments.Client

	// Original is set in a fleet, and From for a request that a peer has passed on.
	Original Original
	From     *peers.Hop
	// signalled is set once that peer needs no further sign of life.
	signalled bool

	// said is what rules say that the URL is, and originFields are what they set in the request to the origin.
	said         segments.Said
	originFields []rules.Field
	trace        *upstream.Trace
	// mode is the one in which the reply's first piece is obtained.
	mode decide.Mode
	// hit is what Locate found, until the first step uses it.
	hit store.Hit
	// transfer is the origin's response from which the reply's next blocks may come.
	transfer *transfer
	// ahead is a missing block that was fetched before the reply began.
	ahead *Source
	// reading is the body without validators whose blocks the reply depends on, if any.
	reading segments.ID
}

// SetKey takes the target apart by the request's rules, and applies those that shape it. asked is the request as they saw it.
func (r *Request) SetKey(asked *rules.Request) {
	t, ruled := r.Rules.KeyRules.Split(r.Target), r.Rules
	r.Key, r.Ignored, r.CMCDQuery = t.Key, t.Ignored, t.CMCD
	r.Scope, r.Catalogue, r.Link = r.Route.Scope, r.Route.Scope, decide.ReadLink(r.Target)
	if ruled == r.Route.Settings {
		return
	}
	r.Part, r.said, r.originFields = ruled.Part(asked), ruled.Said(asked), ruled.OriginFields(asked)
	r.Tags = ruled.TagsOf(asked)
	if ruled.ByHost {
		r.Catalogue = r.Scope.With(segments.Hash(rules.HostName(r.Host)))
	}
	// What the origin will not see of the viewer's fields cannot stand in the way of sharing.
	if len(r.originFields)+len(ruled.DropCookies.Value) > 0 {
		r.Header = r.Header.Edit(func(name, value string) (string, bool) {
			if name == "Cookie" {
				value = ruled.KeptCookies(value)
			}
			return value, (value != "" || name != "Cookie") && !slices.ContainsFunc(r.originFields, func(f rules.Field) bool { return f.Name == name })
		})
	}
}

// Like returns a GET for another target on the same route, as this request's viewer would make it.
func (r *Request) Like(target string, why decide.Purpose, now time.Time) *Request {
	t := r.Rules.KeyRules.Split(target)
	other := &Request{Route: r.Route, originFields: r.originFields, Want: decide.Want{
		Method: http.MethodGet, Host: r.Host, Target: target, Header: slices.Clone(r.Header), Peer: r.Peer, Address: r.Address, Site: r.Site,
		Scope: r.Scope, Catalogue: r.Catalogue, Rules: r.Rules, Part: r.Part, Tags: r.Tags, Key: t.Key, Ignored: t.Ignored, CMCDQuery: t.CMCD, Link: decide.ReadLink(target),
		Now: now, Purpose: why, Span: httpcache.Whole, Directives: decide.NoDirectives,
	}}
	other.CMCD.Session = r.CMCD.Session
	return other
}

// Asked returns how the origin answered on behalf of the request. It is nil if the origin was not asked, or the request has no ID.
func (r *Request) Asked() *upstream.Outcome {
	if r.trace == nil {
		return nil
	}
	return r.trace.Load()
}

func (r *Request) startTrace() *upstream.Trace {
	if r.trace == nil && r.ID != "" {
		r.trace = &upstream.Trace{}
	}
	return r.trace
}

// Resolve turns a reference in a response into a target on the request's route.
func (r *Request) Resolve(reference string) (string, bool) {
	return r.Route.Resolve(r.Host, r.Target, reference)
}

// detach returns a copy that holds nothing, and that may be used after the viewer has gone.
func (r *Request) detach() *Request {
	detached := &Request{Want: r.Want, Route: r.Route, Client: r.Client, mode: r.mode, said: r.said, originFields: r.originFields, trace: r.startTrace()}
	detached.Header, detached.From, detached.Original = slices.Clone(r.Header), r.From, r.Original
	detached.Original.Header = slices.Clone(r.Original.Header)
	return detached
}

// context returns a context that ends when the viewer hangs up. Watching for that has a cost, so a hit never asks for it.
func (f *Filler) context(r *Request) context.Context {
	if r.Out == nil {
		return f.opts.Context
	}
	r.signalLife()
	return r.Out.Context()
}

// passInterim sends a 1xx response on to the viewer.
func (r *Request) passInterim(status int, h http.Header) {
	httpcache.StripHopByHop(h)
	r.Out.Interim(status, []byte(object.FormatFields(h)))
}

// blockFile is the file that the blocks of the request's body make up.
func (r *Request) blockFile() segments.ID { return r.Place.Block(0, 0).File }

// State returns the state in which decisions about a request begin.
func (f *Filler) State(r *Request) decide.State {
	return decide.State{Want: &r.Want, Mode: r.mode, Facts: f.facts, BlockMap: f.store, Started: f.started}
}

// Locate places a request in the catalogue, and returns the piece to start with. For the
// usual hit it also finds the body, so that the store's lock is taken only once.
func (f *Filler) Locate(r *Request) object.Piece {
	var hit *store.Hit
	if r.Purpose == decide.ForViewer && r.Method == http.MethodGet && !r.Partial() && r.Bypass == object.Cached {
		hit, r.hit.Client, r.hit.Now = &r.hit, r.Client, r.Now
	}
	return f.locate(r, hit)
}

func (f *Filler) locate(r *Request, hit *store.Hit) object.Piece {
	start := object.Piece{Base: r.Base(), Block: max(r.Span.First, 0) / segments.BlockSize}
	name := f.store.Name(r.Catalogue, r.Key, &r.said)
	form := f.store.Locate(&name, r.Scope, r.Key+r.Part, start, &r.Place, hit)
	r.Place.Growing = r.Place.Growing || r.Now.Before(r.Place.WholeFrom)
	s := decide.State{Want: &r.Want, Mode: r.mode}
	s.ChoosePiece(start, form)
	r.mode = s.Mode
	return s.Piece
}

// Release lets go of what a request has kept open for the rest of its reply.
func (f *Filler) Release(r *Request) {
	r.hit.Lease.Release()
	if r.ahead != nil {
		r.ahead.Close()
	}
	f.transfers.hand(r, nil)
	if r.reading != 0 {
		f.transfers.countReaders(r.reading, -1)
	}
	r.hit.Found, r.ahead, r.reading = false, nil, 0
}

// AdmissionRequest describes a piece to the controller. The object is nil if it is not known yet.
func (r *Request) AdmissionRequest(piece object.Piece, o *object.Object) admission.Request {
	a := admission.Request{Now: store.Seconds(r.Now), ID: piece.ID(), Place: r.Place, Wanted: r.Purpose >= decide.ToWarm}
	if r.IsExact(r.mode) {
		a.Place.File = 0
	}
	if piece.Block != object.Whole {
		var size int64
		if o != nil {
			size = max(o.Size, 0)
		}
		a.Place = r.Place.Block(piece.Block, size)
		end := (piece.Block + 1) * segments.BlockSize
		a.Partial = r.Span.Last < end-1 && (o == nil || r.Span.Last < size-1)
	}
	return a
}
