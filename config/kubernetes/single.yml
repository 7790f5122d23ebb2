# One node with a volume. See docs/docker.md.
apiVersion: v1
kind: Service
metadata:
  name: topkd
spec:
  selector: { app.kubernetes.io/name: topkd }
  ports:
    - { name: http, port: 7755, targetPort: http }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: topkd
spec:
  serviceName: topkd
  # A second replica would be a second, separate server. For more nodes, use cluster.yml.
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: topkd }
  template:
    metadata:
      labels: { app.kubernetes.io/name: topkd }
    spec:
      automountServiceAccountToken: false
      # A Service named topkd would otherwise add variables that start with TOPKD_.
      enableServiceLinks: false
      # This covers the shutdown delay, the drain and the last save.
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: topkd
          image: topkd
          imagePullPolicy: IfNotPresent
          env:
            # The volume's root belongs to root, and holds lost+found.
            - { name: TOPKD_DATA_DIR, value: /data/topkd }
            # The Service goes on sending requests for a moment after SIGTERM.
            - { name: TOPKD_SHUTDOWN_DELAY, value: 5s }
            - name: TOPKD_TOKEN
              valueFrom:
                secretKeyRef: { name: topkd, key: token }
          ports:
            - { name: http, containerPort: 7755 }
          # topkd takes half of the memory limit as its --max-memory.
          resources:
            requests: { cpu: 250m, memory: 1Gi }
            limits: { memory: 1Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 4Gi }
