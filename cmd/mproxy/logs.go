package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mproxy/admission"
	"mproxy/internal/lab/accesslog"
	"mproxy/internal/lab/replay"
	"mproxy/internal/lab/study"
	"mproxy/internal/policies"
	"mproxy/internal/service/config"
	"mproxy/internal/syntax"
	"mproxy/internal/units"
)

// logFlags are what compare and plan share.
type logFlags struct {
	study     study.Study
	engine    config.Engine
	engineSet *pflag.FlagSet
	names     []string
	file      string
	logFormat string
	mapping   []string
	routing   string
	dateOrder string
	out       output
}

func (l *logFlags) add(cmd *cobra.Command, defaults []string) {
	s, flags := &l.study, cmd.Flags()
	l.names, l.routing, s.Base.Nodes, s.Disks = defaults, "title", 1, 1
	flags.SortFlags = false
	disks, memories := policies.Names(true)
	flags.Var(config.PolicyName(true).ListAt(&l.names), "policy", "disk: "+strings.Join(disks, ", ")+"; memory: "+strings.Join(memories, ", "))
	flags.Var(config.Size.At(&s.Memory), "memory-size", "memory of each cache; by default a twentieth of its disk, up to 4GiB, if its policy has a memory tier")
	flags.Var(config.Rate.At(&s.Base.Config.WriteBandwidth), "disk-write-bandwidth", "cap on disk writes; 0 for none")
	flags.Var(config.Duration.At(&s.WarmUp), "warmup", "time at the start that fills each cache and is not counted")
	flags.BoolVar(&s.Overhead, "disk-overhead", false, "charge the disk for bookkeeping as serve does; on by default for mproxy's own logs")
	flags.Var(config.Count(1, admission.MaxVolumes).At(&s.Disks), "disks", "number of equal disks that share each size and bandwidth")
	flags.Var(config.Count(1, 1000).At(&s.Base.Nodes), "nodes", "number of caches behind a balancer, each of the given size")
	flags.Var(config.Choice("title", "round-robin").At(&l.routing), "routing", "how the balancer picks a node")
	flags.BoolVar(&s.Base.Fleet, "fleet", false, "let a miss hop to the node that has its title, as serve --fleet does; on by default for a fleet's own logs")
	flags.Var(config.Text("FORMAT", nil).At(&l.logFormat), "log-format", "an nginx log_format string, for a format that is not detected")
	flags.Var(config.Text("FIELD=KEY", nil).ListAt(&l.mapping), "fields", "names in other JSON or CSV, such as time=when,url=req.path,size=sent; or the columns' numbers")
	flags.Var(config.Choice(string(accesslog.DayFirst), string(accesslog.MonthFirst)).At(&l.dateOrder), "date-order", "how to read 01/02/2026, if the log does not show it")
	flags.Var(config.Text("FILE", nil).At(&l.file), "config", "serve's YAML file, whose rules, key settings and segment patterns are applied to the logs")
	l.engineSet = pflag.NewFlagSet("", pflag.ContinueOnError)
	l.engineSet.SortFlags = false
	l.engine.Flags(l.engineSet)
	flags.AddFlagSet(l.engineSet)
	l.out.flags(cmd)
}

func needsLogs(_ *cobra.Command, args []string) error {
	if len(args) == 0 {
		return errors.New(`name at least one log, a folder of them, or "-" for standard input`)
	}
	return nil
}

// withStudy reads the logs and calls work.
func (l *logFlags) withStudy(cmd *cobra.Command, paths []string, work func(*study.Study) error) error {
	reader, err := accesslog.NewReader(l.logFormat, l.mapping)
	if err != nil {
		return err
	}
	if len(l.names) == 0 {
		return errors.New("--policy: name at least one")
	}
	reader.Order = accesslog.Order(l.dateOrder)
	s, flags := &l.study, cmd.Flags()
	opts := replay.Options{Reader: reader, Rules: l.engine.Rules, Patterns: l.engine.Patterns, Stdin: cmd.InOrStdin(), Progress: progress(cmd, "reading")}
	if err := l.readConfig(cmd, &opts); err != nil {
		return err
	}
	if s.Trace, err = load(cmd.Context(), paths, opts); err != nil {
		return failed(err)
	}
	defer s.Trace.Close()
	in := &s.Trace.Input
	for _, warning := range slices.Concat(in.Warnings, in.UnjudgedRules) {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
	}
	if s.WarmUp > 0 && s.WarmUp.Seconds() >= in.Seconds {
		return fmt.Errorf("--warmup: %s leaves nothing to count, since the logs cover %s", units.Duration(s.WarmUp), units.Duration(time.Duration(in.Seconds)*time.Second))
	}
	if !flags.Changed("memory-size") {
		s.Memory = -1
	}
	if !flags.Changed("disk-overhead") {
		s.Overhead = slices.Equal(in.Formats, []string{accesslog.MproxyFormat})
	}
	s.Base.Tuning, s.Base.Config.Estimator, s.Base.Config.ReadDelay = l.engine.Policies, l.engine.Estimator, l.engine.ReadDelay
	if !cmd.Flags().Changed("fleet") {
		s.Base.Fleet = in.Skipped["for_peer"] > 0
	}
	s.Base.ByTitle, s.Progress, s.ServeFlags = l.routing == "title", progress(cmd, "replaying"), l.serveFlags()
	return failed(work(s))
}

// readConfig adds what the configuration file says, if there is one. As in serve, a flag comes before the file.
func (l *logFlags) readConfig(cmd *cobra.Command, opts *replay.Options) error {
	if l.file == "" {
		return nil
	}
	var file config.Settings
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	file.Flags(flags)
	if err := flags.Set("config", l.file); err != nil {
		return err
	} else if err := file.Load(flags); err != nil {
		return err
	}
	opts.Config = &replay.Config{Rules: file.Rules, OneOrigin: file.Origin.URL != "" && len(file.Origins) == 0}
	if !l.engineSet.Changed("ignore-query") {
		opts.Rules.Ignore = file.Engine.Rules.Ignore
	}
	if !l.engineSet.Changed("ignore-path") {
		opts.Rules.IgnorePath, opts.Config.PathsIgnored = file.Engine.Rules.IgnorePath, true
	}
	if !l.engineSet.Changed("segment-pattern") {
		opts.Patterns = file.Engine.Patterns
	}
	if len(file.Origins) > 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning: the settings under origins are not applied to a log, and each host counts as an origin of its own")
	}
	return nil
}

// load reads logs with the collector running often. Reading keeps few pointers, so that costs
// less than touching fresh memory would. The replays then reuse what it has freed.
func load(ctx context.Context, paths []string, opts replay.Options) (*replay.Trace, error) {
	defer runtime.GC()
	if os.Getenv("GOGC") == "" {
		defer debug.SetGCPercent(debug.SetGCPercent(25))
	}
	return replay.Load(ctx, paths, opts)
}

// serveFlags repeats the engine's settings that were given, quoted for a shell.
func (l *logFlags) serveFlags() (words []string) {
	add := func(name, value string) {
		words = append(words, "--"+name, syntax.Quote(value))
	}
	if l.file != "" {
		add("config", l.file)
	}
	l.engineSet.VisitAll(func(f *pflag.Flag) {
		switch {
		case f.Name == "segment-pattern":
			for _, pattern := range l.engine.Patterns {
				add(f.Name, pattern.String())
			}
		case f.Name == "ignore-path":
			for _, pattern := range l.engine.Rules.IgnorePath {
				add(f.Name, pattern.String())
			}
		case f.Changed:
			add(f.Name, f.Value.String())
		}
	})
	return words
}
