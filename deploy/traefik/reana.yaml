# Traefik in front of REANA, asking reana-authz about every request.
#
# The tests run this file with nothing changed but addresses. To deploy it:
#   1. Give reana-authz a [forward_auth] section with proxy = "traefik".
#   2. Set the four addresses.
#   3. Let nothing but this proxy reach REANA's server, which trusts the
#      x-reana-user-* headers, or reana-authz's forward-auth port.
http:
  middlewares:
    reana-authz:
      forwardAuth:
        address: http://reana-authz:9004/
        # Otherwise the client could choose the path that is judged.
        trustForwardHeader: false
        # Each is replaced by the reply's, or removed if the reply has none. Leave
        # none out: the client's own would reach REANA.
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

  # Every router has the middleware. reana-authz knows which routes are public.
  routers:
    authz-api:
      rule: PathRegexp(`^/api/authz(/|$)`) || Path(`/api/.well-known/openid-configuration`)
      priority: 3
      middlewares: [reana-authz]
      service: authz-api
    reana-server:
      rule: PathRegexp(`^/(api|oauth)(/|$)`)
      priority: 2
      middlewares: [reana-authz]
      service: reana-server
    reana-ui:
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [reana-authz]
      service: reana-ui

  services:
    authz-api:
      loadBalancer:
        servers: [{ url: "http://reana-authz:9002" }]
    reana-server:
      loadBalancer:
        servers: [{ url: "http://reana-server:80" }]
    reana-ui:
      loadBalancer:
        servers: [{ url: "http://reana-ui:80" }]
