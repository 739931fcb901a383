# REANA behind Envoy Gateway: what the chart's `envoyGateway.enabled` installs, for those
# who keep their routes elsewhere. Written for Envoy Gateway 1.9. Needs our chart with
# `envoy.enabled`, and a Gateway `reana` with an HTTPS listener `https`, both in the
# namespace `reana`. The TLS Secret goes there too. See docs/deployment.md.
# Never run on a cluster.
#
# Set the host. Name the Gateway's pods in the chart's `networkPolicy.proxy`.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: { name: reana, namespace: reana }
spec:
  parentRefs: [{ name: reana, namespace: reana, sectionName: https }]
  hostnames: [reana.example.org]
  rules:
    # The hop checks every request. Never route straight to REANA: such a route is open
    # whenever its SecurityPolicy is refused or missing.
    - matches:
        - path: { type: PathPrefix, value: / }
      backendRefs: [{ name: reana-authz-envoy, port: 80 }]
      # An upload or a download may take any time.
      timeouts: { request: 0s }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata: { name: reana, namespace: reana }
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: reana, sectionName: https }
  # %2F can be part of a file name, and the default redirects it.
  path: { escapedSlashesAction: KeepUnchanged }
  headers: { withUnderscoresAction: DropHeader }
