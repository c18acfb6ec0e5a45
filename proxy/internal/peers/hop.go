package peers

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/textproto"
	"net/url"
	"strconv"
	"strings"
	"time"

	"mproxy/internal/httpcache"
	"mproxy/proxy/internal/socket"
)

// This file has the requests between nodes. Each side proves itself with a MAC of what it says, so the secret is never sent.

// Field carries what one node tells another. It is taken out of every request and response that goes anywhere else.
const Field = "Mproxy-Peer"

const (
	// A peer has signOfLife to answer, or to say that it is asking the origin. One that is dead costs no viewer more than that.
	signOfLife = 300 * time.Millisecond
	// clockSlack is how far two nodes' clocks may differ, and so how long an overheard request could be played again.
	clockSlack = time.Minute
)

// These are the reasons why a hop brings nothing.
var (
	ErrPrivate  = errors.New("the peer's response is for one viewer")
	errDeclined = errors.New("the peer has declined")
	// ErrNotAPeer refuses a request whose proof is wrong, ErrLoop one that this node sent, and ErrBehind one from a node that has had more purges.
	ErrNotAPeer = errors.New("the request is not from a node of this fleet")
	ErrLoop     = errors.New("the request came back to the node that sent it")
	ErrBehind   = errors.New("this node has yet to apply a purge")
)

var transport = &http.Transport{
	DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		c, err := (&net.Dialer{Timeout: signOfLife}).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return socket.Quiet(c), nil
	},
	DisableCompression: true, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second, MaxResponseHeaderBytes: 128 << 10,
}

// Hop is a viewer's request, as it goes to a peer. It has been admitted, and has no token of the proxy's.
type Hop struct {
	Host, Target string
	Header       http.Header
	// Address is the viewer's, and Peer the other end of its connection. Secure is set if it came over TLS.
	Address, Peer netip.Addr
	Secure        bool
	// From names the node that asks. Mark is what its answer must repeat.
	From, Mark string
}

// Terms are what the owner says of its response.
type Terms struct {
	Private bool
	// FreshFor is how much longer it may be served, and Guessed is set if the origin did not say so.
	FreshFor time.Duration
	Guessed  bool
	// Alone is for how long only the asking node has wanted the title.
	Alone time.Duration
}

// seal returns some values, and a proof that covers them and some context.
func (d *Directory) seal(values url.Values, context ...string) string {
	text := values.Encode()
	return text + ";" + d.proof(text, context)
}

