# Two cells behind a gateway. To add one, copy a/ and list the copy here.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - a
  - b
  - inference-pool.yaml
configMapGenerator:
  - name: psa-picker
    files:
      - picker.yaml
    options:
      disableNameSuffixHash: true
