// Package demo runs the real proxy between a generated origin and simulated viewers.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"mproxy/admission"
	"mproxy/internal/policies"
	"mproxy/internal/service/admin"
	"mproxy/internal/units"
	"mproxy/proxy"
)

const (
	diskSize, memorySize = 96 << 20, 32 << 20
	// speed is how much faster than real time the viewers play.
	speed       = 10
	meanArrival = 300 * time.Millisecond
)

// Options configure the demo.
type Options struct{ Listen, AdminListen, Policy string }

// Run runs the demo until ctx ends, reporting to out.
func Run(ctx context.Context, out io.Writer, opts Options) (err error) {
	dir, err := os.MkdirTemp("", "mproxy-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	origin, stopOrigin, err := serveHTTP("127.0.0.1:0", newOrigin())
	if err != nil {
		return err
	}
	defer stopOrigin()
	cache := admission.Config{DiskSize: diskSize, MemorySize: memorySize}
	if err := policies.Apply(&cache, opts.Policy, policies.Defaults()); err != nil {
		return err
	}
	p, err := proxy.New(proxy.Options{Origins: []proxy.Origin{{URL: origin}}, Cache: cache, CacheDir: dir})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.Shutdown(ctx)) }()
	ln, err := net.Listen("tcp", opts.Listen)
	if err != nil {
		return err
	}
	go func() { _ = p.Serve(ln) }() // it ends with Shutdown
	base := urlOf(ln)
	operator := admin.New(p, admin.Options{Name: "demo", Policy: opts.Policy, Film: []string{base + titlePath(0) + "master.m3u8", base + wholeFilm}})
	defer operator.Close()
	dashboard, stopDashboard, err := serveHTTP(opts.AdminListen, operator)
	if err != nil {
		return err
	}
	defer stopDashboard()
	operator.SetReady(true)
	fmt.Fprintf(out, "mproxy is caching %d generated films with %s, in %s of disk and %s of memory.\n\n",
		titles, opts.Policy, units.Size(diskSize), units.Size(memorySize))
	fmt.Fprintf(out, "  Play:       %s%smaster.m3u8  (in VLC or ffplay; the dashboard plays it too)\n  Dashboard:  %s/\n\n", base, titlePath(0), dashboard)

	var viewers sync.WaitGroup
	defer viewers.Wait()
	viewers.Go(func() { runAudience(ctx, base) })
	report(ctx, out, p)
	return nil
}

func serveHTTP(address string, handler http.Handler) (url string, stop func(), err error) {
	ln, err := net.Listen("tcp", address)
	if err != nil {
		return "", nil, err
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(ln) }() // it ends with Close
	return urlOf(ln), func() { _ = server.Close() }, nil
}

// urlOf returns the URL at which this machine reaches a listener.
func urlOf(ln net.Listener) string {
	if address, ok := ln.Addr().(*net.TCPAddr); ok && address.IP.IsUnspecified() {
		return fmt.Sprintf("http://127.0.0.1:%d", address.Port)
	}
	return "http://" + ln.Addr().String()
}

// report prints the totals each second, and when ctx ends.
func report(ctx context.Context, out io.Writer, p *proxy.Proxy) {
	start, ticker := time.Now(), time.NewTicker(time.Second)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
		s := p.Stats()
		fmt.Fprintf(out, "%4.0fs  byte hit ratio %.3f   served %8s   from disk %8s   memory %8s   origin %8s\n",
			time.Since(start).Seconds(), s.ByteHitRatio(), units.Size(s.ServedBytes()),
			units.Size(s.Bytes[proxy.TierDisk]), units.Size(s.Bytes[proxy.TierMemory]), units.Size(s.OriginBytes))
	}
}

// runAudience starts viewers at random, of titles with Zipf's popularity.
func runAudience(ctx context.Context, base string) {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	defer client.CloseIdleConnections()
	var viewers sync.WaitGroup
	defer viewers.Wait()
	random := rand.New(rand.NewPCG(1, 1))
	popularity := rand.NewZipf(random, 1.2, 1, titles-1)
	for n := 0; ctx.Err() == nil; n++ {
		title, r := int(popularity.Uint64()), renditions[random.IntN(5)/4]
		length := min(5+int(random.ExpFloat64()*segmentsPerFile), segmentsPerFile)
		viewers.Go(func() { watch(ctx, client, fmt.Sprint("viewer-", n), base+titlePath(title), r, length) })
		sleep(ctx, time.Duration(random.ExpFloat64()*float64(meanArrival)))
	}
}

func watch(ctx context.Context, client *http.Client, name, title string, r rendition, length int) {
	get := func(url string) bool {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
		if err != nil {
			return false
		}
		req.Header.Set("Cmcd-Session", `sid="`+name+`"`)
		resp, err := client.Do(req)
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		_, err = io.Copy(io.Discard, resp.Body)
		return err == nil
	}
	playing := get(title+"master.m3u8") && get(title+r.folder()+"index.m3u8")
	for n := 0; playing && n < length; n++ {
		playing = get(title + r.folder() + segmentName(n))
		sleep(ctx, segmentSeconds*time.Second/speed)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
