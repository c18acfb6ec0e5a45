package config

import (
	"strings"
	"testing"

	"mproxy/internal/testkit/fixture"
)

func TestALaterAddressOverridesThoseThatItClashesWith(t *testing.T) {
	for given, want := range map[string]string{
		"off :81":                         ":81",
		":81 :82 off":                     "off",
		":81 127.0.0.1:82 127.0.0.1:81":   "127.0.0.1:82 127.0.0.1:81",
		"127.0.0.1:81 127.0.0.2:81":       "127.0.0.1:81 127.0.0.2:81",
		"127.0.0.1:81 [::1]:81 [::]:81":   "[::]:81",
		"127.0.0.1:0 127.0.0.1:0 :81 :81": "127.0.0.1:0 127.0.0.1:0 :81",
	} {
		fixture.Equal(t, given, strings.Join(withoutOverridden(strings.Fields(given)), " "), want)
	}
}
