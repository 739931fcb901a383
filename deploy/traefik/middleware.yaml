# The middleware of reana.yaml, for Traefik in Kubernetes. Set the namespace in the
# address, and annotate every Ingress that leads to REANA's server:
#
#   traefik.ingress.kubernetes.io/router.middlewares: NAMESPACE-reana-authz@kubernetescrd
#
# With `forward_auth.scope = "notebooks"`, put it on the entry points instead, as
# notebooks-values.yaml does.
#
# Before Traefik 2.10, as in REANA 0.9, change the group to traefik.containo.us.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata:
  name: reana-authz
spec:
  forwardAuth:
    address: http://reana-authz.default.svc:9004/
    trustForwardHeader: false
    authResponseHeaders:
      - X-Reana-User-Id
      - X-Reana-User-Email
      - X-Reana-User-Issuer
      - X-Reana-User-Subject
      - X-Reana-User-Roles
      - X-Reana-User-Groups
      - X-Reana-User-Auth
      - X-Reana-User-Actor
      - X-Reana-User-Truncated
      - Authorization
      - Cookie
      - X-Gitlab-Token
