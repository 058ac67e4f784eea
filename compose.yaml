# Two instances on one PostgreSQL. See docs/operations.md.
x-belfry: &belfry
  build: .
  restart: always
  depends_on:
    postgres: { condition: service_healthy }
  environment:
    BELFRY_SECRET_KEY: ${BELFRY_SECRET_KEY:?}
    BELFRY_DATABASE: postgres://belfry:${POSTGRES_PASSWORD:?}@postgres/belfry
    BELFRY_TRUST_PROXY: "true"

services:
  first: { <<: *belfry, ports: ["127.0.0.1:3000:3000"] }
  second: { <<: *belfry, ports: ["127.0.0.1:3001:3000"] }
  postgres:
    image: postgres:17
    restart: always
    environment:
      POSTGRES_USER: belfry
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: pg_isready -h 127.0.0.1 -U belfry
      interval: 2s
      retries: 30

volumes:
  postgres:
