# REANA behind Envoy Gateway, with both charts and a Gateway named `reana` in the
# namespace `reana`. Set the host. Never run on a cluster.
# Not for `upstream.mode = "legacy-token"`: see docs/deployment.md.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: reana, namespace: reana }
spec:
  parentRefs: [{ name: reana }]
  hostnames: [reana.example.org]
  rules:
    - matches:
        - path: { type: PathPrefix, value: /api/authz }
        - path: { type: Exact, value: /api/.well-known/openid-configuration }
      backendRefs: [{ name: reana-authz, port: 9002 }]
    - matches:
        - path: { type: PathPrefix, value: /api }
        - path: { type: PathPrefix, value: /oauth }
      backendRefs: [{ name: reana-server, port: 80 }]
      # An upload or a download may take any time.
      timeouts: { request: 0s }
    - backendRefs: [{ name: reana-ui, port: 80 }]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: { name: reana-authz, namespace: reana }
spec:
  # The whole route: an unchecked request keeps forged identity headers.
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: HTTPRoute, name: reana }
  # Leave out `headersToExtAuth`, so that the service sees every header.
  extAuth:
    grpc:
      backendRefs: [{ name: reana-authz, port: 9001 }]
    # The defaults are 10 s and 403. `decision.timeout` is 2 s.
    timeout: 3s
    statusOnError: 503
    failOpen: false
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata: { name: reana, namespace: reana }
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: reana }
  # %2F can be part of a file name, and the default redirects it.
  path: { escapedSlashesAction: KeepUnchanged }
  headers: { withUnderscoresAction: DropHeader }
