// Package fleet joins a proxy to the other nodes of its fleet, through NATS.
//
// JetStream holds the ordered stream of purges and the roster of names. Heartbeats, claims and questions go over core NATS.
// No viewer's request passes through this package.
package fleet

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"mproxy/proxy"
)

const (
	// A node is away once nothing has been heard of it for awayAfter.
	heartbeatEvery, awayAfter = time.Second, 4 * time.Second
	// natsPatience bounds each call to NATS, and retryAfter is the pause after one has failed.
	natsPatience, retryAfter = 2 * time.Second, 200 * time.Millisecond
	// A node that starts waits connectPatience for a connection, and catchUpPatience in all, before it serves.
	connectPatience, catchUpPatience = time.Second, 4 * time.Second
)

// Options say how a node reaches its fleet.
type Options struct {
	// URLs are the NATS servers', and Secret is the same on every node.
	URLs   []string
	Secret string
	// Name is this node's, and URL is where peers reach it. If URL is empty, it is made from Listen.
	Name, URL, Listen string
	// Credentials, CA, Cert and Key name files for NATS. Each may be empty.
	Credentials, CA, Cert, Key string
	// Replicas is how many NATS servers keep the purges. Zero means three in a cluster, and otherwise one.
	Replicas int
	// Folder is the cache folder that keeps the node's position in the purges. It is empty if there is none.
	Folder  string
	Version string
	Logger  *slog.Logger
}

// Fleet is one node's part in a fleet.
type Fleet struct {
	opts    Options
	proxy   *proxy.Proxy
	sealer  sealer
	started int64
	claims  chan proxy.Claim
	// link is nil until the first connection has been made.
	link atomic.Pointer[link]
	// wake tells the follower to look at the stream. rejoin makes it introduce itself again first.
	wake   chan struct{}
	rejoin atomic.Bool
	// inTouch is set while the last look at the stream succeeded, and serving once viewers are let in.
	inTouch, serving atomic.Bool
	revalidations    atomic.Int64

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	// beating keeps heartbeats in order.
	beating sync.Mutex
	mu      sync.Mutex
	members map[string]*member
	// questions has the answers so far to each question that is open, by node.
	questions map[string]map[string]answer
	position  proxy.PurgePosition
	// trouble is why NATS cannot be used, and undurable why a purge may be undone by a restart.
	trouble, undurable string
	// isolated is set from a purge that reached only this node until NATS is back.
	isolated bool
	// namesakeSeen is when another node was last heard to use this one's name.
	namesakeSeen time.Time
}

// link is the connection to NATS, which reconnects by itself.
type link struct {
	*nats.Conn
	js jetstream.JetStream
}

var errNoNATS = errors.New("NATS cannot be reached")

// New returns a node that has yet to join.
func New(opts Options) *Fleet {
	f := &Fleet{
		opts: opts, sealer: newSealer(opts.Secret), started: time.Now().UnixNano(), claims: make(chan proxy.Claim, maxUnsentClaims),
		wake: make(chan struct{}, 1), members: map[string]*member{}, questions: map[string]map[string]answer{},
	}
	f.ctx, f.stop = context.WithCancel(context.Background())
	return f
}

// ForProxy returns the value for proxy.Options.Fleet.
func (f *Fleet) ForProxy() *proxy.Fleet {
	return &proxy.Fleet{Name: f.opts.Name, Secret: f.opts.Secret, Announce: f.announce}
}

