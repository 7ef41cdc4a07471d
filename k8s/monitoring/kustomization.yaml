# For a cluster with the Prometheus Operator. One serves every cell of a namespace.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service-monitor.yaml
  - ../../monitoring
labels:
  # That chart's Prometheus ignores what lacks the name of its Helm release.
  - pairs:
      release: kube-prometheus-stack
