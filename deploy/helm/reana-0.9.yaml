# Values for REANA 0.9 as its chart installs it: the release `reana`, with its own Traefik and
# PostgreSQL. Set the image, the issuer and the host. In REANA's chart, set `ingress.enabled=false`,
# and `reana_hostname` to the host.
image: { repository: registry.example.org/reana-authz }
config: |
  [[issuers]]
  name = "iam"
  issuer = "https://iam.example.org/"
  audiences = ["reana"]
  cli_client_id = "reana-cli"

  [upstream]
  mode = "legacy-token"

  # What users have today goes on working.
  [legacy]
  tokens = "accept"
  gitlab = "accept"
  sessions = "pass"
envoy: { enabled: true }
ingress:
  enabled: true
  host: reana.example.org
  # The node port of REANA's Traefik. Leave this out if users come to port 443.
  url: https://reana.example.org:30443
  tlsSecret: reana-tls
# Its node port for plain HTTP, where `helm test` must not find REANA.
test: { httpPort: 30080 }
