# promtool test rules alerts_test.yaml. Instance a has each trouble, and b has none.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="mproxy",instance="a"}', values: 0x30}
      - {series: 'up{job="mproxy",instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: MproxyDown, eval_time: 0m}
      - alertname: MproxyDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical, job: mproxy}
            exp_annotations: {summary: "mproxy is not answering."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_responses_total{instance="a",class="5xx"}', values: 0+10x30}
      - {series: 'mproxy_responses_total{instance="a",class="2xx"}', values: 0+100x30}
      - {series: 'mproxy_responses_total{instance="b",class="5xx"}', values: 0+1x30}
      - {series: 'mproxy_responses_total{instance="b",class="2xx"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: MproxyFailingViewers, eval_time: 0m}
      - alertname: MproxyFailingViewers
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "Over 2% of replies are errors."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_by_origin_failures_total{instance="a",origin="vod"}', values: 0+20x30}
      - {series: 'mproxy_by_origin_requests_total{instance="a",origin="vod"}', values: 0+100x30}
      - {series: 'mproxy_by_origin_failures_total{instance="b",origin="vod"}', values: 0+2x30}
      - {series: 'mproxy_by_origin_requests_total{instance="b",origin="vod"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: MproxyOriginFailing, eval_time: 0m}
      - alertname: MproxyOriginFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, origin: vod}
            exp_annotations: {summary: "Over a tenth of the requests to an origin fail."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_server_up{instance="a",origin="live",server="http://one"}', values: 0x30}
      - {series: 'mproxy_server_up{instance="a",origin="live",server="http://two"}', values: 1x30}
      - {series: 'mproxy_server_up{instance="b",origin="live",server="http://one"}', values: 1x30}
    alert_rule_test:
      - {alertname: MproxyServerDown, eval_time: 0m}
      - alertname: MproxyServerDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, origin: live, server: "http://one"}
            exp_annotations: {summary: "The server http://one fails its requests."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_server_stalled_streams{instance="a",origin="live",server="http://one"}', values: 2x30}
      - {series: 'mproxy_server_stalled_streams{instance="a",origin="live",server="http://two"}', values: 0x30}
      - {series: 'mproxy_server_stalled_streams{instance="b",origin="live",server="http://one"}', values: 0x30}
    alert_rule_test:
      - {alertname: MproxyServerStalled, eval_time: 0m}
      - alertname: MproxyServerStalled
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, origin: live, server: "http://one"}
            exp_annotations: {summary: "The server http://one has frozen or lost live streams that another carries on."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_first_byte_seconds_bucket{instance="a",le="2.5"}', values: 0+10x30}
      - {series: 'mproxy_first_byte_seconds_bucket{instance="a",le="10"}', values: 0+100x30}
      - {series: 'mproxy_first_byte_seconds_bucket{instance="a",le="+Inf"}', values: 0+100x30}
      - {series: 'mproxy_first_byte_seconds_bucket{instance="b",le="2.5"}', values: 0+95x30}
      - {series: 'mproxy_first_byte_seconds_bucket{instance="b",le="10"}', values: 0+100x30}
      - {series: 'mproxy_first_byte_seconds_bucket{instance="b",le="+Inf"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: MproxySlow, eval_time: 0m}
      - alertname: MproxySlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Half of the replies take over 2.5 seconds to begin."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_drive_state{instance="a",disk="/d",state="set_aside"}', values: 1x30}
      - {series: 'mproxy_drive_state{instance="b",disk="/d",state="set_aside"}', values: 0x30}
      - {series: 'mproxy_drive_state{instance="b",disk="/d",state="ready"}', values: 1x30}
    alert_rule_test:
      - {alertname: MproxyDiskFailing, eval_time: 0m}
      - alertname: MproxyDiskFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, disk: /d}
            exp_annotations: {summary: "A disk takes no writes, or is set aside."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_drive_short_bytes{instance="a",disk="/d"}', values: 30x30}
      - {series: 'mproxy_drive_size_bytes{instance="a",disk="/d"}', values: 100x30}
      - {series: 'mproxy_drive_short_bytes{instance="b",disk="/d"}', values: 0x30}
      - {series: 'mproxy_drive_size_bytes{instance="b",disk="/d"}', values: 100x30}
    alert_rule_test:
      - {alertname: MproxyFileSystemFull, eval_time: 0m}
      - alertname: MproxyFileSystemFull
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, disk: /d}
            exp_annotations: {summary: "A file system has no room for over a tenth of its cache."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_pinned_bytes{instance="a"}', values: 60x30}
      - {series: 'mproxy_cache_size_bytes{instance="a",tier="disk"}', values: 100x30}
      - {series: 'mproxy_pinned_bytes{instance="b"}', values: 10x30}
      - {series: 'mproxy_cache_size_bytes{instance="b",tier="disk"}', values: 100x30}
    alert_rule_test:
      - {alertname: MproxyMostlyPinned, eval_time: 0m}
      - alertname: MproxyMostlyPinned
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Over half of the disk is pinned."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_refused_connections_total{instance="a"}', values: 0+5x30}
      - {series: 'mproxy_refused_connections_total{instance="b"}', values: 5x30}
    alert_rule_test:
      - {alertname: MproxyRefusingConnections, eval_time: 0m}
      - alertname: MproxyRefusingConnections
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "Connections are refused at max-connections."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_unbuffered_responses_total{instance="a"}', values: 0+5x30}
      - {series: 'mproxy_unbuffered_responses_total{instance="b"}', values: 5x30}
    alert_rule_test:
      - {alertname: MproxyShortOfMemory, eval_time: 0m}
      - alertname: MproxyShortOfMemory
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Responses go uncached for want of memory-size."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_certificate_expiry_timestamp_seconds{instance="a",name="v"}', values: 86400x30}
      - {series: 'mproxy_certificate_expiry_timestamp_seconds{instance="b",name="v"}', values: 8640000x30}
    alert_rule_test:
      - {alertname: MproxyCertificateExpiring, eval_time: 0m}
      - alertname: MproxyCertificateExpiring
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning, name: v}
            exp_annotations: {summary: "A certificate is missing, or ends within 14 days."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_reload_failed{instance="a"}', values: 1x30}
      - {series: 'mproxy_reload_failed{instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: MproxyReloadFailed, eval_time: 0m}
      - alertname: MproxyReloadFailed
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "The last reload or upgrade failed, so the old settings are in force."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_panics_total{instance="a"}', values: 0x5 1x25}
      - {series: 'mproxy_panics_total{instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: MproxyPanicked, eval_time: 0m}
      - alertname: MproxyPanicked
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "A request ended in a panic. Please report the log."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_by_origin_bucket_failing{instance="a",origin="vod",code="SignatureDoesNotMatch"}', values: 1x30}
      - {series: 'mproxy_by_origin_bucket_failing{instance="b",origin="vod"}', values: 0x30}
    alert_rule_test:
      - {alertname: MproxyBucketFailing, eval_time: 0m}
      - alertname: MproxyBucketFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical, origin: vod, code: SignatureDoesNotMatch}
            exp_annotations: {summary: "A bucket cannot be read: SignatureDoesNotMatch."}
  - interval: 1m
    input_series:
      - {series: 'mproxy_fleet_connected{instance="a"}', values: 0x30}
      - {series: 'mproxy_fleet_connected{instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: MproxyCutOffFromFleet, eval_time: 0m}
      - alertname: MproxyCutOffFromFleet
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "A node is cut off from NATS, so the fleet's purges do not reach it."}
