package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mproxy/internal/service/config"
	"mproxy/proxy"
)

// trialFlags describe the request that check tries.
type trialFlags struct {
	url, method, client string
	headers             []string
}

func (f *trialFlags) flags(flags *pflag.FlagSet) {
	f.method, f.client = http.MethodGet, "203.0.113.1"
	flags.Var(config.Text("URL", nil).At(&f.url), "url", "print the rules that match this URL or path, and the settings that result")
	flags.Var(config.Text("METHOD", nil).At(&f.method), "method", "that request's method")
	flags.Var(config.HeaderLine.RepeatedAt(&f.headers), "header", "a header of that request; repeatable")
	flags.Var(config.Text("IP", nil).At(&f.client), "client", "that request's address")
}

func (f *trialFlags) request() (proxy.TrialRequest, error) {
	r := proxy.TrialRequest{Method: strings.ToUpper(f.method), Scheme: "http", Header: http.Header{}}
	client, err := netip.ParseAddr(f.client)
	if err != nil {
		return r, fmt.Errorf("--client: %q is not an address, such as 192.0.2.7", f.client)
	}
	r.Client = client.Unmap()
	r.Target, _, _ = strings.Cut(f.url, "#")
	if !strings.HasPrefix(r.Target, "/") {
		scheme, rest, _ := strings.Cut(r.Target, "://")
		end := strings.IndexAny(rest+"/", "/?")
		if r.Scheme = strings.ToLower(scheme); r.Scheme != "http" && r.Scheme != "https" || end == 0 {
			return r, errors.New("--url: give a URL that starts with http:// or https://, or a path that starts with a slash")
		}
		r.Host, r.Target = rest[:end], "/"+strings.TrimPrefix(rest[end:], "/")
	}
	for _, line := range f.headers {
		name, value, _ := strings.Cut(line, ":")
		r.Header.Add(name, strings.TrimSpace(value))
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host, "localhost")
	r.Header.Set("Host", r.Host)
	return r, nil
}

// run tries the request and prints the outcome. It reports false if none was asked for.
func (f *trialFlags) run(cmd *cobra.Command, opts *proxy.Options) (tried bool, err error) {
	if !slices.ContainsFunc([]string{"url", "method", "header", "client"}, cmd.Flags().Changed) {
		return false, nil
	}
	r, err := f.request()
	if err != nil {
		return true, err
	}
	trial, err := proxy.Try(*opts, r)
	if err != nil {
		return true, err
	}
	return true, printTrial(cmd.OutOrStdout(), &trial)
}

func printTrial(w io.Writer, t *proxy.Trial) error {
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if len(t.Rules) == 0 {
		fmt.Fprintln(out, "matches\tno rule")
	}
	for _, rule := range t.Rules {
		fmt.Fprintf(out, "matches\t%s (%s)\n", rule.Name, rule.Source)
	}
	if t.Answer != "" {
		fmt.Fprintf(out, "answer\t%s\n", t.Answer)
	} else {
		fmt.Fprintf(out, "origin\t%s\ntarget\t%s\nkey\t%s\n", t.Origin, t.Target, t.Key)
	}
	if t.NeedsToken {
		fmt.Fprintln(out, "token\tneeded, and not checked here")
	}
	for _, section := range t.Settings {
		fmt.Fprintf(out, "\nFor %s:\n", section.Title)
		for _, o := range section.Outcomes {
			fmt.Fprintf(out, "  %s\t%s\t%s\n", o.Key, o.Value, cmp.Or(o.Rule, "before any rule"))
		}
	}
	return out.Flush()
}
