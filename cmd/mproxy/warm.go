package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"mproxy/internal/service/admin"
	"mproxy/internal/service/config"
	"mproxy/internal/service/fleet"
	"mproxy/internal/service/warm"
	"mproxy/internal/syntax"
	"mproxy/internal/units"
)

func warmCommand() *cobra.Command {
	var (
		selection  warm.Selection
		minutes    float64
		pin, unpin bool
		nodes      = []string{config.DefaultAdmin}
	)
	cmd := &cobra.Command{
		Use:   "warm URL",
		Short: "Load a title into a running proxy",
		Long: "Warm reads the manifest at URL, which is on the proxy, and has the proxy put its media on disk.\n" +
			"It writes only while the disk's budget is idle. The policy may evict it later, unless it is pinned.",
		Example: "  mproxy warm http://localhost:8080/films/up/master.m3u8 --renditions 1080p,720p --minutes 10 --pin",
		Args:    cobra.ExactArgs(1),
	}
	flags := cmd.Flags()
	flags.Var(config.Text("NAME", nil).ListAt(&selection.Renditions), "renditions", "only video whose playlist or representation id holds one of these, or with this bandwidth")
	flags.Var(config.Number(0, 1e5).At(&minutes), "minutes", "only this much of the opening; 0 for all")
	flags.BoolVar(&pin, "pin", false, "keep it on disk until it is unpinned or purged")
	flags.BoolVar(&unpin, "unpin", false, "hand it back to the policy")
	flags.Var(config.Text("HOST:PORT", nil).ListAt(&nodes), "admin", "admin listener of a proxy; repeatable")
	cmd.MarkFlagsMutuallyExclusive("pin", "unpin")
	token := tokenFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		u, err := url.Parse(args[0])
		if err != nil || u.Host == "" {
			return errors.New("give the manifest's URL on the proxy, such as http://localhost:8080/films/up/master.m3u8")
		}
		ctx := cmd.Context()
		selection.Opening = time.Duration(minutes * float64(time.Minute))
		items, err := warm.List(ctx, args[0], selection)
		if err != nil {
			return failed(err)
		}
		verb := "Loaded"
		if pin {
			verb = "Pinned"
		} else if unpin {
			verb = "Unpinned"
		}
		var errs []error
		for _, node := range nodes { // One that fails does not keep the title from the others.
			client := admin.Client{Address: node, Token: token()}
			var reach *fleet.Reach
			load := func(ctx context.Context, item warm.Item) (int64, error) {
				result := admin.Result{Bytes: new(int64)}
				err := client.Call(ctx, "/api/warm", admin.WarmRequest{URL: item.URL, Offset: item.Offset, Length: item.Length, Pin: pin, Unpin: unpin}, &result)
				reach = result.Fleet
				return *result.Bytes, err
			}
			if !flags.Changed("admin") && !pin && !unpin && !administers(ctx, client, u) {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: this proxy's admin listener is not at %s, so warming as a viewer would; see --admin\n", node)
				load = warm.AsViewer
			}
			var label string
			if len(nodes) > 1 {
				label = node + ": "
			}
			if total, err := loadAll(cmd, items, load); err != nil {
				errs = append(errs, fmt.Errorf("%s%w", label, err))
			} else {
				fmt.Fprintf(cmd.OutOrStdout(), "%s%s %d segments, %s.\n", label, verb, len(items), units.Size(total))
				printReach(cmd.OutOrStdout(), reach, "Repeat this when they are back.")
			}
		}
		return failed(errors.Join(errs...))
	}
	return cmd
}

// loadAll loads items in order, and returns their size.
func loadAll(cmd *cobra.Command, items []warm.Item, load func(context.Context, warm.Item) (int64, error)) (total int64, err error) {
	show := progress(cmd, "warming")
	for i, item := range items {
		size, err := load(cmd.Context(), item)
		if err != nil {
			name := path.Base(syntax.Path(item.URL)) // neither its folder nor its query, which may hold a token
			return 0, fmt.Errorf("%q, after %d of %d: %w", name, i, len(items), err)
		}
		total += size
		show(i+1, len(items))
	}
	return total, nil
}

// administers reports whether an admin listener belongs to the proxy at a URL.
func administers(ctx context.Context, client admin.Client, u *url.URL) bool {
	var status admin.Status
	if !config.IsLoopback(u.Hostname()) || client.Call(ctx, "/api/status", nil, &status) != nil {
		return false
	}
	return slices.ContainsFunc(status.Listen, func(address string) bool {
		_, port, _ := net.SplitHostPort(address)
		return port == u.Port() || u.Port() == "" && (port == "80" || port == "443")
	})
}
