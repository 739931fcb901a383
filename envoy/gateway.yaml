# The gateway from this instance (r1.example.org) to a peer (r2.example.org).
# See docs/federation.md.
#
# These are additions to envoy.yaml, whose filters, limits and log they share.
# For each peer, append both entries to the lists of the same name there, and
# change the names. The tests and `make demo-federation` do just that.

virtual_hosts:
  - name: gateway_r2
    # A host name of its own, as reana-client drops a path from REANA_SERVER_URL.
    domains: ["r2-gateway.r1.example.org", "r2-gateway.r1.example.org:*"]
    # Without this, or `hosts` in the peer's settings, the request would be checked
    # as a local one, and the peer would get what is meant for our own REANA.
    typed_per_filter_config:
      envoy.filters.http.ext_authz:
        "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
        check_settings:
          # The `name` in [[federation.peers]].
          context_extensions: { peer: r2 }
    # The peer's answers come under our domain: it may set no cookie and run no script.
    response_headers_to_remove: [set-cookie]
    response_headers_to_add:
      - header: { key: content-security-policy, value: sandbox }
    routes:
      - match: { path_separated_prefix: /api }
        route: { cluster: peer_r2, host_rewrite_literal: r2.example.org, timeout: 0s }

clusters:
  - name: peer_r2
    type: STRICT_DNS
    dns_lookup_family: V4_PREFERRED
    connect_timeout: 5s
    load_assignment:
      cluster_name: peer_r2
      endpoints:
        - lb_endpoints:
            - endpoint:
                address:
                  socket_address: { address: r2.example.org, port_value: 443 }
    transport_socket:
      name: envoy.transport_sockets.tls
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
        sni: r2.example.org
        common_tls_context:
          # Envoy verifies neither the chain nor the name unless told to.
          validation_context:
            trusted_ca: { filename: /etc/ssl/certs/ca-certificates.crt }
            match_typed_subject_alt_names:
              - san_type: DNS
                matcher: { exact: r2.example.org }
