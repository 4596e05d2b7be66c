# Prometheus alert rules. List this file under `rule_files`; see docs/monitoring.md.
groups:
  - name: warmget
    rules:
      - alert: WarmgetDiskFailing
        expr: warmget_degraded == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The cache's disk on {{ $labels.instance }} is failing, so reads go to the origin.
          action: Read the log for the cause, and run `warmget doctor`.

      - alert: WarmgetDiskTooSmall
        expr: >-
          sum without (bucket) (warmget_disk_bytes) + warmget_disk_free_bytes
          < 0.95 * warmget_capacity_bytes
          and warmget_disk_free_bytes < 0.1 * warmget_capacity_bytes
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk on {{ $labels.instance }} will fill before the cache reaches its size.
          action: Lower cache.size, or give the cache a larger volume.

      - alert: WarmgetRequestsFailing
        # For each instance, more than 1 in 100 reads; or any at all while no read succeeds.
        expr: >-
          sum without (class) (rate(warmget_errors_total{class=~"5xx|cut_off"}[5m])) > 0
          unless sum without (class) (rate(warmget_errors_total{class=~"5xx|cut_off"}[5m]))
          <= 0.01 * sum without (bucket, outcome) (rate(warmget_requests_total[5m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of the requests to {{ $labels.instance }} fail.
          action: If the origin's errors have not risen too, look for a limit in the log.

      - alert: WarmgetOriginUnavailable
        expr: warmget_origin_trouble{kind=~"down|refusing"} == 1
        # Longer than the five minutes for which an origin that nobody asks again stays so marked.
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: The origin {{ $labels.origin }} of {{ $labels.instance }} is {{ $labels.kind }}.
          action: Read the log for the cause, and run `warmget doctor`.

      - alert: WarmgetOriginThrottling
        expr: warmget_origin_trouble{kind="throttling"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The origin {{ $labels.origin }} throttles {{ $labels.instance }}.
          action: Run fewer jobs at once, or spread the keys over more prefixes.

      - alert: WarmgetOriginFailing
        expr: >-
          sum without (class) (rate(warmget_origin_errors_total{class=~"5xx|broken_body"}[5m]))
          > 0.05 * sum without (operation) (rate(warmget_origin_request_seconds_count[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the requests from {{ $labels.instance }} to {{ $labels.origin }} fail.
          action: Run `warmget doctor`.

      - alert: WarmgetOriginRefusing
        expr: >-
          sum without (class) (rate(warmget_origin_errors_total{class="4xx"}[5m]))
          > 0.5 * sum without (operation) (rate(warmget_origin_request_seconds_count[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The origin {{ $labels.origin }} refuses most requests from {{ $labels.instance }}.
          action: Check whether its credentials have expired.

      - alert: WarmgetOriginSlow
        expr: >-
          histogram_quantile(0.9, sum without (operation)
          (rate(warmget_origin_request_seconds_bucket{operation=~"head|get"}[5m]))) > 2.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One in ten reads from {{ $labels.origin }} waits over 2.5 s for its first byte.
          action: Prefetch the data, or set versioning.max_age on buckets that validate.

      - alert: WarmgetJobFailed
        expr: increase(warmget_jobs_ended_total{state="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.kind }} job failed on {{ $labels.instance }}.
          action: The status page at /_/ lists the jobs.
