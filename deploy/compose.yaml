# Seven nodes, a gateway, an auditor and PostgreSQL, and on request a witness. See docs/running.md.
version: "3.9"

x-nacre: &nacre
  # With no name of its own, each service's image is tagged apart, and they share every layer.
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim-bookworm}
      BUILD_IMAGE: ${BUILD_IMAGE:-python:3.11-bookworm}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s

x-service: &service
  <<: *nacre
  restart: unless-stopped
  healthcheck: {interval: "${HEALTH_INTERVAL:-5s}"}
  depends_on:
    admin: {condition: service_completed_successfully}

x-node: &node
  <<: *service
  networks: [storage]
  environment: {NACRE_DATA: /node, NACRE_TLS: "true", NACRE_MANUAL: "${MANUAL:-false}"}

services:
  node-1: {<<: *node, command: node --name node-1, volumes: ["node-1:/node"]}
  node-2: {<<: *node, command: node --name node-2, volumes: ["node-2:/node"]}
  node-3: {<<: *node, command: node --name node-3, volumes: ["node-3:/node"]}
  node-4: {<<: *node, command: node --name node-4, volumes: ["node-4:/node"]}
  node-5: {<<: *node, command: node --name node-5, volumes: ["node-5:/node"]}
  node-6: {<<: *node, command: node --name node-6, volumes: ["node-6:/node"]}
  node-7: {<<: *node, command: node --name node-7, volumes: ["node-7:/node"]}

  gateway:
    <<: *service
    command: gateway --auditor https://auditor:7400
    networks: [front, outside, storage, database]
    ports: ["127.0.0.1:${PORT-7400}:7400"]
    volumes: &secrets ["cluster:/cluster:ro", "database-url:/database:ro", "scratch:/var/tmp"]
    environment: &trusted
      NACRE_CONFIG: /database/nacre.toml
      NACRE_MASTER_KEY_FILE: /cluster/master.key
      TMPDIR: /var/tmp  # a copy of the catalog is too large for /tmp, which is in memory

  auditor:
    <<: *service
    command: auditor
    networks: [front, storage, database]  # the front, to reach a webhook
    volumes: *secrets
    environment:
      <<: *trusted
      NACRE_TLS: "true"
      NACRE_MANUAL: ${MANUAL:-false}
      NACRE_WEBHOOK_URL: ${NACRE_WEBHOOK_URL:-}

  # An outsider: it reaches only the gateway, and has only its grant. See docs/witness.md.
  witness:
    <<: *nacre
    profiles: [witness]
    restart: unless-stopped
    command: witness --grant /grant/witness.grant --key=${CLUSTER_KEY:-} --data /witness --port 7400
    networks: [outside]
    ports: ["127.0.0.1:${WITNESS_PORT-7402}:7400"]
    volumes: ["grant:/grant:ro", "witness:/witness"]
    healthcheck: {interval: "${HEALTH_INTERVAL:-5s}"}
    environment: {NACRE_WEBHOOK_URL: "${WITNESS_WEBHOOK_URL:-}"}

  # Makes the cluster at the first start. Later, `docker compose run --rm admin status`.
  admin:
    <<: *nacre
    command: >-
      init --if-absent --data /cluster
      --node node-1=https://node-1:7400
      --node node-2=https://node-2:7400
      --node node-3=https://node-3:7400
      --node node-4=https://node-4:7400
      --node node-5=https://node-5:7400
      --node node-6=https://node-6:7400
      --node node-7=https://node-7:7400
    networks: [database]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck: {disable: true}
    environment:
      <<: *trusted
      NACRE_URL: http://gateway:7400
      NACRE_TOKEN_FILE: /cluster/token
    volumes:
      - cluster:/cluster
      - database-url:/database:ro
      - scratch:/var/tmp
      - grant:/grant
      - node-1:/cluster/nodes/node-1
      - node-2:/cluster/nodes/node-2
      - node-3:/cluster/nodes/node-3
      - node-4:/cluster/nodes/node-4
      - node-5:/cluster/nodes/node-5
      - node-6:/cluster/nodes/node-6
      - node-7:/cluster/nodes/node-7

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-bookworm}
    restart: unless-stopped
    stop_signal: SIGINT
    networks: [database]
    volumes: ["catalog:/var/lib/postgresql", "database-url:/database"]
    healthcheck:
      test: setpriv --reuid postgres pg_isready -q -h /tmp
      interval: ${HEALTH_INTERVAL:-2s}
      retries: 60
    entrypoint:
      - sh
      - -ec
      - |
        PATH=$$(echo /usr/lib/postgresql/*/bin):$$PATH
        data=/var/lib/postgresql/nacre
        as="setpriv --reuid postgres --regid postgres --init-groups"
        if [ ! -d $$data ]; then
          password=$$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')
          rm -rf $$data.new
          $$as initdb --encoding UTF8 --locale C --data-checksums --auth-local peer --auth-host reject $$data.new
          echo "host nacre nacre all scram-sha-256" > $$data.new/pg_hba.conf
          echo "local all postgres peer" >> $$data.new/pg_hba.conf
          printf '%s\n' "CREATE ROLE nacre LOGIN PASSWORD '$$password'" "CREATE DATABASE nacre OWNER nacre" |
            $$as postgres --single -D $$data.new postgres > /dev/null
          umask 077
          echo "catalog = 'postgresql://nacre:$$password@postgres/nacre'" > /database/nacre.toml
          chown 10001 /database/nacre.toml
          sync
          mv $$data.new $$data
        fi
        exec $$as postgres -D $$data -c listen_addresses='*' -c unix_socket_directories=/tmp

networks:
  front: {}
  outside: {}
  storage: {internal: true}
  database: {internal: true}

volumes:
  cluster: {}  # the master key: back it up
  catalog: {}
  database-url: {}
  scratch: {}
  grant: {}
  witness: {}
  node-1: {}
  node-2: {}
  node-3: {}
  node-4: {}
  node-5: {}
  node-6: {}
  node-7: {}
