# WARMGET_ACCESS_KEY=admin WARMGET_SECRET_KEY=... docker compose -f config/compose.yaml up --build
services:
  warmget:
    build: ..
    restart: unless-stopped
    environment:
      # Other containers can connect, so clients must sign.
      WARMGET_LISTEN: 0.0.0.0:8080
      WARMGET_ACCESS_KEY: ${WARMGET_ACCESS_KEY:?choose the access key that clients sign with}
      WARMGET_SECRET_KEY: ${WARMGET_SECRET_KEY:?choose its secret}
      WARMGET_CACHE_SIZE: 100GiB
      # Passed on from your shell, where they are set.
      WARMGET_ORIGIN:
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
      AWS_SESSION_TOKEN:
      AWS_DEFAULT_REGION:
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9090:9090
    volumes:
      - cache:/cache
    ulimits:
      nofile: 65536
    # Longer than limits.grace_period.
    stop_grace_period: 30s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]

volumes:
  cache:
