# For docker-compose.yml.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

# A job for each service, since the alerts sum by job.
scrape_configs:
  - job_name: twotier-user
    static_configs:
      - targets: ["user:8080"]
  - job_name: twotier-caller
    static_configs:
      - targets: ["caller:8081"]
  - job_name: twotier-gateway
    static_configs:
      - targets: ["gateway:8000"]
