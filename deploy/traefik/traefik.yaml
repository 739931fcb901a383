# Traefik's static configuration. The routes are in reana.yaml.
global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  reana:
    # Tokens must not cross a network in the clear. Either terminate TLS here, with
    # `http.tls` and a certificate, or name the load balancer that does under
    # `forwardedHeaders.trustedIPs`.
    address: 0.0.0.0:8080
    transport:
      respondingTimeouts:
        # It covers the body too, so the default of 60 s cuts off large uploads.
        readTimeout: 1h

providers:
  file:
    filename: /etc/traefik/reana.yaml

log:
  level: INFO

accessLog:
  format: json
  fields:
    names:
      # It includes the query, where REANA's clients put tokens. The audit log of
      # reana-authz has the path.
      RequestPath: drop
    headers:
      defaultMode: drop
