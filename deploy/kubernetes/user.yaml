apiVersion: apps/v1
kind: Deployment
metadata:
  name: user
spec:
  replicas: 2
  # Cluster DNS caches for up to 30 s, and gateways must learn of a new pod before the last old one goes.
  minReadySeconds: 35
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: user }
  template:
    metadata:
      labels: { app: user }
    spec:
      # 5 s of SHUTDOWN_DELAY_MS, up to 30 s for a reply, and time to flush.
      terminationGracePeriodSeconds: 50
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: user }
      containers:
        - name: user
          image: twotier
          args: [user]
          ports:
            - { name: http, containerPort: 8080 }
          env:
            - { name: PORT, value: "8080" }
            - { name: SHUTDOWN_DELAY_MS, value: "5000" }
            - name: DATABASE_URL
              valueFrom:
                secretKeyRef: { name: twotier, key: user-database-url }
          startupProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 1
            failureThreshold: 60
          # Not /healthz: a restart does not mend a database.
          livenessProbe:
            httpGet: { path: /health, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 2
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: user
spec:
  selector: { app: user }
  ports:
    - { name: http, port: 8080, targetPort: http, appProtocol: kubernetes.io/h2c }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: user
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: user }
---
# Headless: its name stands for every ready pod, so the gateway can balance each call.
apiVersion: v1
kind: Service
metadata:
  name: user-replicas
spec:
  clusterIP: None
  selector: { app: user }
  ports:
    - { name: http, port: 8080, targetPort: http }
