# From the repository's root: docker build -f deploy/Dockerfile -t reana-authz .

FROM rust:1.94-trixie AS build
WORKDIR /source
COPY . .
# The default SQLite file lies beside the configuration, where the service must not write,
# so a link leads it into the volume. A variable would override a configured store.url.
RUN cargo build --release --locked --bin reana-authz \
    && mkdir -p /image/etc /image/lib/reana-authz \
    && touch /image/lib/reana-authz/reana-authz.db \
    && ln -s /var/lib/reana-authz/reana-authz.db /image/etc/reana-authz.db

# glibc and the CA certificates; no shell and no package manager.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=build /source/target/release/reana-authz /usr/local/bin/reana-authz
COPY --from=build /image/etc/ /etc/reana-authz/
COPY --from=build --chown=65532:65532 /image/lib/ /var/lib/
VOLUME /var/lib/reana-authz
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
ENV REANA_AUTHZ_CONFIG=/etc/reana-authz/config.toml \
    REANA_AUTHZ_LISTEN__GRPC=0.0.0.0:9001 \
    REANA_AUTHZ_LISTEN__API=0.0.0.0:9002 \
    REANA_AUTHZ_LISTEN__ADMIN=0.0.0.0:9003
EXPOSE 9001 9002 9003
ENTRYPOINT ["/usr/local/bin/reana-authz"]
CMD ["serve"]
