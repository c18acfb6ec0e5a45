package main

import (
	"strings"
	"testing"
)

func TestCheckJudgesAFleetsSettingsAndKeepsItsSecrets(t *testing.T) {
	const fleet = "--fleet nats://node:hunter2@127.0.0.1:1 --fleet-secret hunter2-hunter2-hunter2 "
	for flags, want := range map[string]string{
		fleet + "--node-name a":                     "fleet   nats://127.0.0.1:1, as a\n",
		"--fleet nats://127.0.0.1:1":                "fleet needs fleet-secret",
		"--fleet-secret hunter2-hunter2-hunter2":    "go with fleet",
		"--fleet http://node:hunter2@127.0.0.1:1":   "nats://HOST:PORT",
		fleet + "--node-url http://0.0.0.0:8080":    "where other nodes reach",
		fleet + "--node-name a/b":                   "not a node's name",
		fleet + "--fleet-cert main.go":              "go together",
		fleet + "--fleet-ca main.go":                "fleet-ca: ",
		fleet + "--fleet-credentials main.go":       "neither a .creds file",
		fleet + "--fleet-credentials missing.creds": "no such file",
	} {
		var out strings.Builder
		code := run(t.Context(), append(strings.Fields("check --origin http://127.0.0.1:1 "+flags), "--cache-dir", t.TempDir()), &out, &out)
		if !strings.Contains(out.String(), want) || strings.Contains(out.String(), "hunter2") || (code == 0) != strings.HasSuffix(want, "\n") {
			t.Errorf("%s: exit %d, and no %q or else a secret in:\n%s", flags, code, want, &out)
		}
	}
}
