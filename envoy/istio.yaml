# REANA behind an Istio ingress gateway: what the chart's `istio.enabled` installs, for
# those who keep their routes elsewhere. Needs Istio 1.22 or later, and our chart in the
# namespace `reana` with `envoy.enabled`. See docs/deployment.md. Never run on a cluster.
#
# Set the host, and the labels of the gateway's pods. Name those pods in the chart's
# `networkPolicy.proxy`.
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: { name: reana, namespace: reana }
spec:
  selector: { istio: ingressgateway }
  servers:
    - port: { number: 443, name: https, protocol: HTTPS }
      hosts: [reana.example.org]
      # This Secret has to be in the namespace of the gateway's pods, not in `reana`.
      tls: { mode: SIMPLE, credentialName: reana-tls }
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: { name: reana, namespace: reana }
spec:
  hosts: [reana.example.org]
  gateways: [reana]
  http:
    # The hop checks every request, whatever its host. Never route straight to REANA.
    - route:
        - destination: { host: reana-authz-envoy, port: { number: 80 } }
      # Never repeat what the hop may have got: an authorization code works once.
      retries: { attempts: 2, retryOn: connect-failure }
