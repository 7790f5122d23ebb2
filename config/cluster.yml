# Three NATS servers and three topkd nodes, published on loopback only:
#   docker compose -f config/cluster.yml up --build
name: topkd-cluster

x-nats: &nats
  image: nats:2.15
  restart: unless-stopped

x-topkd: &topkd
  build: ..
  restart: unless-stopped
  environment:
    TOPKD_NATS: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  depends_on: [nats-1, nats-2, nats-3]

services:
  nats-1:
    <<: *nats
    command: --config /etc/nats.conf --name nats-1
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-1:/data"]
  nats-2:
    <<: *nats
    command: --config /etc/nats.conf --name nats-2
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-2:/data"]
  nats-3:
    <<: *nats
    command: --config /etc/nats.conf --name nats-3
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-3:/data"]

  topkd-1:
    <<: *topkd
    ports: ["127.0.0.1:7755:7755"]
  topkd-2:
    <<: *topkd
    ports: ["127.0.0.1:7756:7755"]
  topkd-3:
    <<: *topkd
    ports: ["127.0.0.1:7757:7755"]

volumes:
  nats-1:
  nats-2:
  nats-3:
