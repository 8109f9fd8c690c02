# The quic-interop-runner's image. It has never been built or run. From the repository's root:
#   docker build --file interop/Dockerfile --tag carousel-interop .

# An older glibc than the runner's base image has.
FROM rust:1.95-bullseye AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --package carousel-interop --bin endpoint

FROM martenseemann/quic-network-simulator-endpoint:latest
COPY --from=build /source/target/release/endpoint /usr/local/bin/endpoint
COPY scripts/run-endpoint /usr/local/bin/run-endpoint
ENTRYPOINT ["run-endpoint"]
