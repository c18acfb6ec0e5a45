//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

func TestDashboardShowsTitlesAsTextAndAsksNothingOutside(t *testing.T) {
	proxy := serve(t, generatedOrigin(t).URL)
	for _, n := range []int{0, 1, 0, 1} {
		c := fixture.Must(net.Dial("tcp", proxy.Address))
		fmt.Fprintf(c, "GET /<img/src=x/onerror=alert(1)>/s%d.ts?token=s3cret HTTP/1.0\r\n\r\n", n)
		fixture.Must(io.ReadAll(c))
		fixture.Check(t, c.Close())
	}
	fixture.Equal(t, "the page", run(t, "", "node", "dashboard.js", "http://"+proxy.Admin+"/"),
		`{"health":"Healthy.","film":0,"ratio":"0.500","titles":["/<img/src=x/onerror=alert(1)>/"],"blank":0,"problems":[]}`+"\n")
}

func TestDashboardLeadsWithTrouble(t *testing.T) {
	origin, good, dead := generatedOrigin(t), t.TempDir(), t.TempDir()+"/file"
	fixture.Check(t, os.WriteFile(dead, nil, 0o600))
	proxy := serve(t, origin.URL, "--disk", "path="+good+",size=1GiB", "--disk", "path="+dead+",size=1GiB")
	for n := range 6 {
		if n == 3 {
			origin.Close()
		}
		fixture.Must(get(fmt.Sprintf("%s/film/s%d.ts", proxy.URL(), n)))
	}
	page := run(t, "", "node", "dashboard.js", "http://"+proxy.Admin+"/")
	for _, want := range []string{`"health":"Failing. The server ` + origin.URL + " is down", "3 of 6 replies were errors", "requests to the origin failed", "The disk " + dead + " is set aside"} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q in %s", want, page)
		}
	}
}

func TestTheDemoPlaysItsFilmInThePage(t *testing.T) {
	demo := startDemo(t, binary)
	fixture.Eventually(t, "it prints its dashboard", func() bool { return strings.Contains(demo.Output(), "Dashboard:") })
	page := run(t, "", "node", "dashboard.js", regexp.MustCompile(`Dashboard: +(\S+)`).FindStringSubmatch(demo.Output())[1])
	if strings.Contains(page, `"film":0`) || !strings.Contains(page, `"problems":[]`) {
		t.Error(page)
	}
	fixture.Equal(t, "frames in the MP4", strings.Count(frames(t, demo.URL()+"/films/film-1/film.mp4"), "\n0,"), 960)
}

func TestMetricsAlertsAndTheGrafanaDashboardAgree(t *testing.T) {
	dir := t.TempDir()
	newCertificate(t, dir, "test")
	proxy := serve(t, generatedOrigin(t).URL, "--tls-listen", rig.FreeAddress(), "--tls-cert", dir+"/cert.pem", "--tls-key", dir+"/key.pem",
		"--fleet", "nats://"+startNATS(t).Address, "--fleet-secret", fleetSecret)
	fixture.Must(get(proxy.URL() + "/film/s1.ts"))
	var metrics string
	fixture.Eventually(t, "the miss is counted", func() bool {
		metrics = string(fixture.Must(get("http://" + proxy.Admin + "/metrics")).body)
		return strings.Contains(metrics, `mproxy_requests_total{tier="origin"} 1`)
	})
	check := exec.Command("promtool", "check", "metrics")
	check.Stdin = strings.NewReader(metrics)
	if out, err := check.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	run(t, "../deploy", "promtool", "test", "rules", "alerts_test.yaml")

	var board struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	fixture.Check(t, json.Unmarshal(fixture.Must(os.ReadFile("../deploy/grafana.json")), &board))
	rules := "groups:\n- name: panels\n  rules:\n"
	for i, panel := range board.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: p%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	fixture.Check(t, os.WriteFile(dir+"/panels.yaml", []byte(rules), 0o600))
	run(t, dir, "promtool", "check", "rules", "panels.yaml")
	used := regexp.MustCompile(`\b(mproxy|process|go)_\w+`).FindAllString(rules+string(fixture.Must(os.ReadFile("../deploy/alerts.yaml")))+" go_goroutines mproxy_go_goroutines", -1)
	for _, name := range used {
		if !regexp.MustCompile(`(?m)^`+name+`[ {]`).MatchString(metrics) && name != "mproxy_shadow_byte_hit_ratio" { // which waits for traffic
			t.Errorf("%s is not exported", name)
		}
	}
}
