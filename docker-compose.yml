# A cluster on one machine:  docker compose up --build --detach --scale worker=4
# Whoever reaches the scheduler can run code in it, so no port is published: use the client service.
# deploy/compose.tls.yml publishes one, for those who have the key. See docs/deployment.md.
name: abcdist

x-container: &container
  image: abcdist:local
  pull_policy: never # It is built here. No registry has it.
  init: true
  read_only: true
  tmpfs: ["/tmp:exec,mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  test: [CMD, python, /opt/healthy.py]
  interval: 10s
  timeout: 5s
  retries: 6
  start_period: 30s

services:
  scheduler:
    <<: *container
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        PYTHON_VERSION: ${PYTHON_VERSION:-3.12}
        PACKAGES: ${PACKAGES:-}
    command:
      - dask
      - scheduler
      - --preload=abcdist.runtime.jobs.supervisor # Unfinished jobs go on after a restart.
      - --port=8786
      - --no-dashboard
      - --dashboard-address=127.0.0.1:8787
    volumes: ["archives:/archives"]
    healthcheck: *health
    restart: unless-stopped

  worker:
    <<: *container
    command:
      - dask
      - worker
      - scheduler:8786
      - --nthreads=1
      - --memory-limit=1.0 # all of the container's, not one core's share of it
      - --death-timeout=60
      - --no-dashboard
      - --dashboard-address=127.0.0.1:8787
    depends_on:
      scheduler: { condition: service_healthy }
    deploy: { replicas: 2 }
    healthcheck: *health
    restart: unless-stopped

  # The command line:
  #   docker compose run --rm client submit problem.toml --scheduler scheduler:8786
  client:
    <<: *container
    profiles: [client]
    entrypoint: [abcdist]
    working_dir: /problems
    volumes: ["${PROBLEMS:-.}:/problems:ro", "archives:/archives:ro"]

volumes:
  archives:
