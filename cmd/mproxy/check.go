package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mproxy/internal/service/config"
	"mproxy/internal/units"
	"mproxy/proxy"
)

func checkCommand() *cobra.Command {
	var settings config.Settings
	var trial trialFlags
	own := pflag.NewFlagSet("", pflag.ContinueOnError) // The trial's flags are not settings, so no variable or file gives them.
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the settings without serving",
		Long: "Check reads the same flags, variables and file as serve, and prints what serve would do.\n" +
			"What would stop serve is an error, and what only looks wrong is a warning.\n" +
			"With --url, it prints the rules that match a request and the settings that result.\nIt changes nothing and contacts nobody.",
		Example: "  mproxy check --config /etc/mproxy/mproxy.yaml\n  mproxy check --config mproxy.yaml --url https://video.example.com/live/index.m3u8",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := settings.Load(own); err != nil {
				return err
			}
			opts, err := settings.Proxy()
			if err != nil {
				return err
			}
			if tried, err := trial.run(cmd, &opts); err != nil {
				return err
			} else if tried {
				for _, warning := range config.RuleWarnings(&opts) {
					fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
				}
				return nil
			}
			if err := settings.Obstacles(&opts); err != nil {
				return failed(err)
			}
			out := cmd.OutOrStdout()
			fmt.Fprintf(out, "listen  %s\n", strings.Join(settings.Listen, ", "))
			if settings.TLS.On() {
				fmt.Fprintf(out, "tls     %s with %s\n", strings.Join(settings.TLS.Listen, ", "),
					strings.Join(slices.Concat(settings.TLS.Certs, settings.TLS.ACME.Hosts), ", "))
			}
			for _, o := range opts.Origins {
				takes := strings.Join(append([]string{cmp.Or(o.Host, "*")}, o.OtherHosts...), ",") + cmp.Or(o.Prefix, "/")
				if o.OnlyByRule {
					takes = "by rule"
				}
				fmt.Fprintf(out, "origin  %s -> %s, admitting %s\n", takes, o.URL, config.Admits(&o, &opts))
			}
			for i, rule := range opts.Rules {
				fmt.Fprintf(out, "rule    %s sets %s\n", cmp.Or(rule.Name, fmt.Sprint(i+1)), strings.Join(rule.Keys(), ", "))
			}
			if servers := settings.FleetServers(); servers != nil {
				fmt.Fprintf(out, "fleet   %s, as %s\n", strings.Join(servers, ", "), settings.NodeName())
			}
			fmt.Fprintf(out, "policy  %s\n", settings.Policy)
			for _, d := range opts.Disks {
				fmt.Fprintf(out, "disk    %s in %s\n", units.Size(d.Size), d.Path)
			}
			fmt.Fprintf(out, "memory  %s\nbudget  %s in all, %s of writes\n", units.Size(settings.MemorySize),
				units.Cap(settings.Bandwidth), units.Cap(settings.WriteBandwidth))
			most := proxy.MemoryCeiling(opts)
			fmt.Fprintf(out, "ceiling %s of memory and %s for each connection, so %s at max-connections\n"+
				"        of which %s is for a disk full of the smallest objects, and %s for parsing the largest manifests\n",
				units.Size(most.With(0)), units.Size(most.Connection), units.Size(most.With(opts.MaxConnections)), units.Size(most.Disk), units.Size(most.Parsing))
			warnings := settings.Warnings(own, &opts, time.Now())
			for _, warning := range warnings {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
			}
			if len(warnings) > 0 {
				fmt.Fprintln(out, "The settings are valid, but see the warnings.")
			} else {
				fmt.Fprintln(out, "The settings are valid.")
			}
			return nil
		},
	}
	settings.Flags(own)
	cmd.Flags().SortFlags = false
	trial.flags(cmd.Flags())
	cmd.Flags().AddFlagSet(own)
	return cmd
}
