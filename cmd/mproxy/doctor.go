package main

import (
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mproxy/internal/lab/report"
	"mproxy/internal/service/admin"
	"mproxy/internal/service/config"
	"mproxy/internal/service/doctor"
	"mproxy/internal/syntax"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor URL",
		Short: "Play a title from its origin, and say what would cost hits",
		Long: "Doctor plays a few segments of a playlist, an MPD or a video file as two viewers. It says what would cost\n" +
			"hits and which rule or setting mends it, and then tries those on a cache of its own, in memory.",
		Example: "  mproxy doctor https://video.example.com/films/up/master.m3u8",
		Args:    cobra.ExactArgs(1),
	}
	var headers []string
	flags := cmd.Flags()
	flags.Var(config.HeaderLine.RepeatedAt(&headers), "origin-header", "header to add to each request to the origin; repeatable")
	ca := flags.String("origin-ca", "", "PEM file of the authorities to trust for the origin")
	new(config.Origin).BucketFlags(flags, "origin-")
	node := flags.String("admin", "", "admin listener of a running proxy, to learn whether its players send no-cache")
	token := tokenFlag(cmd)
	asJSON := flags.Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		start, err := url.Parse(args[0])
		if err != nil || start.Host == "" || start.Scheme != "http" && start.Scheme != "https" {
			return errors.New("give the URL of a title at its origin, starting with http:// or https://")
		}
		opts := doctor.Options{Flags: []string{"--origin-ca=" + *ca}}
		for _, header := range headers {
			opts.Flags = append(opts.Flags, "--origin-header="+header)
		}
		flags.Visit(func(f *pflag.Flag) {
			if strings.HasPrefix(f.Name, "origin-s3-") {
				opts.Flags = append(opts.Flags, "--"+f.Name+"="+f.Value.String())
			}
		})
		if *node != "" {
			if err := (admin.Client{Address: *node, Token: token()}).Call(cmd.Context(), "/api/status", nil, &opts.Status); err != nil {
				return failed(err)
			}
		}
		found, err := doctor.Examine(cmd.Context(), start, opts)
		if err != nil {
			return failed(err)
		} else if *asJSON {
			return failed(report.WriteJSON(cmd.OutOrStdout(), found))
		}
		printDiagnosis(cmd.OutOrStdout(), found, opts.Status != nil)
		return nil
	}
	return cmd
}

func printDiagnosis(out io.Writer, r *doctor.Report, sawPlayers bool) {
	if len(r.Findings) == 0 {
		fmt.Fprint(out, "Nothing here would cost hits.\n\n")
	}
	for i, f := range r.Findings {
		fmt.Fprintf(out, "%d. %s\n   %s\n", i+1, syntax.Printable(f.Problem), f.Mend)
		if f.Flags != nil {
			fmt.Fprintf(out, "   %s\n", syntax.CommandLine(f.Flags...))
		}
		fmt.Fprintln(out)
	}
	if r.Rules != "" {
		fmt.Fprintf(out, "Put this in mproxy.yaml. Only this title was tried, so widen each path to the titles that are served alike.\n\n%s\n", r.Rules)
	}
	fmt.Fprintf(out, "In a trial, a second viewer of this same link got %d of %d segments from the cache, and %d of %d manifests.\n", r.Hits, r.Segments, r.ManifestHits, r.Manifests)
	if r.Rules != "" || r.MendedHits != r.Hits {
		fmt.Fprintf(out, "With these mends, that became %d and %d.\n", r.MendedHits, r.MendedManifestHits)
	}
	serve := r.Serve
	if r.Rules != "" {
		serve = append(slices.Clone(serve), "--config", "mproxy.yaml")
	}
	fmt.Fprintf(out, "\n  mproxy serve %s\n", syntax.CommandLine(serve...))
	if !sawPlayers {
		fmt.Fprint(out, "\nThe origin cannot tell whether your players send no-cache. To learn that from a running proxy, add --admin HOST:PORT.\n")
	}
}
