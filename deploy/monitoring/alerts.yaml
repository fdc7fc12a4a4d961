# Prometheus rules for one deployment. docs/operations.md says what to do about each.
groups:
  - name: txcache
    rules:
      - alert: TxcacheNoLeader
        expr: absent(txcache_pincushion_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No pincushion leads, so the database serves every read."}
      - alert: TxcacheLagging
        expr: txcache_pincushion_ready == 0 or txcache_node_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is behind the database."}
      - alert: TxcacheNoStandby
        expr: sum(txcache_pincushion_ready) == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Losing the one pincushion would empty every cache.}
      - alert: TxcacheNewEra
        expr: sum(increase(txcache_pincushion_era_changes_total[10m])) > 0 or sum(increase(txcache_node_era_changes_total[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: Every cache was emptied.}
      - alert: TxcacheOldPin
        expr: txcache_pincushion_oldest_pin_age_seconds > 0.9 * txcache_pincushion_max_pin_age_seconds
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Pins hold back vacuum for as long as they are allowed to.}
      - alert: TxcacheWalRetained
        expr: txcache_pincushion_retained_wal_bytes > 4 * 1024 ^ 3
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The slot of {{ $labels.instance }} holds back over 4 GiB of WAL."}
      - alert: TxcacheNodesTooSmall
        expr: sum(rate(txcache_node_misses_total{cause="capacity"}[15m])) > 0.1 * sum(rate(txcache_node_hits_total[15m]))
        for: 30m
        labels: {severity: info}
        annotations: {summary: Values are evicted while they are still wanted.}
      - alert: TxcacheRefusals
        expr: rate(txcache_pincushion_refusals_total[5m]) > 0 or rate(txcache_node_refusals_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses calls as {{ $labels.code }}."}
      - alert: TxcacheClientFallbacks
        expr: rate(txcache_client_fallbacks_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has no fresh pins, and reads the database."}
      - alert: TxcacheMismatch
        expr: increase(txcache_client_mismatches_total[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: A cached value differed from what its function returns.}
