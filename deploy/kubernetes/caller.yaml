# A StatefulSet, so that a replica comes back to its own journal and stores what is left in it.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: caller
spec:
  replicas: 2
  # Cluster DNS caches for up to 30 s, and gateways must learn of a new pod before the last old one goes.
  minReadySeconds: 35
  serviceName: caller-replicas
  selector:
    matchLabels: { app: caller }
  template:
    metadata:
      labels: { app: caller }
    spec:
      # 5 s of SHUTDOWN_DELAY_MS, up to 30 s for a reply, and time to flush.
      terminationGracePeriodSeconds: 50
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: caller }
      containers:
        - name: caller
          image: twotier
          args: [caller]
          ports:
            - { name: http, containerPort: 8081 }
          env:
            - { name: PORT, value: "8081" }
            - { name: SHUTDOWN_DELAY_MS, value: "5000" }
            - name: DATABASE_URL
              valueFrom:
                secretKeyRef: { name: twotier, key: caller-database-url }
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
          volumeMounts:
            - { name: journal, mountPath: /data }
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # Twice the default CALLER_JOURNAL_MAX_BYTES.
          requests: { storage: 2Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: caller
spec:
  selector: { app: caller }
  ports:
    - { name: http, port: 8081, targetPort: http, appProtocol: kubernetes.io/h2c }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: caller
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: caller }
---
# Headless: its name stands for every ready pod, so the gateway can balance each call.
apiVersion: v1
kind: Service
metadata:
  name: caller-replicas
spec:
  clusterIP: None
  selector: { app: caller }
  ports:
    - { name: http, port: 8081, targetPort: http }
