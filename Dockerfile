# The build image needs Rust and a C compiler; the runtime image, the same C library.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,id=topkd-cargo,target=/usr/local/cargo/registry \
    --mount=type=cache,id=topkd-target,target=/src/target \
    cargo build --release --locked --bin topkd && cp target/release/topkd /topkd

FROM ${RUNTIME_IMAGE}
COPY --from=build /topkd /usr/local/bin/topkd
RUN install -d -o 10001 -g 10001 /data
USER 10001:10001
ENV TOPKD_LISTEN=0.0.0.0:7755 TOPKD_DATA_DIR=/data
VOLUME /data
EXPOSE 7755
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["topkd", "health"]
# No shell stands between, so SIGTERM reaches the server, which drains and saves.
ENTRYPOINT ["topkd"]
CMD ["serve"]
