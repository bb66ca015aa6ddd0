FROM prom/prometheus:v3.5.0
# Prometheus runs as nobody, who could not read a mounted checkout that was made under `umask 077`.
COPY --chown=65534:65534 prometheus.yml alerts.yml /etc/prometheus/
