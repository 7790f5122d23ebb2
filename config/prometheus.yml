# Scrapes the topkd of compose.yml. Elsewhere, change the target.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert rules look for this job name.
  - job_name: topkd
    static_configs:
      - targets: ["topkd:7755"]
    # If the server has tokens, give Prometheus one with the read scope:
    # authorization:
    #   credentials_file: /etc/prometheus/topkd-token
