# Three nodes on a NATS with JetStream that you run. See docs/cluster.md.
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
kind: Deployment
metadata:
  name: topkd
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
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
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: topkd }
      containers:
        - name: topkd
          image: topkd
          imagePullPolicy: IfNotPresent
          env:
            - { name: TOPKD_NATS, value: "nats://nats:4222" }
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
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: topkd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: topkd }
