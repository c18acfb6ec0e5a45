package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"mproxy/internal/lab/report"
	"mproxy/internal/service/admin"
	"mproxy/internal/service/config"
	"mproxy/internal/service/fleet"
	"mproxy/internal/syntax"
	"mproxy/internal/units"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show every node of a fleet, their totals and the top titles",
		Long:    "Status asks any one node for the state of its fleet. A node that is in no fleet shows itself.\nTotals count from each node's start.",
		Example: "  mproxy status\n  mproxy status --admin 10.0.0.1:9090 --json",
		Args:    cobra.NoArgs,
	}
	node := cmd.Flags().String("admin", config.DefaultAdmin, "admin listener of any node")
	asJSON := cmd.Flags().Bool("json", false, "print the answer of /api/fleet")
	token := tokenFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), 10*time.Second)
		defer cancel()
		var view fleet.View
		if err := (admin.Client{Address: *node, Token: token()}).Call(ctx, "/api/fleet", nil, &view); err != nil {
			return failed(err)
		}
		if view.NATS == "unreachable" {
			fmt.Fprintln(cmd.ErrOrStderr(), "warning: this node is cut off from NATS, so it knows only its own state")
		}
		if *asJSON {
			return failed(report.WriteJSON(cmd.OutOrStdout(), view))
		}
		return failed(printView(cmd.OutOrStdout(), &view))
	}
	return cmd
}

func printView(out io.Writer, view *fleet.View) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(name, state string, t *fleet.Totals) {
		fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%s\t%s\t%s\t%.3f\t%s of %s\n", syntax.Printable(name), syntax.Printable(state), t.Viewers, t.Requests,
			units.Size(t.ServedBytes), units.Size(t.OriginBytes), units.Size(t.PeerBytes), t.ByteHitRatio, units.Size(t.DiskUsed), units.Size(t.DiskSize))
	}
	fmt.Fprintln(table, "node\tstate\tviewers\trequests\tserved\tfrom origin\tfrom peers\tbyte hit ratio\tdisk")
	up := 0
	for i := range view.Nodes {
		if n := &view.Nodes[i]; n.State == "away" || n.State == "unknown" {
			fmt.Fprintf(table, "%s\t%s\t\t\t\t\t\t\tlast seen %s\n", syntax.Printable(n.Name), syntax.Printable(n.State), n.LastSeen.Format(time.RFC3339))
		} else {
			up++
			row(n.Name, n.State, &n.Totals)
		}
	}
	if len(view.Nodes) > 1 {
		row("total", fmt.Sprintf("%d of %d", up, len(view.Nodes)), &view.Totals)
	}
	if len(view.Titles) > 0 {
		fmt.Fprintln(table, "\nplays an hour\tviewers\ttitle")
	}
	for _, t := range view.Titles {
		fmt.Fprintf(table, "%.1f\t%d\t%s\n", t.PlaysPerHour, t.Viewers, syntax.Printable(t.Name))
	}
	return table.Flush()
}

// printReach says which nodes of a fleet an order has reached, and what becomes of those that are away. reach is nil without a fleet.
func printReach(out io.Writer, reach *fleet.Reach, ifAway string) {
	if reach == nil {
		return
	}
	fmt.Fprintf(out, "Reached: %s.\n", syntax.Printable(strings.Join(reach.Applied, ", ")))
	if len(reach.Away) > 0 {
		fmt.Fprintf(out, "Away: %s. %s\n", syntax.Printable(strings.Join(reach.Away, ", ")), ifAway)
	}
}
