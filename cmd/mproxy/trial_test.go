package main

import (
	"strings"
	"testing"
)

func TestCheckTriesARequest(t *testing.T) {
	file := writeLog(t, `origin: http://o
origin-response-header: "X-Old: s3cret"
rules:
  - {name: moved, match: {path-regexp: ^/old/(.*)}, rewrite: "/new/{1}"}
  - {name: new, match: {path: /new/*}, lifetime: 1h, ignore-query: utm, request-headers: {X-Verify: s3cret, X-Real-IP: "{client}"}}
  - {name: gone, match: {status: 404}, lifetime: 5s}
  - {name: staff, match: {path: /staff/*, not: {header: X-Staff}}, allow: 192.0.2.0/24}
  - {name: tls, match: {scheme: http, host: a.test}, redirect: "https://{host}{path}"}
  - {name: lists, match: {path: /k/*, kind: manifest}, lifetime: 1s}
`)
	for args, wants := range map[string][]string{
		"--url /old/a.ts?utm=1&token=s3cret": {
			"matches moved (" + file + ":4) matches new", "origin http://o target /new/a.ts?utm=1&token=redacted", "key /new/a.ts?token=redacted",
			"X-Verify (hidden) new", "X-Real-Ip {client} new", "success: lifetime 1h new", "404: lifetime 5s gone", "500: lifetime (not set)", "24h before any rule",
		},
		"--url /staff/a":                    {"answer 403, by allow in staff"},
		"--url /staff/a --client 192.0.2.7": {"key /staff/a"},
		"--url /staff/a --header X-Staff:1": {"key /staff/a"},
		"--url /a --method post":            {"bypassed"},
		"--url http://a.test/b?c":           {"302 to https://a.test/b?c"},
		"--url /k/a":                        {"a success of the kind manifest: lifetime 1s lists"},
		"--url a.test/b":                    {"--url: give a URL"},
		"--client 192.0.2.7":                {"--url: give a URL"},
	} {
		_, stdout, stderr := mproxy(t, append([]string{"check", "--config", file}, strings.Fields(args)...)...)
		got := strings.Join(strings.Fields(stdout+stderr), " ")
		for _, want := range wants {
			if !strings.Contains(got, want) || strings.Contains(got, "s3cret") {
				t.Errorf("%s: want %q and no secret in\n%s%s", args, want, stdout, stderr)
			}
		}
	}
}
