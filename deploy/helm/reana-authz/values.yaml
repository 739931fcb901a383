image:
  # Required: where you pushed the image of deploy/Dockerfile.
  repository: ""
  # The chart's appVersion if empty.
  tag: ""
  pullSecrets: []

# Required: the configuration file, as TOML. The chart sets the listeners and the store.
config: ""
# More files beside it, by name, such as a CA bundle. They go into a ConfigMap.
files: {}
# Secrets to mount, each at /etc/reana-authz-secrets/<name>/.
secrets: []
# More variables, such as REANA_DEFAULT_QUOTA_CPU_LIMIT, as in a pod's `env`.
# One with the name of a variable that the chart sets replaces it.
env: []

reana:
  # What the names of REANA's objects start with: its release's name, by default.
  prefix: reana
  # A Secret with the key REANA_SECRET_KEY. <prefix>-secrets if empty.
  secret: ""

database:
  # <prefix>-db if empty.
  host: ""
  port: 5432
  name: reana
  # The URL's query, such as sslmode=verify-full&sslrootcert=/etc/reana-authz/db.pem
  options: ""
  # A Secret with the keys `user` and `password`. REANA's <prefix>-db-secrets if empty.
  secret: ""

replicas: 2
# How long a stopping pod goes on serving. Its grace period is 25 s longer.
drainSeconds: 5
resources:
  requests: { cpu: 100m, memory: 128Mi }
  limits: { memory: 512Mi }
nodeSelector: {}
tolerations: []
podAnnotations: {}

# A Traefik Middleware that asks the service. It cannot serve the bridge to REANA 0.9.
forwardAuth:
  enabled: false
  # Of the Middleware. If empty, what the cluster has: traefik.io/v1alpha1, or before Traefik 2.10
  # traefik.containo.us/v1alpha1. `helm template` cannot see the cluster, and takes the first.
  apiVersion: ""

# Signing in with a browser: see docs/web-login.md.
webLogin:
  enabled: false

# Keeps notebooks and Dask dashboards to their owners. Behind Traefik, REANA's chart has to name
# our Middleware: see docs/notebooks.md.
notebooks:
  enabled: false
  # Behind a gateway, the hop checks these requests and sends them to this Service, the plain HTTP
  # port of the controller that serves REANA's Ingresses. If empty, <prefix>-traefik, which a
  # network policy then closes to all but the hop.
  ingressService: ""
  ingressPort: 80

# The hop: our Envoy between Traefik or a gateway and REANA. It can serve the bridge.
envoy:
  enabled: false
  image: envoyproxy/envoy:v1.40.2
  replicas: 2
  # The proxies in front whose X-Forwarded-For and X-Forwarded-Proto are believed.
  # It is `decision.trusted_hops` too.
  trustedHops: 1
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 512Mi }

# Enable one of `ingress`, `istio` and `envoyGateway`. It takes the place of REANA's Ingress,
# which must be off.
ingress:
  # An Ingress for Traefik. Needs `forwardAuth` or `envoy`.
  enabled: false
  # For the gateways too.
  host: ""
  # What users type, for the web login and `helm test`. https://<host> if empty.
  url: ""
  className: ""
  # The certificate. Without it, Traefik serves its default one.
  tlsSecret: ""
  # These win over the chart's, which keep the Ingress to TLS on the entry point `websecure`.
  annotations: {}

# Istio 1.22 or later. Needs `envoy`, `ingress.host` and `ingress.tlsSecret`.
istio:
  enabled: false
  # Of the ingress gateway's pods. The TLS Secret has to be there too.
  namespace: istio-system
  # Their labels. `istio: ingressgateway` if empty; Istio's gateway chart derives that one from
  # its release's name.
  selector: {}

# Envoy Gateway. Needs `envoy` and `ingress.host`.
envoyGateway:
  enabled: false
  # Required: the name of your Gateway, which holds the certificate.
  gateway: ""
  # The Gateway's namespace. The release's if empty.
  namespace: ""
  # The name of its HTTPS listener.
  listener: https
  # Where its Envoy pods run.
  podNamespace: envoy-gateway-system
  # Turn this off if the listener has a ClientTrafficPolicy already, as only one applies.
  clientTrafficPolicy: true

# `helm test` runs `reana-authz probe` on `ingress.url`.
test:
  # The name of one of `files`, if a private CA signed the site's certificate.
  caFile: ""
  # A Secret with the key `token`, to check as well that a user gets in.
  tokenSecret: ""
  # The id of a workflow whose notebook is open. Without it, a way around the notebook guard
  # is not found. The token must then be its owner's.
  notebook: ""
  # Where the site would serve plain HTTP, if not on port 80.
  httpPort: null

networkPolicy:
  enabled: true
  # The ingress proxy's pods, as NetworkPolicy peers. If unset, those of the enabled gateway,
  # or else the Traefik of REANA's chart:
  # proxy:
  #   - podSelector:
  #       matchLabels: { app.kubernetes.io/name: traefik }
  # Who may read the metrics.
  monitoring:
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: monitoring }
  # With the Ingress or a gateway, only the proxy and these peers reach REANA's server.
  serverClients: []

monitoring:
  # These two need the Prometheus Operator.
  serviceMonitor: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Put on all three, for whatever selects them.
  labels: {}
