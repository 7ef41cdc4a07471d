apiVersion: apps/v1
kind: Deployment
metadata:
  name: psa-scheduler
spec:
  template:
    spec:
      containers:
        - name: psa
          env:
            # The image asks for all GPUs. Only a pod that claims some has that
            # narrowed by the device plugin.
            - name: NVIDIA_VISIBLE_DEVICES
              value: void
