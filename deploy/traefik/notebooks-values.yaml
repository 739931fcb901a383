# Values for REANA's own chart. They put the middleware of middleware.yaml before every
# route of the Traefik that it bundles, and so before the Ingresses that REANA makes for
# notebooks and Dask dashboards. See docs/notebooks.md.
#
# reana-authz needs `forward_auth.scope = "notebooks"` for this. Install it first: Traefik
# serves no route whose middleware is missing. The name is NAMESPACE-NAME@kubernetescrd.
traefik:
  additionalArguments:
    # REANA's Ingresses are served on both entry points.
    - --entryPoints.web.http.middlewares=reana-reana-authz@kubernetescrd
    - --entryPoints.websecure.http.middlewares=reana-reana-authz@kubernetescrd
