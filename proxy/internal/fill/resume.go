package fill

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/cespare/xxhash/v2"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/decide"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/upstream"
	"mproxy/segments"
)

// This file carries a reply on after its source has been lost.

// ErrLostBody marks the failure to read a stored body.
var ErrLostBody = errors.New("a stored body cannot be read")

// Resume replaces a source that has left its viewer behind, or whose body is lost, with one that has the same version from
// an offset on: the stored copy, or else a fetch of the viewer's own. begun says whether any of the reply's body has been
// sent. It returns the error that it was given if that has another cause, or if the version could not be recognised.
func (f *Filler) Resume(r *Request, src *Source, offset int64, begun bool, cause error) error {
	sent := memstore.Digest{Known: !begun, Sum: xxhash.Sum64(nil)}
	switch {
	case errors.Is(cause, memstore.ErrLeftBehind):
		var given, whole memstore.Digest
		if src.loan != nil {
			given, whole = src.loan.Digests()
		} else {
			given = src.shared.Reader.Digest()
		}
		if whole.Known && src.Kind == segments.Playlist && src.Status == http.StatusOK {
			return f.resumeManifest(r, src, whole)
		}
		if begun && src.Block == object.Whole {
			sent = given
		}
		if f.resumeFromStore(src) {
			return nil
		}
	case !errors.Is(cause, ErrLostBody):
		return cause
	}
	if !src.HasContent() || !src.HasValidator() && (!sent.Known || src.Block != object.Whole) {
		return cause
	}
	return f.resumeFromOrigin(r, src, offset, sent)
}

// riskOfMoving returns the risk that the origin would not answer the request a second time.
func (r *Request) riskOfMoving() memstore.Risk {
	if r.Link.Expires.IsZero() {
		return memstore.Resumable
	}
	return memstore.MayBreak
}

// resumeManifest finds a manifest again. What was being sent may have been edited, so that validators say nothing
// of it, and every byte must be the same.
func (f *Filler) resumeManifest(r *Request, src *Source, whole memstore.Digest) error {
	if f.resumeFromStore(src) && memstore.DigestOf(src.Body.Data) == whole {
		return nil
	}
	src.Close()
	ctx := f.context(r)
	resp, err := f.get(ctx, r, upstream.Request{Header: f.plainHeader(r)})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	room := reservation{store: f.store}
	defer room.release()
	body, _, err := readWhole(ctx, resp.Response, &room)
	if err != nil {
		return err
	}
	if body = f.keepOnProxy(r, resp.Header, rebase(r, resp.redirectedTo, resp.Header, body)); memstore.DigestOf(body) != whole {
		return decide.ErrChanged
	}
	src.Body, src.Tier = f.store.Memory().Adopt(bytes.Clone(body)), Origin // Spare capacity would go uncounted.
	return nil
}

func (f *Filler) resumeFromStore(src *Source) bool {
	lease := f.store.Find(src.Piece)
	if lease.Object == nil || lease.Key != src.Key || lease.Status != src.Status || lease.Generation != src.Generation && !lease.SameVersion(src.Object) {
		lease.Release()
		return false
	}
	src.Close()
	src.Body = lease.Body
	return true
}

// resumeFromOrigin asks for the rest of the source's piece. Without a validator it asks for all of it, and checks that it starts as it did.
func (f *Filler) resumeFromOrigin(r *Request, src *Source, offset int64, sent memstore.Digest) error {
	o, h := src.Object, f.plainHeader(r)
	start, size := o.Extent()
	base, rest := int64(0), httpcache.Range{First: offset, Last: httpcache.Open}
	if o.Block != object.Whole {
		rest.Last = src.end() - 1
	}
	switch {
	case o.Status == http.StatusPartialContent: // Offsets count from the start of the viewer's own range.
		base, h["Range"] = start, r.Header.Values("Range")
	case o.HasValidator() && r.MayAlterRange() && !o.Encoded():
		h.Set("Range", rest.String())
	}
	resp, err := f.call(f.context(r), r, upstream.Request{Header: h})
	if err != nil {
		return err
	}
	got, _, _ := httpcache.ParseContentRange(resp.Header.Get("Content-Range")) // It is the whole if there is none.
	src.Close()
	*src = Source{Entry: store.Entry{Object: o}, Piece: src.Piece, stream: resp.Body, start: got.First - base, Tier: Origin}
	if o.Block != object.Whole {
		src.limit = rest.Last + 1
	}
	other, otherSize := object.Validators(resp.Header), object.WholeSize(resp.Header, resp.ContentLength)
	switch {
	case resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusPartialContent, src.start > offset, size >= 0 && otherSize >= 0 && otherSize != size,
		resp.Header.Get("Content-Encoding") != object.ParseFields(o.Fields).Get("Content-Encoding"):
		return decide.ErrChanged
	case o.HasValidator() && o.SameValidator(other):
		return nil
	case o.HasValidator(), src.start != 0, size >= 0 && otherSize < 0, other.LastModified != o.LastModified:
		return decide.ErrChanged
	}
	sum := xxhash.New()
	if src.start, err = io.CopyN(sum, resp.Body, sent.Length); err != nil || sum.Sum64() != sent.Sum {
		return decide.ErrChanged
	}
	return nil
}