// Join brings a proxy into the fleet. listen is the address of its first listener. Join returns once the proxy may
// serve: it has caught up with the purges, or else has marked all that it holds as stale.
func (f *Fleet) Join(p *proxy.Proxy, listen string) {
	f.proxy, f.opts.Listen = p, listen
	saved := readPosition(f.opts.Folder)
	f.setPosition(proxy.PurgePosition{Stream: saved.Stream, Begun: saved.Applied, Applied: saved.Applied})
	first := make(chan error, 1)
	f.running.Go(func() { f.run(saved, first) })
	var err error
	for began, waiting := time.Now(), true; waiting; {
		select {
		case err = <-first:
			waiting = false
		case <-time.After(connectPatience / 10):
			err = errors.New("NATS is slow to answer, or there are many purges to catch up with")
			waiting = time.Since(began) < connectPatience || f.connected() != nil && time.Since(began) < catchUpPatience
		}
	}
	if err != nil {
		f.revalidate("it starts without knowing of every purge: " + err.Error())
	}
	f.serving.Store(true)
	f.beat(kindHeartbeat)
}

// Leave stops this node's part. Unless another process goes on under its name, it says goodbye.
func (f *Fleet) Leave(succeeded bool) {
	f.stop()
	f.running.Wait()
	if l := f.link.Swap(nil); l != nil {
		if !succeeded && l.IsConnected() {
			_ = f.publish(l, everyone, message{Kind: kindGoodbye}) // Its silence says the same, later.
		}
		_ = l.FlushTimeout(retryAfter)
		l.Close()
	}
}

// run connects, and then follows the purges until the node leaves. first gets the outcome of the first attempt to catch up.
func (f *Fleet) run(saved savedPosition, first chan<- error) {
	follower := &follower{Fleet: f, at: saved, saver: newSaver(f.opts.Folder, f.opts.Logger)}
	f.rejoin.Store(true)
	for f.ctx.Err() == nil {
		err := f.connect()
		if err == nil {
			err = follower.catchUp()
		}
		f.noteOutcome(err)
		select {
		case first <- err:
		default:
		}
		pause := heartbeatEvery
		if err != nil {
			pause = retryAfter
		}
		select {
		case <-f.wake:
		case <-time.After(pause):
		case <-f.ctx.Done():
		}
	}
}

// connect makes the connection, unless that has been done.
func (f *Fleet) connect() error {
	if f.link.Load() != nil {
		return nil
	}
	l, inbox, err := f.dial()
	if err != nil {
		return err
	}
	f.link.Store(l)
	f.running.Go(func() { f.receive(inbox) })
	f.running.Go(f.keepBeating)
	f.running.Go(f.sendClaims)
	return nil
}

// connected returns the link, or nil while NATS cannot be reached.
func (f *Fleet) connected() *link {
	if l := f.link.Load(); l != nil && l.IsConnected() {
		return l
	}
	return nil
}

func (f *Fleet) wakeUp() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// noteOutcome records whether the stream of purges could be read, and logs a change.
func (f *Fleet) noteOutcome(err error) {
	if f.ctx.Err() != nil {
		return
	}
	trouble := ""
	if err != nil {
		trouble = err.Error()
		f.rejoin.Store(true)
	}
	f.mu.Lock()
	before := f.trouble
	f.trouble, f.isolated = trouble, f.isolated && err != nil
	f.mu.Unlock()
	switch was := f.inTouch.Swap(err == nil); {
	case err == nil && !was:
		f.opts.Logger.Info("in touch with the fleet", "node", f.opts.Name, "url", f.ownURL())
	case err != nil && before == "":
		f.opts.Logger.Warn("cut off from NATS; serving on, and the fleet's purges do not arrive", "error", err)
	}
}

// ownURL returns where peers reach this node. A listener on every address is given the one that reaches NATS.
func (f *Fleet) ownURL() string {
	host, port, _ := net.SplitHostPort(f.opts.Listen)
	if l := f.link.Load(); l != nil && net.ParseIP(host).IsUnspecified() {
		host, _, _ = net.SplitHostPort(l.LocalAddr())
	}
	return cmp.Or(f.opts.URL, "http://"+net.JoinHostPort(host, port))
}

func (f *Fleet) setPosition(p proxy.PurgePosition) {
	f.proxy.SetPurgePosition(p)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.position = p
}