func (d *Directory) proof(text string, context []string) string {
	mac := hmac.New(sha256.New, d.secret)
	_, _ = io.WriteString(mac, text+"\n"+strings.Join(context, "\n")) // A hash cannot fail.
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

// open undoes seal. It reports false if the proof is wrong.
func (d *Directory) open(sealed string, context ...string) (url.Values, bool) {
	text, proof, _ := strings.Cut(sealed, ";")
	values, err := url.ParseQuery(text)
	return values, err == nil && hmac.Equal([]byte(proof), []byte(d.proof(text, context)))
}

func number(values url.Values, name string) int64 {
	n, _ := strconv.ParseInt(values.Get(name), 10, 64) // It is zero if it is missing.
	return n
}

// Ask sends a request to a peer. patience bounds each wait once the peer has shown that it is alive.
func (d *Directory) Ask(ctx context.Context, peer *Peer, hop *Hop, patience time.Duration) (*http.Response, Terms, error) {
	position := d.position.Load()
	mark := d.seal(url.Values{
		"from": {d.name}, "at": {strconv.FormatInt(time.Now().UnixMicro(), 10)}, "stream": {position.Stream}, "purges": {strconv.FormatUint(position.Begun, 10)},
		"address": {hop.Address.String()}, "peer": {hop.Peer.String()}, "secure": {strconv.FormatBool(hop.Secure)},
	}, "request", hop.Host, hop.Target)
	resp, err := d.send(ctx, peer, hop, mark, patience)
	if err != nil {
		if d.Declined.Add(1); ctx.Err() == nil {
			d.rest(peer.Name)
		}
		return nil, Terms{}, err
	}
	values, proven := d.open(resp.Header.Get(Field), "response", mark)
	terms := Terms{values.Has("private"), time.Duration(number(values, "fresh")), values.Has("guessed"), time.Duration(number(values, "alone"))}
	if !proven || terms.Private {
		_ = resp.Body.Close() // It has nothing for this viewer.
		d.Declined.Add(1)
		return nil, Terms{}, map[bool]error{true: ErrPrivate, false: errDeclined}[proven]
	}
	d.Hops.Add(1)
	httpcache.StripHopByHop(resp.Header)
	delete(resp.Header, Field)
	delete(resp.Header, "Content-Length")
	return resp, terms, nil
}

func (d *Directory) send(ctx context.Context, peer *Peer, hop *Hop, mark string, patience time.Duration) (*http.Response, error) {
	base, err := url.Parse(peer.URL)
	if err != nil {
		return nil, err
	}
	path, query, hasQuery := strings.Cut(hop.Target, "?")
	u := &url.URL{Scheme: base.Scheme, Host: base.Host, Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	hop.Header.Set(Field, mark)
	hop.Header["User-Agent"] = append(hop.Header["User-Agent"], "")[:1] // Otherwise net/http adds its own.
	ctx, cancel := context.WithCancel(ctx)
	timer := &watchdog{cancel: cancel, hasLeft: func() bool { return d.hasLeft(peer.Name) }}
	timer.start(signOfLife)
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(int, textproto.MIMEHeader) error {
		timer.start(patience)
		return nil
	}})
	resp, err := transport.RoundTrip((&http.Request{Method: http.MethodGet, URL: u, Host: hop.Host, Header: hop.Header}).WithContext(ctx))
	if timer.stop(); err != nil {
		cancel()
		return nil, err
	}
	resp.Body = &hopBody{resp.Body, d, timer, patience, cancel}
	return resp, nil
}

// hopBody counts a peer's bytes, and gives up on a peer that stops sending.
type hopBody struct {
	io.ReadCloser
	directory *Directory
	timer     *watchdog
	patience  time.Duration
	cancel    func()
}

func (b *hopBody) Read(p []byte) (int, error) {
	b.timer.start(b.patience)
	defer b.timer.stop()
	n, err := b.ReadCloser.Read(p)
	b.directory.BytesIn.Add(int64(n))
	return n, err
}

func (b *hopBody) Close() error {
	defer b.cancel()
	return b.ReadCloser.Close()
}

// Receive checks the field with which a request claims to come from a peer, and returns what it says of the viewer.
func (d *Directory) Receive(mark, host, target string) (*Hop, error) {
	values, proven := d.open(mark, "request", host, target)
	switch position := d.position.Load(); {
	case !proven, time.Since(time.UnixMicro(number(values, "at"))).Abs() > clockSlack:
		return nil, ErrNotAPeer
	case values.Get("from") == d.name:
		return nil, ErrLoop
	case values.Get("stream") != position.Stream, uint64(number(values, "purges")) > position.Applied:
		return nil, ErrBehind
	}
	hop := &Hop{From: values.Get("from"), Mark: mark, Secure: values.Get("secure") == "true"}
	hop.Address, _ = netip.ParseAddr(values.Get("address")) // Each is zero for a request of the proxy's own.
	hop.Peer, _ = netip.ParseAddr(values.Get("peer"))
	return hop, nil
}

// Answer returns the value of the field that goes with the response to a hop.
func (d *Directory) Answer(hop *Hop, terms Terms) string {
	values := url.Values{"fresh": {strconv.FormatInt(int64(terms.FreshFor), 10)}, "alone": {strconv.FormatInt(int64(terms.Alone), 10)}}
	for name, holds := range map[string]bool{"private": terms.Private, "guessed": terms.Guessed} {
		if holds {
			values.Set(name, "1")
		}
	}
	return d.seal(values, "response", hop.Mark)
}
