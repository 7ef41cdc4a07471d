# Prometheus alert rules. docs/operations.md says what to do about each, and
# alerts_test.yaml checks them.
groups:
  - name: psa
    rules:
      - alert: PsaTargetDown
        expr: up{job=~".*psa.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      # A target that is gone is not down, and every other rule then has no data.
      - alert: PsaSchedulerAbsent
        expr: >-
          group by (namespace, job) (last_over_time(psa_workers[1h]))
          unless group by (namespace, job) (psa_workers)
          or absent_over_time(psa_workers[1h])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No scheduler's metrics arrive{{ with $labels.job }} for {{ . }}{{ end }}"

      - alert: PsaNoWorker
        expr: sum without (state) (psa_workers{state="serving"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no worker that takes requests"

      # Only the causes that are the server's own fault.
      - alert: PsaRequestsFailing
        expr: >-
          sum without (cause) (rate(psa_request_errors_total{cause=~"unavailable|data_loss|internal"}[5m]))
          > 0.05 * sum without (reason) (rate(psa_requests_finished_total[5m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails more than one request for every 20 that finish"

      - alert: PsaOverloaded
        expr: sum without (cause) (rate(psa_request_errors_total{cause="overloaded"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests because its queue is full"

      - alert: PsaQueueSlow
        expr: histogram_quantile(0.9, rate(psa_queue_delay_seconds_bucket[5m])) > 30
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the requests at {{ $labels.instance }} wait for over 30 s"

      - alert: PsaRequestKilledWorkers
        expr: sum without (cause) (increase(psa_request_errors_total{cause="kills_workers"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A request at {{ $labels.instance }} kept killing its workers"

      - alert: PsaProcessRestarting
        expr: sum without (cause) (increase(psa_process_restarts_total[15m])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.process }} at {{ $labels.instance }} keeps being restarted"

      - alert: PsaCacheThrashing
        expr: >-
          rate(psa_cache_stalled_seconds_total[5m])
          > 0.5 * sum without (phase) (rate(psa_worker_step_seconds_sum[5m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A worker at {{ $labels.instance }} waits for loads in over half of its step time"

      - alert: PsaCacheDamaged
        expr: increase(psa_cache_damaged_blocks_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A worker at {{ $labels.instance }} read damaged blocks from its disk"

      # For the default --threshold of 0.95. A --max-error promises no mass, so it
      # may need a lower bound; docs/accuracy.md has a figure.
      - alert: PsaAttentionMassLow
        expr: >-
          rate(psa_attention_audited_mass_sum[30m]) / rate(psa_attention_audited_mass_count[30m]) < 0.85
          and increase(psa_attention_audited_mass_count[30m]) > 50
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Attention at {{ $labels.instance }} covers under 85% of the weight"
