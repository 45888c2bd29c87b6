# Mutual TLS on top of docker-compose.yml, and with it a port for clients outside the containers:
#   abcdist certificates ~/abcdist-tls && chmod g+r ~/abcdist-tls/tls.key
#   export TLS_FOLDER=~/abcdist-tls TLS_GROUP=$(id -g)
#   docker compose -f docker-compose.yml -f deploy/compose.tls.yml up --build --detach
x-tls: &tls
  # A secret keeps the owner and mode that it has outside, so the key is read through its group.
  group_add: ["${TLS_GROUP:?Give the number of the group that may read tls.key}"]
  secrets: [ca.crt, tls.crt, tls.key]
  environment:
    DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME: tls
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /run/secrets/ca.crt
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /run/secrets/tls.crt
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /run/secrets/tls.key
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /run/secrets/tls.crt
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /run/secrets/tls.key
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /run/secrets/tls.crt
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /run/secrets/tls.key

services:
  scheduler:
    <<: *tls
    ports: ["127.0.0.1:8786:8786"]
  worker: *tls
  client: *tls

secrets:
  ca.crt:
    file: ${TLS_FOLDER:?Give the folder that abcdist certificates made}/ca.crt
  tls.crt:
    file: ${TLS_FOLDER}/tls.crt
  tls.key:
    file: ${TLS_FOLDER}/tls.key
