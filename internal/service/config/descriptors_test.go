package config

import (
	"testing"

	"mproxy/internal/testkit/fixture"
	"mproxy/proxy"
)

func TestALowLimitOnOpenFilesDrawsAWarning(t *testing.T) {
	warns := func(connections, limit int) bool {
		return len(connectionWarnings(&proxy.Options{MaxConnections: connections}, limit)) > 0
	}
	fixture.Equal(t, "the default under a low limit", warns(proxy.DefaultMaxConnections, 1024), true)
	fixture.Equal(t, "the default under a fair limit", warns(proxy.DefaultMaxConnections, 20_000), false)
	fixture.Equal(t, "a setting that does not fit", warns(19_000, 20_000), true)
	fixture.Equal(t, "a setting that fits", warns(50, 256), false)
}
