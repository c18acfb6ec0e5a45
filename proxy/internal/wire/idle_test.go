package wire

import (
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"mproxy/internal/testkit/fixture"
)

func TestTheLongestIdleConnectionMakesRoom(t *testing.T) {
	s := newTestServer(t, time.Minute).listen(transport{})
	ask := func(v *viewer) {
		v.send(getRequest)
		s.nextCall().reply("yes")
		fixture.Equal(t, "reply", v.readReply(), "200 yes")
		time.Sleep(10 * time.Millisecond) // Its handler returns just after the reply.
	}
	busy := s.dial(transport{})
	busy.send(getRequest)
	waiting := s.nextCall()
	var idle []*viewer
	for i := range s.opts.MaxConnections - 1 {
		idle = append(idle, s.dial(transport{}))
		ask(idle[i])
	}
	ask(idle[0])
	time.Sleep(keptGrace)
	ask(s.dial(transport{}))
	_, err := idle[1].in.ReadByte()
	fixture.Equal(t, "the longest idle is closed", errors.Is(err, io.EOF), true)
	ask(idle[0])
	ask(idle[2])
	waiting.reply("late")
	fixture.Equal(t, "the busy one's reply", busy.readReply(), "200 late")
}

// askWithoutWindow sends a request in HTTP/2, and leaves the server no room for a body.
func askWithoutWindow(s *testServer) *http2.Framer {
	_, config := testTLS()
	config = config.Clone()
	config.NextProtos = []string{"h2"}
	c := tls.Client(s.dial(transport{}).tcp, config)
	fixture.Must(io.WriteString(c, http2.ClientPreface))
	frames := http2.NewFramer(c, c)
	frames.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	fixture.Check(s.t, frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	getRootOverHTTPS := []byte{0x82, 0x84, 0x87, 0x01, 1, 'h'}
	fixture.Check(s.t, frames.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: getRootOverHTTPS, EndStream: true, EndHeaders: true}))
	return frames
}

func TestASmallStalledHTTP2ReplyTimesOut(t *testing.T) {
	s := newTestServer(t, 300*time.Millisecond).listen(transport{secure: true})
	frames := askWithoutWindow(s)
	s.nextCall().reply("small")
	for {
		frame, err := frames.ReadFrame()
		fixture.Check(t, err)
		switch frame := frame.(type) {
		case *http2.PingFrame:
			fixture.Check(t, frames.WritePing(true, frame.Data))
		case *http2.RSTStreamFrame:
			return
		}
	}
}

func TestAnHTTP2ConnectionIsIdleOnlyWithoutStreams(t *testing.T) {
	s := newTestServer(t, time.Minute).listen(transport{secure: true})
	askWithoutWindow(s)
	call := s.nextCall()
	time.Sleep(keptGrace)
	fixture.Equal(t, "closed with a stream open", s.CloseIdlest(), false)
	call.Head(http.StatusNoContent, nil, 0)
	call.release()
	fixture.Eventually(t, "it can be closed", s.CloseIdlest)
}
