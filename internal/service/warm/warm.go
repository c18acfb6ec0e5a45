// Package warm lists what a title is made of, by reading its manifests through a proxy.
package warm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/internal/syntax"
	"mproxy/segments"
)

// Selection chooses a part of a title.
type Selection struct {
	// Renditions, if set, keeps the video whose playlist's URL or representation's id holds
	// one of these, or whose bandwidth is one. Audio and text are always kept.
	Renditions []string
	// Opening, if set, keeps only so much of the start.
	Opening time.Duration
}

// Item is a URL, or a range of one if Length is above zero.
type Item struct {
	URL            string
	Offset, Length int64
}

// direct goes through no proxy, and contacts only the host that it is given.
var direct = &http.Client{
	Transport: &http.Transport{ResponseHeaderTimeout: time.Minute},
	CheckRedirect: func(req *http.Request, via []*http.Request) error {
		if req.URL.Host != via[0].URL.Host || len(via) > 5 {
			return errors.New("it redirects away from the proxy, or in a loop")
		}
		return nil
	},
}

// patience is how long one request waits for an origin that is full.
const patience = 10 * time.Minute

// send makes a request of the proxy. After a 429 or a 503 it waits, for as long as it is asked to, and tries again.
func send(ctx context.Context, method string, item Item) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, item.URL, nil)
	if err != nil {
		return nil, err
	}
	if item.Length > 0 {
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", item.Offset, item.Offset+item.Length-1))
	}
	resp, err := direct.Do(req)
	for pause, end := 100*time.Millisecond, time.Now().Add(patience); err == nil && isBusy(resp) && time.Now().Before(end); pause = min(2*pause, 5*time.Second) {
		_ = resp.Body.Close() // Only its header matters.
		select {
		case <-time.After(max(pause, min(httpcache.RetryAfter(resp.Header, time.Now()), time.Until(end)))):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		resp, err = direct.Do(req)
	}
	if unreached := (*url.Error)(nil); errors.As(err, &unreached) {
		return nil, unreached.Err // without the URL, which may hold a token
	} else if err == nil && resp.StatusCode/100 != 2 {
		return nil, errors.Join(fmt.Errorf("the proxy answered %s", resp.Status), resp.Body.Close())
	}
	return resp, err
}

func isBusy(resp *http.Response) bool {
	return resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode == http.StatusServiceUnavailable
}

// read returns a manifest's body, and the URL that redirects led to.
func read(ctx context.Context, address string) (body []byte, base string, err error) {
	resp, err := send(ctx, http.MethodGet, Item{URL: address})
	if err != nil {
		return nil, "", err
	}
	defer resp.Body.Close()
	body, err = io.ReadAll(io.LimitReader(resp.Body, segments.MaxManifestSize+1))
	return body, resp.Request.URL.String(), err
}

func readManifest(ctx context.Context, address string) (*segments.Manifest, error) {
	body, base, err := read(ctx, address)
	if err != nil {
		return nil, err
	}
	return segments.Parse(base, body, time.Now())
}

// readBootstraps lists the segments of the HDS renditions whose manifests leave that to a file on the proxy.
func readBootstraps(ctx context.Context, renditions []segments.Rendition, onProxy func(string) bool) error {
	for i, r := range renditions {
		if r.Bootstrap == "" || !onProxy(r.Bootstrap) {
			continue
		}
		body, _, err := read(ctx, r.Bootstrap)
		if err == nil {
			_, err = renditions[i].ReadBootstrap(body)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", syntax.Path(r.Bootstrap), err)
		}
	}
	return nil
}

// List returns the media of the title whose manifest is at a URL of the proxy.
func List(ctx context.Context, address string, s Selection) ([]Item, error) {
	m, err := readManifest(ctx, address)
	if err != nil {
		return nil, err
	}
	host, _ := segments.SplitURL(address)
	onProxy := func(address string) bool {
		other, _ := segments.SplitURL(address)
		return other == host
	}
	var names []string
	anyVideo := len(s.Renditions) == 0
	chosen := func(name string, bandwidth int, track segments.Track) bool {
		if track != segments.Video {
			return true
		}
		names = append(names, fmt.Sprintf("%s (%d bit/s)", name, bandwidth))
		ok := len(s.Renditions) == 0 || slices.ContainsFunc(s.Renditions, func(want string) bool {
			return strings.Contains(name, want) || want == fmt.Sprint(bandwidth)
		})
		anyVideo = anyVideo || ok
		return ok
	}
	var renditions []segments.Rendition
	for _, r := range m.Renditions {
		if _, id, _ := strings.Cut(r.Name, "/"); r.Name == "" || chosen(id, r.Bandwidth, r.Track) {
			renditions, anyVideo = append(renditions, r), anyVideo || r.Name == ""
		}
	}
	folder := address[:strings.LastIndexByte(syntax.Path(address), '/')+1]
	for _, v := range m.Variants {
		if onProxy(v.URL) && chosen(strings.TrimPrefix(syntax.Path(v.URL), folder), v.Bandwidth, v.Track) {
			media, err := readManifest(ctx, v.URL)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", strings.TrimPrefix(syntax.Path(v.URL), folder), err)
			}
			renditions = append(renditions, media.Renditions...)
		}
	}
	if !anyVideo {
		return nil, fmt.Errorf("no rendition matches; there are %s", strings.Join(names, ", "))
	}
	if err := readBootstraps(ctx, renditions, onProxy); err != nil {
		return nil, err
	}
	items := slices.DeleteFunc(s.itemsOf(renditions), func(item Item) bool { return !onProxy(item.URL) })
	if len(items) == 0 {
		return nil, errors.New("the manifest lists no segments on this proxy; if its URLs are the origin's, serve needs --rewrite-urls")
	}
	return items, nil
}

func (s Selection) itemsOf(renditions []segments.Rendition) []Item {
	var items []Item
	seen := map[Item]bool{}
	// A period starts where the longest rendition of the one before ends.
	var start, end time.Duration
	period := ""
	for _, r := range renditions {
		if name, _, _ := strings.Cut(r.Name, "/"); name != period {
			period, start = name, end
		}
		at := start
		for _, seg := range slices.Concat(r.Init, r.Segments) {
			item := Item{seg.URL, seg.Offset, seg.Length}
			if s.Opening > 0 && len(r.Segments) == 1 && seg.Length == 0 && at+seg.Duration > s.Opening { // one file: go by its bit rate
				item.Length = int64((s.Opening - at).Seconds() * float64(r.Bandwidth) / 8)
			}
			if (s.Opening == 0 || at < s.Opening) && !seen[item] {
				seen[item], items = true, append(items, item)
			}
			at += seg.Duration
		}
		end = max(end, at)
	}
	return items
}

// AsViewer loads an item by asking for it as a player would, which needs no admin
// listener. The policy may decline it, or the budget, so it tries a few times.
func AsViewer(ctx context.Context, item Item) (size int64, err error) {
	const tries = 4
	for try := range tries {
		time.Sleep(time.Duration(try) * time.Second)
		for _, method := range [...]string{http.MethodGet, http.MethodHead} {
			resp, err := send(ctx, method, item)
			if err != nil {
				return 0, err
			}
			n, err := io.Copy(io.Discard, resp.Body)
			err = errors.Join(err, resp.Body.Close())
			if err != nil {
				return 0, err
			}
			size = max(size, n)
			if strings.Contains(resp.Header.Get("Cache-Status"), "mproxy; hit") {
				return size, nil
			}
		}
	}
	return 0, errors.New("the proxy did not keep it; give --admin, so that it need not convince the policy")
}
