package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"mproxy/internal/service/admin"
	"mproxy/internal/service/config"
	"mproxy/internal/units"
)

// tokenFlag adds --admin-token, and returns a function that gives it or else its variable.
func tokenFlag(cmd *cobra.Command) func() string {
	const name = "admin-token"
	var token string
	cmd.Flags().Var(config.Text("SECRET", nil).At(&token), name, "the proxy's admin token; better given as "+config.Variable(name))
	return func() string { return config.FirstSecret(cmp.Or(token, os.Getenv(config.Variable(name)))) }
}

const nothingPurged = `Nothing matched. It may never have been cached, or have been evicted. The path is the one that viewers ask for, ` +
	`in their case and percent-encoding; and --exact needs the query too. "mproxy explain URL" says where one URL is.`

func purgeCommand() *cobra.Command {
	nodes := []string{config.DefaultAdmin}
	var req admin.PurgeRequest
	cmd := &cobra.Command{
		Use:   "purge PREFIX | --tag TAG | --title TITLE",
		Short: "Drop a URL, a prefix, a tag or a title from running proxies",
		Long: "Purge drops from memory, from disk and from the fetches under way everything whose path and query\n" +
			"start with PREFIX, whatever its origin unless --host is given. PREFIX may be a URL, and \"*\" in it\n" +
			"stands for any text. It returns once a restart cannot undo that.",
		Example: "  mproxy purge /films/up/\n  mproxy purge --soft --title /films/up/master.m3u8\n" +
			"  mproxy purge --admin 10.0.0.1:9090 --admin 10.0.0.2:9090 --exact /films/up/master.m3u8",
		Args: cobra.MaximumNArgs(1),
	}
	flags := cmd.Flags()
	flags.Var(config.Text("HOST:PORT", nil).ListAt(&nodes), "admin", "admin listener of a proxy; repeatable, in any order")
	flags.BoolVar(&req.Exact, "exact", false, "drop only this URL")
	flags.StringVar(&req.Host, "host", "", "drop only from the origins that serve this host")
	flags.Var(once(&req.Tag), "tag", "drop what the origin or a rule has given this tag")
	flags.Var(once(&req.Title), "title", "drop all of the title with this name or manifest")
	flags.BoolVar(&req.Soft, "soft", false, "mark it stale and keep it, for revalidation and outages")
	flags.BoolVar(&req.DryRun, "dry-run", false, "only say what would be purged")
	token := tokenFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			req.Prefix = args[0]
		} else if req.Tag+req.Title == "" {
			return errors.New("give a prefix, --tag or --title")
		}
		if err := req.Order().Check(); err != nil {
			return err
		}
		results, errs := purgeInRounds(cmd.Context(), nodes, token(), req)
		for i, node := range nodes {
			if errs[i] != nil {
				errs[i] = fmt.Errorf("%s: %w", node, errs[i])
			} else {
				reportPurge(cmd, node, req, results[i])
			}
		}
		return failed(errors.Join(errs...))
	}
	return cmd
}

// onceValue is a flag that refuses a second value, where using only the last would leave bodies unpurged.
type onceValue struct{ text *string }

func once(text *string) onceValue  { return onceValue{text} }
func (v onceValue) String() string { return *v.text }
func (onceValue) Type() string     { return "NAME" }

func (v onceValue) Set(text string) error {
	if *v.text != "" {
		return errors.New("give only one for each purge")
	}
	*v.text = text
	return nil
}

// purgeInRounds purges every node, and returns what the first round found. An edge can fetch an old body again from a shield
// that has yet to be purged, so each round is sure to clear only one more tier. Even a round that finds nothing proves
// nothing, since a body may be on its way.
func purgeInRounds(ctx context.Context, nodes []string, token string, req admin.PurgeRequest) ([]admin.Result, []error) {
	const patience, mostTiers = 2 * time.Minute, 8
	results, errs := make([]admin.Result, len(nodes)), make([]error, len(nodes))
	for round := 0; round < min(len(nodes), mostTiers) && (round == 0 || !req.DryRun); round++ {
		ctx, cancel := context.WithTimeout(ctx, patience)
		var all sync.WaitGroup
		for i, node := range nodes {
			if errs[i] != nil {
				continue
			}
			all.Go(func() {
				var result admin.Result
				errs[i] = admin.Client{Address: node, Token: token}.Call(ctx, "/api/purge", req, &result)
				if errs[i] == nil && result.Purged == nil {
					errs[i] = errors.New("it is not mproxy's admin listener")
				} else if round == 0 {
					results[i] = result
				}
			})
		}
		all.Wait()
		cancel()
	}
	return results, errs
}

func reportPurge(cmd *cobra.Command, node string, req admin.PurgeRequest, result admin.Result) {
	out := cmd.OutOrStdout()
	switch {
	case req.DryRun:
		fmt.Fprintf(out, "%s: would purge %d, %s\n", node, *result.Purged, units.Size(*cmp.Or(result.Bytes, new(int64))))
		for _, url := range result.Sample {
			fmt.Fprintf(out, "  %q\n", url)
		}
	case req.Soft:
		fmt.Fprintf(out, "%s: marked %d stale\n", node, *result.Purged)
	default:
		fmt.Fprintf(out, "%s: purged %d\n", node, *result.Purged)
	}
	printReach(out, result.Fleet, "Each applies the purge when it is back.")
	if *result.Purged == 0 && req.Prefix != "" {
		fmt.Fprintln(cmd.ErrOrStderr(), nothingPurged)
	}
}
