FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked && cp target/release/preagg /preagg

FROM debian:bookworm-slim
# Debian keeps only the latest version of a package, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home preagg \
    && install -d -o preagg -g preagg /var/lib/preagg \
    && install -d /etc/preagg/rules
COPY --from=build /preagg /usr/local/bin/preagg
COPY docker/config.toml /etc/preagg/config.toml

USER 10001:10001
ENV PREAGG_CONFIG=/etc/preagg/config.toml
VOLUME /var/lib/preagg
EXPOSE 8124 8125
HEALTHCHECK --interval=10s --timeout=3s CMD ["curl", "-fsS", "http://127.0.0.1:8125/healthz"]
ENTRYPOINT ["preagg"]
CMD ["serve"]
