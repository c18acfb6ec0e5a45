package fill

import (
	"io"
	"strings"
	"time"

	"mproxy/segments"
)

// sniffPatience is how long a response's header is held back for its first bytes. A manifest's is held in any case.
const sniffPatience = 50 * time.Millisecond

// recognise lets the response's first bytes say what it is, if they come in time. They stay in the body.
func (t *fetch) recognise() {
	body := &sniffedBody{ReadCloser: t.resp.Body, ready: make(chan struct{})}
	t.resp.Body = body
	if t.response.Kind == segments.Playlist {
		body.readStart(false)
	} else {
		t.filler.opts.Spawn(func() { body.readStart(true) })
		patience := time.NewTimer(sniffPatience)
		defer patience.Stop()
		select {
		case <-body.ready:
		case <-patience.C:
			return
		}
	}
	t.response.Recognise(body.start)
}

// sniffedBody is a body whose start is read ahead.
type sniffedBody struct {
	io.ReadCloser
	// ready is closed when start and err are set.
	ready chan struct{}
	start []byte
	err   error
}

// readStart reads until it is clear what the body is. If hurried is set, it goes on only while that may be a manifest,
// since a stream's first chunk must not wait for its second.
func (b *sniffedBody) readStart(hurried bool) {
	defer close(b.ready)
	buffer := make([]byte, segments.SniffSize)
	for sure := false; !sure && b.err == nil; {
		var n int
		n, b.err = b.ReadCloser.Read(buffer[len(b.start):])
		b.start = buffer[:len(b.start)+n]
		_, sure = segments.Sniff(b.start)
		sure = sure || hurried && n > 0 && strings.IndexByte("#< \t\r\n\xef\xfe\xff", b.start[0]) < 0
	}
}

func (b *sniffedBody) Read(p []byte) (int, error) {
	<-b.ready
	if len(b.start) > 0 {
		n := copy(p, b.start)
		b.start = b.start[n:]
		return n, nil
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.ReadCloser.Read(p)
}
