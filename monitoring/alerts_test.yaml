# For `promtool test rules`. Each alert must fire for the instance "bad", and for
# none of those that only come close.
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: up{job="psa", instance="bad"}
        values: 0x10
      - series: up{job="psa", instance="good"}
        values: 1 1 1 1 0 0 0
      - series: up{job="other", instance="other"}
        values: 0x10
    alert_rule_test:
      - {alertname: PsaTargetDown, eval_time: 4m, exp_alerts: []}
      - alertname: PsaTargetDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: psa, instance: bad, severity: critical}
            exp_annotations:
              summary: bad cannot be scraped

  - interval: 1m
    input_series:
      - series: psa_workers{instance="bad", state="serving"}
        values: 0x10
      - series: psa_workers{instance="bad", state="draining"}
        values: 1x10
      - series: psa_workers{instance="good", state="serving"}
        values: 1x10
      - series: psa_workers{instance="good", state="draining"}
        values: 0x10
    alert_rule_test:
      - {alertname: PsaNoWorker, eval_time: 4m, exp_alerts: []}
      - alertname: PsaNoWorker
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: bad has no worker that takes requests

  - interval: 1m
    input_series:
      - series: psa_request_errors_total{instance="bad", cause="unavailable"}
        values: 0+1x20
      - series: psa_requests_finished_total{instance="bad", reason="stop"}
        values: 0x20
      - series: psa_request_errors_total{instance="good", cause="internal"}
        values: 0+4x20
      - series: psa_request_errors_total{instance="good", cause="invalid"}
        values: 0+500x20
      - series: psa_requests_finished_total{instance="good", reason="stop"}
        values: 0+100x20
    alert_rule_test:
      - {alertname: PsaRequestsFailing, eval_time: 9m, exp_alerts: []}
      - alertname: PsaRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: bad fails more than one request for every 20 that finish

  - interval: 1m
    input_series:
      - series: psa_request_errors_total{instance="bad", cause="overloaded"}
        values: 0+1x20
      - series: psa_request_errors_total{instance="good", cause="overloaded"}
        values: 0 900x20
    alert_rule_test:
      - {alertname: PsaOverloaded, eval_time: 9m, exp_alerts: []}
      - alertname: PsaOverloaded
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: bad refuses requests because its queue is full

  - interval: 1m
    input_series:
      - series: psa_queue_delay_seconds_bucket{instance="bad", le="30"}
        values: 0+80x20
      - series: psa_queue_delay_seconds_bucket{instance="bad", le="60"}
        values: 0+100x20
      - series: psa_queue_delay_seconds_bucket{instance="bad", le="+Inf"}
        values: 0+100x20
      - series: psa_queue_delay_seconds_bucket{instance="good", le="30"}
        values: 0+95x20
      - series: psa_queue_delay_seconds_bucket{instance="good", le="60"}
        values: 0+100x20
      - series: psa_queue_delay_seconds_bucket{instance="good", le="+Inf"}
        values: 0+100x20
    alert_rule_test:
      - {alertname: PsaQueueSlow, eval_time: 9m, exp_alerts: []}
      - alertname: PsaQueueSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A tenth of the requests at bad wait for over 30 s

  - interval: 1m
    input_series:
      - series: psa_request_errors_total{instance="bad", cause="kills_workers"}
        values: 0x15 1x5
      - series: psa_request_errors_total{instance="good", cause="kills_workers"}
        values: 0 1x20
    alert_rule_test:
      - alertname: PsaRequestKilledWorkers
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A request at bad kept killing its workers

  - interval: 1m
    input_series:
      - series: psa_process_restarts_total{instance="bad", process="worker", cause="died"}
        values: 0x15 1 2x5
      - series: psa_process_restarts_total{instance="bad", process="worker", cause="hung"}
        values: 0x15 1x5
      - series: psa_process_restarts_total{instance="good", process="worker", cause="died"}
        values: 0x15 1 2x5
    alert_rule_test:
      - alertname: PsaProcessRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {process: worker, instance: bad, severity: warning}
            exp_annotations:
              summary: A worker at bad keeps being restarted

  - interval: 1m
    input_series:
      - series: psa_cache_stalled_seconds_total{instance="bad", worker="0"}
        values: 0+40x20
      - series: psa_worker_step_seconds_sum{instance="bad", worker="0", phase="decode"}
        values: 0+30x20
      - series: psa_worker_step_seconds_sum{instance="bad", worker="0", phase="prefill"}
        values: 0+30x20
      - series: psa_cache_stalled_seconds_total{instance="good", worker="0"}
        values: 0+20x20
      - series: psa_worker_step_seconds_sum{instance="good", worker="0", phase="decode"}
        values: 0+30x20
      - series: psa_worker_step_seconds_sum{instance="good", worker="0", phase="prefill"}
        values: 0+30x20
    alert_rule_test:
      - {alertname: PsaCacheThrashing, eval_time: 14m, exp_alerts: []}
      - alertname: PsaCacheThrashing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {worker: "0", instance: bad, severity: warning}
            exp_annotations:
              summary: A worker at bad waits for loads in over half of its step time

  - interval: 1m
    input_series:
      - series: psa_cache_damaged_blocks_total{instance="bad"}
        values: 0x5 3x5
      - series: psa_cache_damaged_blocks_total{instance="good"}
        values: 0x10
    alert_rule_test:
      - alertname: PsaCacheDamaged
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A worker at bad read damaged blocks from its disk

  - interval: 1m
    input_series:
      - series: psa_attention_audited_mass_sum{instance="bad"}
        values: 0+8x60
      - series: psa_attention_audited_mass_count{instance="bad"}
        values: 0+10x60
      - series: psa_attention_audited_mass_sum{instance="good"}
        values: 0+9x60
      - series: psa_attention_audited_mass_count{instance="good"}
        values: 0+10x60
      - series: psa_attention_audited_mass_sum{instance="idle"}
        values: 0+0.5x60
      - series: psa_attention_audited_mass_count{instance="idle"}
        values: 0+1x60
    alert_rule_test:
      - {alertname: PsaAttentionMassLow, eval_time: 30m, exp_alerts: []}
      - alertname: PsaAttentionMassLow
        eval_time: 60m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Attention at bad covers under 85% of the weight

  - interval: 1m
    input_series:
      - series: psa_workers{job="bad", instance="a"}
        values: 1x5 stale
      # Replaced by a pod with another address.
      - series: psa_workers{job="good", instance="b"}
        values: 1x5 stale
      - series: psa_workers{job="good", instance="c"}
        values: _x8 1x20
    alert_rule_test:
      - {alertname: PsaSchedulerAbsent, eval_time: 10m, exp_alerts: []}
      - alertname: PsaSchedulerAbsent
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: No scheduler's metrics arrive for bad

  - interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: PsaSchedulerAbsent
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No scheduler's metrics arrive
