package admin

import (
	"context"
	"net/http"
	"strings"

	"mproxy/internal/service/fleet"
	"mproxy/proxy"
)

// This file has what the routes do differently in a fleet.

func (h *Handler) fleetView(w http.ResponseWriter, r *http.Request) {
	if f := h.opts.Fleet; f != nil {
		reply(w, http.StatusOK, f.View(r.Context()))
	} else {
		reply(w, http.StatusOK, fleet.ViewAlone(h.proxy, h.opts.Name, h.opts.Version))
	}
}

// purgeAll purges the fleet, or else this node, for which the reach is nil.
func (h *Handler) purgeAll(ctx context.Context, order proxy.PurgeOrder) (proxy.PurgeResult, *fleet.Reach, error) {
	if f := h.opts.Fleet; f != nil {
		return f.Purge(ctx, order)
	}
	result, err := h.proxy.PurgeBy(ctx, order)
	return result, nil, err
}

// warmAll is like purgeAll.
func (h *Handler) warmAll(ctx context.Context, order fleet.WarmOrder) (int64, *fleet.Reach, error) {
	if f := h.opts.Fleet; f != nil {
		return f.Warm(ctx, order)
	}
	size, err := h.proxy.Warm(ctx, order.Host, order.Target, order.Offset, order.Length, order.Mode)
	return size, nil, err
}

func (h *Health) fleet(c fleet.Condition) {
	if c.Trouble != "" {
		h.warn("This node is cut off from NATS, so the fleet's purges do not reach it: %s.", c.Trouble)
	} else if len(c.Away) > 0 {
		h.Notes = append(h.Notes, "These nodes of the fleet are away: "+strings.Join(c.Away, ", ")+".")
	}
	if c.Undurable != "" {
		h.warn("One of the fleet's purges failed here, and the next start applies it again: %s.", c.Undurable)
	}
	if c.Namesake {
		h.warn("Another node has this one's name, so a purge may return before both have applied it. Give each its own node-name.")
	}
}

func (m metrics) fleet(c fleet.Condition) {
	const nodesHelp = "The fleet's nodes, as this one sees them."
	m.flag("fleet_connected", "1 while this node can read the fleet's purges from NATS.", c.Trouble == "")
	m.gauge("fleet_nodes", nodesHelp, float64(c.Live), "state", "live")
	m.gauge("fleet_nodes", nodesHelp, float64(len(c.Away)), "state", "away")
	m.gauge("fleet_purge_position", "The number of the last of the fleet's purges that this node has applied.", float64(c.Applied))
	m.counter("fleet_revalidations", "Times that this node marked everything stale, since it may have missed a purge.", c.Revalidations)
}
