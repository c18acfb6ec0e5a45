//go:build e2e

package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// One of the addresses is handed over as systemd does it.
func TestRulesOnSeveralAddressesThroughReloadsAndAnUpgrade(t *testing.T) {
	dir, first, secure, alsoSecure := t.TempDir(), rig.FreeAddress(), rig.FreeAddress(), rig.FreeAddress()
	given := fixture.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	defer given.Close()
	socket := fixture.Must(given.File())
	defer socket.Close()
	configure := func(text string) {
		fixture.Check(t, os.WriteFile(dir+"/c.yaml", fmt.Appendf(nil, "origin: http://%[1]s\nlisten: [%[1]s, %s]\ntls-listen: [%s, %s]\n"+
			"tls-cert: cert.pem\ntls-key: key.pem\ncache-dir: cache\nadmin-listen: off\n%s", first, given.Addr(), secure, alsoSecure, text), 0o600))
	}
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	expect := func(status int) {
		for _, url := range []string{"http://" + first, "http://" + given.Addr().String(), "https://" + secure, "https://" + alsoSecure} {
			reply := fixture.Must(client.Get(url))
			fixture.Check(t, reply.Body.Close())
			fixture.Equal(t, url, reply.StatusCode, status)
		}
	}
	configure("log-level: error\nrules: [respond: 201]")
	newCertificate(t, dir, "test")
	cmd := rig.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" serve --config c.yaml`, binary)
	cmd.Dir, cmd.ExtraFiles = dir, []*os.File{socket}
	proxy := keep(t, fixture.Must(rig.Start(cmd, dir, first)))
	signal := func(sig syscall.Signal, outcome string) {
		fixture.Check(t, proxy.Signal(sig))
		fixture.Eventually(t, outcome, func() bool { return strings.Contains(proxy.Output(), outcome) })
	}
	expect(201)
	fixture.Equal(t, "logged at first", strings.Contains(proxy.Output(), "level=INFO"), false)

	configure("rules: [respond: 202, {match: {path: api}, bypass: on}]")
	signal(syscall.SIGHUP, "msg=reloaded")
	fixture.Eventually(t, "a warning", func() bool { return strings.Contains(proxy.Output(), "can never match") })
	expect(202)
	configure("rules: [respond: 203, respnd: 204]")
	signal(syscall.SIGHUP, "not reloaded")
	expect(202)
	fixture.Equal(t, "a restart is asked for", strings.Contains(proxy.Output(), "need a restart"), false)

	configure("rules: [respond: 203]")
	signal(syscall.SIGUSR2, "upgraded;")
	pid := fixture.Must(strconv.Atoi(regexp.MustCompile(`upgraded;.* pid=(\d+)`).FindStringSubmatch(proxy.Output())[1]))
	defer func() {
		fixture.Check(t, syscall.Kill(pid, syscall.SIGTERM))
		fixture.Eventually(t, "it ends", func() bool { return !isRunning(pid) })
	}()
	fixture.Eventually(t, "the old process ends", func() bool { return !isRunning(cmd.Process.Pid) })
	expect(203)
}
