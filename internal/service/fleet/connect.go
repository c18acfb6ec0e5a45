package fleet

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// maxInbox bounds the messages that wait to be read. Past it, the client drops them.
const maxInbox = 4096

// Check reports what is wrong with the files that the options name. It contacts nobody.
func (o *Options) Check() error {
	options, err := o.security()
	var applied nats.Options
	for _, option := range options {
		err = errors.Join(err, option(&applied))
	}
	return err
}

// security returns the client's options for credentials and TLS.
func (o *Options) security() (options []nats.Option, err error) {
	named := func(setting string, option nats.Option) {
		options = append(options, func(to *nats.Options) error {
			if err := option(to); err != nil {
				return fmt.Errorf("%s: %w", setting, err)
			}
			return nil
		})
	}
	if o.Credentials != "" {
		text, err := os.ReadFile(o.Credentials)
		if err != nil {
			return nil, fmt.Errorf("fleet-credentials: %w", err)
		}
		option, err := nats.NkeyOptionFromSeed(o.Credentials)
		if err != nil {
			return nil, fmt.Errorf("fleet-credentials: %s is neither a .creds file nor a user's NKey seed", o.Credentials)
		}
		if bytes.Contains(text, []byte("USER JWT")) {
			option = nats.UserCredentials(o.Credentials)
		}
		named("fleet-credentials", option)
	}
	if o.CA != "" {
		named("fleet-ca", nats.RootCAs(o.CA))
	}
	if o.Cert != "" {
		named("fleet-cert and fleet-key", nats.ClientCert(o.Cert, o.Key))
	}
	return options, nil
}

// dial connects to NATS, and returns the messages for this node in the order in which they come.
func (f *Fleet) dial() (*link, <-chan *nats.Msg, error) {
	options, err := f.opts.security()
	if err != nil {
		return nil, nil, err
	}
	changed := func(*nats.Conn) {
		f.rejoin.Store(true)
		f.wakeUp()
	}
	conn, err := nats.Connect(strings.Join(f.opts.URLs, ","), append(options,
		nats.Name("mproxy "+f.opts.Name), nats.Timeout(natsPatience), nats.FlusherTimeout(natsPatience), nats.PingInterval(natsPatience),
		nats.MaxReconnects(-1), nats.ReconnectWait(retryAfter), nats.ReconnectJitter(50*time.Millisecond, 200*time.Millisecond), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectBufSize(-1), // A purge that has been reported as failed must not be sent later.
		nats.ReconnectHandler(changed), nats.DisconnectErrHandler(func(c *nats.Conn, _ error) { changed(c) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			f.opts.Logger.Warn("NATS reports an error", "error", err)
		}),
	)...)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %w", errNoNATS, err)
	}
	inbox := make(chan *nats.Msg, maxInbox)
	js, err := jetstream.New(conn, jetstream.WithDefaultTimeout(natsPatience))
	for _, to := range []string{everyone, toNode(f.opts.Name)} {
		_, refused := conn.ChanSubscribe(f.sealer.subject(to), inbox)
		err = errors.Join(err, refused)
	}
	if err != nil {
		conn.Close()
		return nil, nil, err
	}
	return &link{conn, js}, inbox, nil
}
