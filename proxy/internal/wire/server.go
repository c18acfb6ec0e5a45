package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/time/rate"
)

const acceptBackoff = 20 * time.Millisecond

// Server serves any number of listeners.
type Server struct {
	opts Options
	// A connection moves to http1Large, and its larger buffers, with its first large header.
	http1, http1Large *fasthttp.Server
	http2             http2Server
	closing           atomic.Bool
	refused           atomic.Int64
	successor         atomic.Pointer[successor]
	proxyWarnings     rate.Sometimes
	tunnelIdleLimit   time.Duration
	// ended ends when Shutdown cuts what is left.
	ended context.Context
	end   context.CancelFunc
	// serving counts the connections and HTTP/2 streams that Shutdown must wait for.
	// Only startServing adds to it.
	serving sync.WaitGroup
	// ending is held for writing to call end, and for reading to add to serving.
	ending sync.RWMutex

	mu struct {
		sync.Mutex
		listeners []net.Listener
		conns     map[*conn]struct{}
		// idlers are the next to be closed for room. They are not searched for again before the uptime nextSearch.
		idlers     []idler
		nextSearch int64
	}
}

// NewServer returns a server that has no listener yet.
func NewServer(opts Options) *Server {
	s := &Server{opts: opts, proxyWarnings: rate.Sometimes{Interval: time.Minute}, tunnelIdleLimit: tunnelIdleLimit}
	s.ended, s.end = context.WithCancel(context.Background())
	s.mu.conns = map[*conn]struct{}{}
	s.http1, s.http1Large = s.newHTTP1(usualHeaderSize), s.newHTTP1(maxRequestHeader)
	s.http2.init(s)
	return s
}

// Serve accepts viewers from ln until Shutdown, and then returns nil. It outlasts
// a shortage of file descriptors.
func (s *Server) Serve(ln net.Listener) error {
	return s.accept(ln, nil, s.isBalancer)
}

func (s *Server) isBalancer(peer netip.Addr) bool {
	return slices.ContainsFunc(s.opts.Balancers, func(p netip.Prefix) bool { return p.Contains(peer) })
}

// accept serves each connection from ln, over TLS if config is set.
// proxied reports whether a peer starts its connections with the PROXY protocol.
func (s *Server) accept(ln net.Listener, config *tls.Config, proxied func(netip.Addr) bool) error {
	s.mu.Lock()
	s.mu.listeners = append(s.mu.listeners, ln)
	s.mu.Unlock()
	for !s.closing.Load() {
		raw, err := ln.Accept()
		switch {
		case s.closing.Load() && errors.Is(err, net.ErrClosed):
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		case err != nil:
			s.opts.AcceptFailed(err)
			time.Sleep(acceptBackoff)
			continue
		}
		c := s.newConn(raw, config)
		c.secure = config != nil
		admitted := s.track(c)
		for !admitted && !s.closing.Load() && s.CloseIdlest() {
			admitted = s.track(c)
		}
		if !admitted {
			s.refused.Add(1)
			_ = raw.SetWriteDeadline(time.Now().Add(acceptBackoff))
			if c.tcp == c.Conn { // A TLS client could not read this without a handshake.
				_, _ = io.WriteString(raw, "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
			}
			_ = raw.Close()
			continue
		}
		go s.serveConn(c, proxied(c.peer))
	}
	_ = ln.Close() // Shutdown may have closed it
	return nil
}

func (s *Server) serveConn(c *conn, proxied bool) {
	defer s.serving.Done()
	defer func() {
		if r := recover(); r != nil {
			s.opts.Panicked(r)
		}
		_ = c.Close() // it may be closed already
	}()
	if proxied {
		if err := c.readProxyHeader(); errors.Is(err, errSilent) {
			return
		} else if err != nil {
			s.proxyWarnings.Do(func() {
				s.opts.Logger.Warn("a peer that is listed for the PROXY protocol did not send it", "peer", c.peer, "error", err)
			})
			return
		}
	}
	if secure, ok := c.Conn.(*tls.Conn); ok && s.http2.serveIfNegotiated(c, secure) {
		return
	}
	err := s.http1.ServeConn(readOnly{c})
	if c.changingServer {
		c.changingServer = false
		err = s.http1Large.ServeConn(readOnly{c})
	}
	if err == nil && c.hijacked != nil { // A viewer's broken connection is not worth reporting.
		s.serveUpgrade(c)
	}
}

// track registers a new connection. It returns false at the limit, or once the server has ended.
func (s *Server) track(c *conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.mu.conns) >= s.opts.MaxConnections || !s.startServing() {
		return false
	}
	s.mu.conns[c] = struct{}{}
	return true
}

// startServing counts one more connection or stream, for which the caller must call serving.Done.
// It returns false once the server has ended, so nothing can start while Shutdown waits, or afterwards.
func (s *Server) startServing() bool {
	s.ending.RLock()
	defer s.ending.RUnlock()
	if s.ended.Err() != nil {
		return false
	}
	s.serving.Add(1)
	return true
}

func (s *Server) untrack(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.mu.conns, c)
}

// Connections returns how many are open, and how many were ever refused at the limit.
func (s *Server) Connections() (open int, refused int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.mu.conns), s.refused.Load()
}

// Shutdown closes connections as they fall idle, and all of them when ctx ends.
// It then calls stop, which must release the handlers that wait on a fetch, and waits for every handler to return.
func (s *Server) Shutdown(ctx context.Context, stop func()) {
	s.stopAccepting()
	defer s.http2.shutdown(ctx)()
	for s.closeConns(ctx.Err() != nil) > 0 && ctx.Err() == nil {
		time.Sleep(acceptBackoff)
	}
	s.ending.Lock()
	s.end()
	s.ending.Unlock()
	stop()
	s.closeConns(true)
	s.serving.Wait()
}

func (s *Server) stopAccepting() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closing.Store(true)
	for _, ln := range s.mu.listeners {
		_ = ln.Close() // Serve may have closed it
	}
}

// closeConns closes the idle connections, or all, and returns how many it left open.
func (s *Server) closeConns(all bool) (leftOpen int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, handedOver := time.Now(), s.successor.Load() != nil
	for c := range s.mu.conns {
		idle := !c.busy.Load()
		if !idle || c.idleSince.IsZero() {
			c.idleSince = now
		}
		if all || idle && (!handedOver || now.Sub(c.idleSince) > idleGrace) {
			_ = c.tcp.Close() // its goroutine notices, and untracks it
		} else {
			leftOpen++
		}
	}
	return leftOpen
}
