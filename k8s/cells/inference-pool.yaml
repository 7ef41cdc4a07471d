apiVersion: inference.networking.k8s.io/v1
kind: InferencePool
metadata:
  name: psa
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: psa
      app.kubernetes.io/component: scheduler
  targetPorts:
    - number: 8000
  endpointPickerRef:
    name: psa-picker
    port:
      number: 9002
    # Any cell can serve any request, only with fewer cache hits.
    failureMode: FailOpen
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: psa
spec:
  parentRefs:
    - name: inference-gateway
  rules:
    # Not all of /v1: the metrics and the probes answer there too, with no key,
    # and must stay inside the cluster.
    - matches:
        - path: {type: Exact, value: /v1/chat/completions}
        - path: {type: Exact, value: /v1/completions}
        - path: {type: Exact, value: /v1/responses}
      backendRefs:
        - group: inference.networking.k8s.io
          kind: InferencePool
          name: psa
      # A long prompt can take minutes. Zero is no limit.
      timeouts:
        request: 0s
    # The endpoint picker refuses any body but those three, so the rest of the
    # API goes to any cell.
    - matches:
        - path: {type: Exact, value: /v1/messages}
        - path: {type: Exact, value: /v1/messages/count_tokens}
        - path: {type: PathPrefix, value: /v1/models}
        - path: {type: Exact, value: /v1/tokenize}
        - path: {type: Exact, value: /v1/detokenize}
        - path: {type: Exact, value: /v1/tokenizer_info}
        - path: {type: Exact, value: /v1/apply-template}
        - path: {type: Exact, value: /v1/props}
        - path: {type: Exact, value: /tokenize}
        - path: {type: Exact, value: /detokenize}
        - path: {type: Exact, value: /tokenizer_info}
      backendRefs:
        - name: psa-cells
          port: 8000
      timeouts:
        request: 0s
---
# Without the label that the ServiceMonitor selects, which would count each
# scheduler twice.
apiVersion: v1
kind: Service
metadata:
  name: psa-cells
spec:
  selector:
    app.kubernetes.io/name: psa
    app.kubernetes.io/component: scheduler
  ports:
    - name: http
      port: 8000
      targetPort: http
