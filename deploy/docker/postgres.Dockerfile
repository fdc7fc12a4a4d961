# PostgreSQL's official image, with the extension. From the repository's top:
#   docker build -f deploy/docker/postgres.Dockerfile -t txcache-postgres:0.1.0 .
ARG POSTGRES=18

FROM postgres:${POSTGRES}-bookworm AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev make "postgresql-server-dev-$PG_MAJOR"
COPY pg_ext /src
RUN make -C /src with_llvm=no clean install DESTDIR=/staged

FROM postgres:${POSTGRES}-bookworm
COPY --from=build /staged/usr/lib/postgresql /usr/lib/postgresql
COPY deploy/docker/txcache.sql /docker-entrypoint-initdb.d/
