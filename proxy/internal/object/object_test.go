package object

import (
	"testing"
	"time"

	"mproxy/internal/testkit/fixture"
)

func TestAnExpiredLivePlaylistIsKeptUntilItsNextPoll(t *testing.T) {
	expires := time.Unix(1000, 0)
	o := Object{Live: true, Status: 200, Expires: expires.UnixNano()}
	fixture.Equal(t, "obsolete after a long segment", o.Obsolete(expires.Add(10*time.Second)), false)
	fixture.Equal(t, "obsolete after a minute", o.Obsolete(expires.Add(time.Minute)), true)
}
