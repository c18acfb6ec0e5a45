package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

const acceptBackoff = 20 * time.Millisecond

// server accepts viewers' connections and turns their requests into exchanges.
type server struct {
	proxy *Proxy
	// A connection moves to http1Large, and its larger buffers, with its first large header.
	http1, http1Large *fasthttp.Server
	http2             http2Server
	closing           atomic.Bool
	serving           sync.WaitGroup // connections

	mu struct {
		sync.Mutex
		listeners []net.Listener
		conns     map[*conn]struct{}
	}
}

func (s *server) init(p *Proxy) {
	s.proxy, s.mu.conns = p, map[*conn]struct{}{}
	s.http1, s.http1Large = s.newHTTP1(usualHeader), s.newHTTP1(maxRequestHeader)
	s.http2.init(s)
}

// Serve accepts viewers from ln until Shutdown, and then returns nil. It outlasts
// a shortage of file descriptors.
func (p *Proxy) Serve(ln net.Listener) error {
	return p.server.accept(ln, func(c net.Conn) net.Conn { return c })
}

// accept serves each connection from ln, as wrapped by wrap.
func (s *server) accept(ln net.Listener, wrap func(net.Conn) net.Conn) error {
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
			s.proxy.cache.warn("cannot accept a connection; raise the limit on open files", err)
			s.proxy.cache.closeOpened()
			time.Sleep(acceptBackoff)
			continue
		}
		c := s.newConn(wrap(raw))
		if !s.track(c) {
			s.proxy.count.refusedConnections.Add(1)
			_ = raw.SetWriteDeadline(time.Now().Add(acceptBackoff))
			if c.tcp == c.Conn { // there is no telling a TLS client before a handshake
				_, _ = io.WriteString(raw, "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
			}
			_ = raw.Close()
			continue
		}
		go s.serveConn(c)
	}
	_ = ln.Close() // Shutdown may have closed it
	return nil
}

func (s *server) serveConn(c *conn) {
	defer s.serving.Done()
	defer func() {
		if r := recover(); r != nil {
			s.proxy.reportPanic(r)
		}
		_ = c.Close() // it may be closed already
	}()
	if secure, ok := c.Conn.(*tls.Conn); ok && s.http2.takes(c, secure) {
		return
	}
	_ = s.http1.ServeConn(c) // a broken connection is the viewer's affair
	if c.moving {
		c.moving = false
		_ = s.http1Large.ServeConn(c)
	}
}

func (s *server) track(c *conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.mu.conns) >= s.proxy.opts.MaxConnections || s.closing.Load() {
		return false
	}
	s.mu.conns[c] = struct{}{}
	s.serving.Add(1)
	return true
}

func (s *server) untrack(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.mu.conns, c)
}

func (s *server) connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.mu.conns)
}

// shutdown closes connections as they fall idle, and all of them when ctx ends.
// It calls stop before it waits for the last, to release those that wait on a fetch.
func (s *server) shutdown(ctx context.Context, stop func()) {
	s.mu.Lock()
	s.closing.Store(true)
	for _, ln := range s.mu.listeners {
		_ = ln.Close() // Serve may have closed it
	}
	s.mu.Unlock()
	defer s.http2.shutdown(ctx)()
	for s.closeConns(ctx.Err() != nil) > 0 && ctx.Err() == nil {
		time.Sleep(acceptBackoff)
	}
	stop()
	s.closeConns(true)
	s.serving.Wait()
}

// closeConns closes the idle connections, or all, and returns how many were busy.
func (s *server) closeConns(all bool) (busy int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.mu.conns {
		if all || !c.busy.Load() {
			_ = c.tcp.Close() // its goroutine notices, and untracks it
		} else {
			busy++
		}
	}
	return busy
}
