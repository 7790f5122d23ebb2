# The build image needs Rust and a C compiler; the runtime image, the same C library.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG TARGETPLATFORM
WORKDIR /src
COPY . .
# Builds for two platforms must not share a target folder, nor unpack a crate at the same time.
RUN --mount=type=cache,id=topkd-cargo,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,id=topkd-target-${TARGETPLATFORM},target=/src/target,sharing=locked \
    cargo build --release --locked --bin topkd && cp target/release/topkd /topkd

FROM ${RUNTIME_IMAGE}
COPY --from=build /topkd /usr/local/bin/topkd
# The root certificates, for TLS to NATS and for the client commands.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
RUN install -d -o 10001 -g 10001 /data
USER 10001:10001
ENV TOPKD_LISTEN=0.0.0.0:7755 TOPKD_DATA_DIR=/data
VOLUME /data
EXPOSE 7755
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["topkd", "health"]
# No shell stands between, so SIGTERM reaches the server, which drains and saves.
ENTRYPOINT ["topkd"]
CMD ["serve"]
