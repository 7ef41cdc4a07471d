# What the scheduler's pod and the nodes' pods have in common. The target in
# kustomization.yaml stands in for this kind and name.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      automountServiceAccountToken: false
      # Otherwise the Services would add PSA_* variables that are no settings.
      enableServiceLinks: false
      # PSA_DRAIN_TIMEOUT, and time to stop and to finish writing the cache.
      terminationGracePeriodSeconds: 160
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: psa
          image: psa
          envFrom:
            - configMapRef:
                name: psa-settings
          env:
            - name: PSA_WORKER_SECRET
              valueFrom:
                secretKeyRef:
                  name: psa-secrets
                  key: worker-secret
          startupProbe:
            httpGet:
              path: /live
              port: http
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet:
              path: /live
              port: http
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /health
              port: http
            periodSeconds: 2
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: model
              mountPath: /model
              readOnly: true
            # `psa doctor` needs somewhere to write.
            - name: scratch
              mountPath: /var/tmp
      volumes:
        - name: scratch
          emptyDir:
            sizeLimit: 1Gi
        - name: model
          persistentVolumeClaim:
            claimName: psa-model
            readOnly: true
