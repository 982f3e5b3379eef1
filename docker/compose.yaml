# POSTGRES_PASSWORD=... DATABASE_PASSWORD=... docker compose --file docker/compose.yaml up
name: caraway

services:
  caraway:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      CARAWAY_DATABASE_URL: postgresql://caraway@database/caraway
      # Kept out of the URL, where some characters would need escaping.
      PGPASSWORD: ${DATABASE_PASSWORD:?set DATABASE_PASSWORD}
      CARAWAY_ADMIN_TOKEN: ${CARAWAY_ADMIN_TOKEN:-}
      CARAWAY_METRICS_TOKEN: ${CARAWAY_METRICS_TOKEN:-}
      # A path in the container, such as /keys/keys.json.
      CARAWAY_KEY_FILE: ${CARAWAY_KEY_FILE:-}
      CARAWAY_PUBLIC_URL: ${CARAWAY_PUBLIC_URL:-}
      CARAWAY_SMTP_URL: ${CARAWAY_SMTP_URL:-}
      CARAWAY_MAIL_FROM: ${CARAWAY_MAIL_FROM:-}
      CARAWAY_OIDC_ISSUER: ${CARAWAY_OIDC_ISSUER:-}
      CARAWAY_OIDC_CLIENT_ID: ${CARAWAY_OIDC_CLIENT_ID:-}
      CARAWAY_OIDC_CLIENT_SECRET: ${CARAWAY_OIDC_CLIENT_SECRET:-}
      CARAWAY_REQUIRE_AUTHENTICATOR: ${CARAWAY_REQUIRE_AUTHENTICATOR:-}
      # A proxy on the host arrives from the network's gateway, whose address the engine chooses.
      # Name the proxy instead if the port is published beyond loopback.
      FORWARDED_ALLOW_IPS: ${FORWARDED_ALLOW_IPS:-*}
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - keys:/keys
    depends_on:
      database:
        condition: service_healthy
    # Process 1 ignores SIGTERM until it has a handler, which the server has only after migrating.
    init: true
    # The server gives requests 30 s to finish, and then closes the database.
    stop_grace_period: 40s
    restart: unless-stopped

  database:
    image: postgres:15
    environment:
      # The superuser's, which the service never sees.
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      DATABASE_PASSWORD: ${DATABASE_PASSWORD:?set DATABASE_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
      - ./database.sql:/docker-entrypoint-initdb.d/caraway.sql:ro
    healthcheck:
      # Over TCP, which opens only after database.sql has run.
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "postgres"]
      interval: 5s
      retries: 12
    stop_grace_period: 40s
    restart: unless-stopped

volumes:
  database:
  keys:
