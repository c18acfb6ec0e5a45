# Alert rules for Prometheus, which is taken to scrape the admin listeners in a job named mproxy.
groups:
  - name: mproxy
    rules:
      - alert: MproxyDown
        expr: up{job="mproxy"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "mproxy is not answering."}
      - alert: MproxyFailingViewers
        expr: sum by (instance) (rate(mproxy_responses_total{class=~"5xx|broken"}[5m])) / sum by (instance) (rate(mproxy_responses_total[5m])) > 0.02
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 2% of replies are errors."}
      - alert: MproxyOriginFailing
        expr: rate(mproxy_by_origin_failures_total[5m]) / rate(mproxy_by_origin_requests_total[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over a tenth of the requests to an origin fail."}
      - alert: MproxyServerDown
        expr: mproxy_server_up == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The server {{ $labels.server }} fails its requests."}
      - alert: MproxyServerStalled
        expr: mproxy_server_stalled_streams > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The server {{ $labels.server }} has frozen or lost live streams that another carries on."}
      - alert: MproxyBucketFailing
        expr: mproxy_by_origin_bucket_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "A bucket cannot be read: {{ $labels.code }}."}
      - alert: MproxySlow
        expr: histogram_quantile(0.5, rate(mproxy_first_byte_seconds_bucket[5m])) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Half of the replies take over 2.5 seconds to begin."}
      - alert: MproxyDiskFailing
        expr: max by (instance, disk) (mproxy_drive_state{state=~"failing|set_aside"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A disk takes no writes, or is set aside."}
      - alert: MproxyFileSystemFull
        expr: mproxy_drive_short_bytes / mproxy_drive_size_bytes > 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A file system has no room for over a tenth of its cache."}
      - alert: MproxyMostlyPinned
        expr: mproxy_pinned_bytes / ignoring (tier) (mproxy_cache_size_bytes{tier="disk"} > 0) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Over half of the disk is pinned."}
      - alert: MproxyRefusingConnections
        expr: rate(mproxy_refused_connections_total[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Connections are refused at max-connections."}
      - alert: MproxyShortOfMemory
        expr: rate(mproxy_unbuffered_responses_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Responses go uncached for want of memory-size."}
      - alert: MproxyCertificateExpiring
        expr: mproxy_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A certificate is missing, or ends within 14 days."}
      - alert: MproxyReloadFailed
        expr: mproxy_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The last reload or upgrade failed, so the old settings are in force."}
      - alert: MproxyCutOffFromFleet
        expr: mproxy_fleet_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A node is cut off from NATS, so the fleet's purges do not reach it."}
      - alert: MproxyPanicked
        expr: increase(mproxy_panics_total[1h]) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A request ended in a panic. Please report the log."}
