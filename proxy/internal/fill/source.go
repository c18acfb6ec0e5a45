package fill

import (
	"context"
	"errors"
	"io"

	"mproxy/admission"
	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/memstore"
	"mproxy/proxy/internal/object"
	"mproxy/proxy/internal/store"
	"mproxy/proxy/internal/wire"
	"mproxy/segments"
)

// Tier is where a source's bytes come from. The cache's own are admission's levels.
type Tier uint8

// Origin is the request's own fetch, and Shared another's.
const (
	Origin = Tier(admission.Origin)
	Shared = Origin + 1
)

// Source is a piece that is ready to be sent. Its body is in one of four places.
type Source struct {
	store.Entry                    // It is whole, if Body is set.
	loan        *memstore.Loan     // It is whole, but may be taken away.
	shared      store.Subscription // It is arriving in a flight's buffer.
	stream      io.ReadCloser      // It is arriving for this viewer alone.
	// A stream's next byte is at the offset start. If it is of blocks, it ends at limit.
	start, limit int64
	// risk is what the request adds to the risk of a loan.
	risk memstore.Risk

	Piece object.Piece
	// Verbatim is set if the origin has answered the viewer's own request, and
	// Private if the response could not be shared.
	Verbatim, Private bool
	// Personal are header lines for this viewer alone.
	Personal string

	// Uncached is why the response is not stored, if its header shows that.
	Uncached object.Reason

	Tier Tier
	// Forward is why the origin was asked, and OriginStatus what it said.
	Forward      string
	OriginStatus int
}

// Close lets go of the body.
func (s *Source) Close() {
	if s.Body != nil {
		s.Body.Release()
	}
	if s.loan != nil {
		s.loan.Close()
	}
	if s.shared.Reader != nil {
		s.shared.Reader.Close()
	}
	if s.stream != nil {
		_ = s.stream.Close() // Nothing more is wanted of it.
	}
	s.Body, s.loan, s.shared, s.stream = nil, nil, store.Subscription{}, nil
}

// Unshared reports whether the body goes straight from the origin to this viewer.
func (s *Source) Unshared() bool { return s.stream != nil }

// end returns the offset just past what a source of blocks holds.
func (s *Source) end() int64 {
	if s.stream != nil {
		return s.limit
	}
	return min(s.Offset()+segments.BlockSize, s.Size)
}

// Holds reports whether the byte at an offset is in this source, rather than in another block.
func (s *Source) Holds(offset int64) bool {
	return s.Block == object.Whole || s.Offset() <= offset && offset < s.end()
}

// Await waits for the end of an empty body, which like any other comes only once it is stored.
func (s *Source) Await() {
	if s.Size == 0 && s.shared.Reader != nil {
		_, _ = s.shared.Reader.Next(0, nil) // No byte is there, so this returns at the end.
	}
}

// Send writes as much of a span as the source holds.
func (s *Source) Send(w wire.Writer, span httpcache.Range) (sent int64, err error) {
	from, wanted := span.First-s.Offset(), span.Last-span.First
	if s.Block != object.Whole {
		wanted = min(wanted, s.end()-span.First-1)
	}
	bounded := span.Last < httpcache.Open || s.Block != object.Whole
	if bounded {
		wanted++
	}
	if s.Body != nil && !s.Body.MayHold() {
		s.takeLoan(from)
	}
	switch {
	case s.loan != nil:
		return s.sendLoan(w, from, wanted)
	case s.Body != nil:
		return w.Send(s.Body, from, min(wanted, s.Body.Size-from))
	case s.shared.Reader != nil:
		sent, err = s.sendShared(w, from, wanted)
	default:
		sent, err = s.sendStream(w, span.First, wanted)
	}
	switch {
	case !errors.Is(err, io.EOF):
		return sent, err
	case sent < wanted && bounded:
		return sent, io.ErrUnexpectedEOF
	}
	return sent, nil
}

// takeLoan exchanges the source's body for a loan of it.
func (s *Source) takeLoan(from int64) {
	switch {
	case !s.HasContent(), !s.HasValidator() && s.Block != object.Whole:
		s.risk = memstore.Breaks
	case s.Live && s.Kind == segments.Playlist:
		s.risk = max(s.risk, memstore.MayBreak)
	}
	s.loan, s.Body = s.Body.Lend(from, s.risk), nil
}

func (s *Source) sendLoan(w wire.Writer, from, wanted int64) (sent int64, err error) {
	for sent < wanted {
		data, err := s.loan.Next(from + sent)
		if err != nil || len(data) == 0 {
			return sent, err
		}
		data = data[:min(int64(len(data)), wanted-sent)]
		if _, err := w.Write(data); err != nil {
			return sent, err
		}
		sent += int64(len(data))
	}
	return sent, nil
}

func (s *Source) sendShared(w wire.Writer, from, wanted int64) (sent int64, err error) {
	defer context.AfterFunc(w.Context(), s.shared.Reader.Interrupt)()
	for sent < wanted {
		data, err := s.shared.Reader.Next(from+sent, w.Flush)
		if err != nil {
			return sent, err
		}
		data = data[:min(int64(len(data)), wanted-sent)]
		if _, err := w.Write(data); err != nil {
			return sent, err
		}
		sent += int64(len(data))
	}
	return sent, nil
}

func (s *Source) sendStream(w wire.Writer, first, wanted int64) (int64, error) {
	if t, ok := s.stream.(*transfer); ok { // Any other stream was opened under the viewer's own context.
		defer context.AfterFunc(w.Context(), t.cancel)()
	}
	w.Flush()
	if _, err := io.CopyN(io.Discard, s.stream, first-s.start); err != nil {
		return 0, io.ErrUnexpectedEOF
	}
	scratch := memstore.NewScratch()
	defer scratch.Release()
	sent, err := io.CopyBuffer(w, io.LimitReader(s.stream, wanted), scratch.Data)
	s.start = first + sent
	if err == nil {
		err = io.EOF
	}
	return sent, err
}
