package doctor

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"time"

	"mproxy/segments"
)

const (
	// A playback is this many segments, and at most sampleBytes of a whole file.
	sampleSegments, sampleBytes = 3, 1 << 20
	patience                    = 30 * time.Second
)

// fetch is one request of a playback, and its response.
type fetch struct {
	// asked is the URL that the player wanted, and URL where redirects led.
	asked, URL *url.URL
	status     int
	header     http.Header
	body       []byte
	// sum is the body's hash, and span what was asked for, as an offset and a length.
	sum  [sha256.Size]byte
	span [2]int64
}

// playback is what one viewer fetched: the manifests down to one rendition, and a few of its segments.
type playback struct {
	manifests, media []fetch
	// listed are all of that rendition's segments, and first the sequence number of the first that was played.
	listed []segments.Segment
	first  int64
	live   bool
	// refresh is how often a live manifest may change.
	refresh time.Duration
}

// viewer has its own cookies. It sends header only to the host that it starts from.
type viewer struct {
	client *http.Client
	host   string
	header http.Header
}

func newViewer(start *url.URL, header http.Header, trust *tls.Config) *viewer {
	jar, _ := cookiejar.New(nil) // it cannot fail
	return &viewer{host: start.Host, header: header, client: &http.Client{
		Jar: jar, Timeout: patience, Transport: &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true},
		CheckRedirect: func(req *http.Request, via []*http.Request) error {
			if len(via) > 5 {
				return errors.New("it redirects more than five times")
			}
			for name := range header {
				if req.URL.Host != start.Host {
					req.Header.Del(name)
				}
			}
			return nil
		},
	}}
}

// get fetches a URL, or length bytes of it if that is above zero.
func (v *viewer) get(ctx context.Context, address string, offset, length int64) (f fetch, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return f, errors.New("a manifest names something that is not a URL")
	}
	if req.URL.Host == v.host && v.header != nil {
		req.Header = v.header.Clone()
	}
	if length > 0 {
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", offset, offset+length-1))
	}
	name := fmt.Sprintf("%q", req.URL.Host+req.URL.Path) // without the query, which may hold a token
	resp, err := v.client.Do(req)
	if unreached, ok := errors.AsType[*url.Error](err); ok {
		return f, fmt.Errorf("cannot fetch %s: %w", name, unreached.Err)
	} else if err != nil {
		return f, err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return f, fmt.Errorf("%s answered %d %s", name, resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	f = fetch{asked: req.URL, URL: resp.Request.URL, status: resp.StatusCode, header: resp.Header}
	limit := int64(segments.MaxManifestSize + 1)
	if length > 0 && resp.StatusCode == http.StatusOK && !strings.Contains(resp.Header.Get("Cache-Status"), "mproxy") {
		limit = length
	}
	f.body, err = io.ReadAll(io.LimitReader(resp.Body, limit))
	if err != nil {
		return f, fmt.Errorf("%s did not arrive whole, or never ends: %w", name, err)
	}
	f.sum, f.span = sha256.Sum256(f.body), [2]int64{offset, length}
	return f, nil
}

// play starts from a URL. It plays the segments that like did, if that is set.
func (v *viewer) play(ctx context.Context, address string, like *playback) (*playback, error) {
	p := &playback{}
	if isWholeFile(address) {
		f, err := v.get(ctx, address, 0, sampleBytes)
		return &playback{media: []fetch{f}}, err
	}
	for p.listed == nil {
		f, err := v.get(ctx, address, 0, 0)
		if err != nil {
			return nil, err
		}
		m, err := segments.Parse(f.URL.String(), f.body, time.Now())
		switch p.manifests = append(p.manifests, f); {
		case err != nil && len(p.manifests) == 1 && segments.KindOfType(f.header.Get("Content-Type")).IsMedia():
			return &playback{media: p.manifests}, nil
		case err != nil:
			return nil, fmt.Errorf("%q is not a playlist or an MPD that can be read: %w", f.URL.Path, err)
		case len(m.Variants) > 0 && len(p.manifests) == 1:
			address = m.Variants[max(slices.IndexFunc(m.Variants, func(v segments.Variant) bool { return v.Track == segments.Video }), 0)].URL
		case len(m.Renditions) > 0 && m.Renditions[0].Bootstrap != "":
			if err := v.readBootstrap(ctx, p, &m.Renditions[0]); err != nil {
				return nil, err
			}
		case len(m.Renditions) == 0 || len(m.Renditions[0].Segments) == 0:
			return nil, fmt.Errorf("%q lists no segments", f.URL.Path)
		default:
			p.listed, p.live, p.refresh = m.Renditions[0].Segments, m.Live, m.Refresh
		}
	}
	return p, v.playSegments(ctx, p, like)
}

// readBootstrap lists the segments of an HDS rendition whose manifest leaves that to another file.
func (v *viewer) readBootstrap(ctx context.Context, p *playback, r *segments.Rendition) error {
	f, err := v.get(ctx, r.Bootstrap, 0, 0)
	if err != nil {
		return err
	}
	if p.live, err = r.ReadBootstrap(f.body); err != nil {
		return fmt.Errorf("%q cannot be read: %w", f.URL.Path, err)
	} else if len(r.Segments) == 0 {
		return fmt.Errorf("%q lists no segments", f.URL.Path)
	}
	p.manifests, p.listed = append(p.manifests, f), r.Segments
	return nil
}

func (v *viewer) playSegments(ctx context.Context, p, like *playback) error {
	start := 0
	if like != nil {
		start = max(slices.IndexFunc(p.listed, func(s segments.Segment) bool { return s.Sequence == like.first }), 0)
	} else if p.live {
		start = max(len(p.listed)-sampleSegments, 0)
	}
	p.first = p.listed[start].Sequence
	for _, s := range p.listed[start:min(start+sampleSegments, len(p.listed))] {
		if len(p.listed) == 1 && !p.live { // it may be the whole film
			s.Length = cmp.Or(s.Length, sampleBytes)
		}
		f, err := v.get(ctx, s.URL, s.Offset, s.Length)
		if err != nil {
			return err
		}
		f.body = nil
		p.media = append(p.media, f)
	}
	return nil
}

func isWholeFile(address string) bool {
	_, target := segments.SplitURL(address)
	return segments.NewIndex(segments.IndexOptions{}).Locate(0, target).Kind.IsMedia()
}
