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
env: []

reana:
  # What the names of REANA's objects start with: its release's name, by default.
  prefix: reana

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
  # Of the Middleware. The Traefik that REANA 0.9 bundles needs traefik.containo.us/v1alpha1.
  apiVersion: traefik.io/v1alpha1

# Keeps notebooks and Dask dashboards to their owners. With `envoy`, it adds a Middleware for
# them alone. REANA's chart has to name the Middleware: see docs/notebooks.md.
notebooks:
  enabled: false

# Envoy between Traefik and REANA, which can.
envoy:
  enabled: false
  image: envoyproxy/envoy:v1.40.2
  replicas: 2
  # The proxies in front whose X-Forwarded-For and X-Forwarded-Proto are believed.
  trustedHops: 1
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 512Mi }

# Takes the place of REANA's Ingress, which must be off. Needs `forwardAuth` or `envoy`.
ingress:
  enabled: false
  host: ""
  className: ""
  tlsSecret: ""
  annotations: {}

networkPolicy:
  enabled: true
  # The ingress proxy's pods, as NetworkPolicy peers. This is the Traefik of REANA's chart.
  proxy:
    - podSelector:
        matchLabels: { app.kubernetes.io/name: traefik }
  # Who may read the metrics.
  monitoring:
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: monitoring }
  # With `ingress.enabled`, only the proxy and these peers reach REANA's server.
  serverClients: []

monitoring:
  # These two need the Prometheus Operator.
  serviceMonitor: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Put on all three, for whatever selects them.
  labels: {}
