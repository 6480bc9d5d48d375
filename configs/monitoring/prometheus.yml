# Scrapes the meshd on this host, and those listed in nodes.yml. See docs/monitoring.md.

global:
  # A first verdict lasts 30 s, so a longer interval can miss it.
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: meshd
    static_configs:
      - targets: ["127.0.0.1:9477"]
    file_sd_configs:
      - files: [nodes.yml]
