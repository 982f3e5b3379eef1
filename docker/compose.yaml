# POSTGRES_PASSWORD=... docker compose --file docker/compose.yaml up
name: caraway

services:
  caraway:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      CARAWAY_DATABASE_URL: postgresql://caraway@database/caraway
      # Kept out of the URL, where some characters would need escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      CARAWAY_ADMIN_TOKEN: ${CARAWAY_ADMIN_TOKEN:-}
    ports:
      - 127.0.0.1:8000:8000
    depends_on:
      database:
        condition: service_healthy
    restart: unless-stopped

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: caraway
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "caraway"]
      interval: 5s
      retries: 12
    restart: unless-stopped

volumes:
  database:
