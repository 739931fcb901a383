# REANA behind an Istio ingress gateway, with both charts in the namespace `reana`.
# Needs istio-mesh.yaml. Set the host and the certificate. Never run on a cluster.
# Not for `upstream.mode = "legacy-token"`: see docs/deployment.md.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: reana-authz, namespace: istio-system }
spec:
  selector:
    matchLabels: { istio: ingressgateway }
  action: CUSTOM
  provider: { name: reana-authz }
  # Never narrow this by path: an unchecked request keeps forged identity headers.
  rules:
    - to:
        - operation: { hosts: [reana.example.org, "reana.example.org:*"] }
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: { name: reana, namespace: reana }
spec:
  selector: { istio: ingressgateway }
  servers:
    - port: { number: 443, name: https, protocol: HTTPS }
      hosts: [reana.example.org]
      tls: { mode: SIMPLE, credentialName: reana-tls }
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: { name: reana, namespace: reana }
spec:
  hosts: [reana.example.org]
  gateways: [reana]
  http:
    - match:
        - uri: { regex: "/api/authz(/.*)?" }
        - uri: { exact: /api/.well-known/openid-configuration }
      route:
        - destination: { host: reana-authz, port: { number: 9002 } }
    - match:
        - uri: { regex: "/(api|oauth)(/.*)?" }
      route:
        - destination: { host: reana-server, port: { number: 80 } }
    - route:
        - destination: { host: reana-ui, port: { number: 80 } }
