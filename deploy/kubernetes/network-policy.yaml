# The services have no login. Only the gateway, a team's own services, and pods that are labelled
# as clients reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: services-are-internal
spec:
  podSelector:
    matchExpressions:
      - { key: app, operator: In, values: [user, caller] }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: gateway }
        - podSelector:
            matchLabels: { twotier-service: "true" }
        # Both labels: a pod cannot let itself in from a namespace that was not chosen.
        - namespaceSelector:
            matchLabels: { twotier-client: "true" }
          podSelector:
            matchLabels: { twotier-client: "true" }
      ports:
        - port: http
---
# The same for a team's own services. Label their pods, and name their port `http`.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: own-services-are-internal
spec:
  podSelector:
    matchLabels: { twotier-service: "true" }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: gateway }
        - podSelector:
            matchLabels: { twotier-service: "true" }
        - namespaceSelector:
            matchLabels: { twotier-client: "true" }
          podSelector:
            matchLabels: { twotier-client: "true" }
      ports:
        - port: http
