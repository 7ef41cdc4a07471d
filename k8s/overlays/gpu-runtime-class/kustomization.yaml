# For a cluster, such as k3s, in which NVIDIA's container runtime is not the default.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../gpu
patches:
  - target:
      kind: StatefulSet
    patch: |
      - {op: add, path: /spec/template/spec/runtimeClassName, value: nvidia}
