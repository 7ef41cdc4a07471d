# For the --config-file of the Inference Extension's endpoint picker, v1.5. It
# would otherwise look for vLLM's metrics. The scorers and their weights are the
# picker's defaults, which any configuration replaces.
apiVersion: inference.networking.x-k8s.io/v1alpha1
kind: EndpointPickerConfig
plugins:
  - type: queue-scorer
  - type: kv-cache-utilization-scorer
  - type: prefix-cache-scorer
  - type: core-metrics-extractor
    parameters:
      defaultEngine: psa
      engineConfigs:
        - name: psa
          queuedRequestsSpec: psa_requests_waiting
          runningRequestsSpec: psa_requests_running
          kvUsageSpec: psa_kv_cache_usage_ratio
          cacheInfoSpec: psa_cache_config_info
schedulingProfiles:
  - name: default
    plugins:
      - {pluginRef: queue-scorer, weight: 2}
      - {pluginRef: kv-cache-utilization-scorer, weight: 2}
      - {pluginRef: prefix-cache-scorer, weight: 3}
