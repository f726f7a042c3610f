# From the repository's root: docker build --file deploy/Dockerfile --tag outbox-relay .

FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release

# It keeps a shell, which the `*_command` settings need, and a /tmp that anyone may write, for large transactions.
# With a read-only root, mount a disk there.
FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/outbox-relay /usr/local/bin/outbox-relay
USER 65532:65532
ENV OUTBOX_RELAY_HTTP__LISTEN=0.0.0.0:9464
EXPOSE 9464
ENTRYPOINT ["outbox-relay"]
CMD ["run"]
