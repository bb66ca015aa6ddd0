groups:
  - name: twotier
    rules:
      - alert: TwotierDown
        expr: up == 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} does not answer"

      # 502 and 504 are left out: they are the faults of the caller's targets.
      - alert: TwotierErrors
        expr: |
          sum by (job) (rate(twotier_requests_total{status=~"500|503",route=~"/api/.*|/.*Service/.*"}[5m]))
            / sum by (job) (rate(twotier_requests_total{route=~"/api/.*|/.*Service/.*"}[5m])) > 0.02
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "More than 2% of the requests to {{ $labels.job }} fail"

      - alert: TwotierCallsLost
        expr: |
          increase(twotier_journal_dropped_records_total[10m]) > 0
            or increase(twotier_journal_set_aside_records_total[10m]) > 0
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} answered calls that have no row"

      # A missing table, privilege or partition, a wrong password, a full disk. A failover is shorter.
      - alert: TwotierJournalBlocked
        expr: twotier_journal_blocked == 1
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "The database refuses the calls of {{ $labels.instance }}, and its log says why"

      - alert: TwotierJournalBehind
        expr: twotier_journal_oldest_age_seconds > 300
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "Calls on {{ $labels.instance }} have waited over 5 minutes for the database"

      - alert: TwotierBreakerOpen
        expr: twotier_breaker_open == 1
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "The gateway cannot reach {{ $labels.backend }}"

      - alert: TwotierPoolExhausted
        expr: min_over_time(twotier_db_pool_waiting[5m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: "Queries on {{ $labels.instance }} keep waiting for a connection"

      - alert: TwotierEventLoopSlow
        expr: nodejs_eventloop_lag_p99_seconds > 0.25
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} is short of CPU"
