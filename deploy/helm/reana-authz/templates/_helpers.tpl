{{/* Short enough for the longest suffix to fit in a DNS label. */}}
{{- define "authz.name" -}}
{{- contains "authz" .Release.Name | ternary .Release.Name (printf "%s-authz" .Release.Name) | trunc 53 | trimSuffix "-" -}}
{{- end }}

{{- define "authz.selector" -}}
app.kubernetes.io/name: reana-authz
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "authz.envoySelector" -}}
app.kubernetes.io/name: reana-authz-envoy
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "authz.probeSelector" -}}
app.kubernetes.io/name: reana-authz-probe
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the context and the name's suffix. Ends in `labels`, so that more can follow. */}}
{{- define "authz.metadata" -}}
{{- $root := first . -}}
name: {{ include "authz.name" $root }}{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "authz.selector" $root | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{- define "authz.image" -}}
{{ required "image.repository is required: build deploy/Dockerfile and push it" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "authz.host" -}}
{{ required "ingress.host is required" .Values.ingress.host }}
{{- end }}

{{- define "authz.url" -}}
{{ .Values.ingress.url | default (printf "https://%s" (required "ingress.host or ingress.url is required" (or .Values.ingress.host .Values.ingress.url))) }}
{{- end }}

{{/*
Not empty if Istio or Envoy Gateway is in front. Here and elsewhere, the brackets allow for
`helm upgrade --reuse-values` from a chart that had no such section.
*/}}
{{- define "authz.behindGateway" -}}
{{ if or (.Values.istio).enabled (.Values.envoyGateway).enabled }}true{{ end }}
{{- end }}

{{/* Not empty if Traefik asks the service, about everything or about notebooks. */}}
{{- define "authz.traefikAsks" -}}
{{ if or .Values.forwardAuth.enabled (and (.Values.notebooks).enabled (not (include "authz.behindGateway" .))) }}true{{ end }}
{{- end }}

{{/* The default is not in values.yaml, where Helm would merge it with other labels. */}}
{{- define "authz.istioSelector" -}}
{{ .Values.istio.selector | default (dict "istio" "ingressgateway") | toJson }}
{{- end }}

{{/* The ingress proxy's pods, as a list of NetworkPolicy peers. */}}
{{- define "authz.proxyPeers" -}}
{{- if .Values.networkPolicy.proxy -}}
{{ toYaml .Values.networkPolicy.proxy }}
{{- else if (.Values.istio).enabled -}}
- namespaceSelector:
    matchLabels: { kubernetes.io/metadata.name: {{ quote .Values.istio.namespace }} }
  podSelector:
    matchLabels: {{ include "authz.istioSelector" . }}
{{- else if (.Values.envoyGateway).enabled -}}
- namespaceSelector:
    matchLabels: { kubernetes.io/metadata.name: {{ quote .Values.envoyGateway.podNamespace }} }
  podSelector:
    matchLabels:
      gateway.envoyproxy.io/owning-gateway-name: {{ quote .Values.envoyGateway.gateway }}
      gateway.envoyproxy.io/owning-gateway-namespace: {{ .Values.envoyGateway.namespace | default .Release.Namespace | quote }}
{{- else -}}
- podSelector:
    matchLabels: { app.kubernetes.io/name: traefik }
{{- end }}
{{- end }}

{{/* What all pods share. Takes the context and the selector's template. */}}
{{- define "authz.pod" -}}
{{- $root := first . -}}
automountServiceAccountToken: false
# A Service named reana-authz would add REANA_AUTHZ_* variables.
enableServiceLinks: false
terminationGracePeriodSeconds: {{ add $root.Values.drainSeconds 25 }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: { type: RuntimeDefault }
imagePullSecrets: {{ toJson $root.Values.image.pullSecrets }}
nodeSelector: {{ toJson $root.Values.nodeSelector }}
tolerations: {{ toJson $root.Values.tolerations }}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- include (last .) $root | nindent 8 }}
{{- end }}

{{- define "authz.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: { drop: [ALL] }
{{- end }}

{{/* envoy/envoy.yaml with this release's addresses, behind another proxy. */}}
{{- define "authz.envoyConfig" -}}
{{- $config := .Files.Get "files/envoy.yaml" | fromYaml -}}
{{- $replicas := printf "%s-headless" (include "authz.name" .) -}}
{{- $prefix := .Values.reana.prefix -}}
{{- $hosts := dict "authz" $replicas "authz_api" $replicas "reana_server" (printf "%s-server" $prefix) "reana_ui" (printf "%s-ui" $prefix) -}}
{{- range $config.static_resources.clusters -}}
  {{- $entry := first (first .load_assignment.endpoints).lb_endpoints -}}
  {{- $_ := set $entry.endpoint.address.socket_address "address" (get $hosts .name) -}}
{{- end -}}
{{- $manager := first (first (first $config.static_resources.listeners).filter_chains).filters -}}
{{- /* With 0, Envoy would mark every request as plain HTTP, and REANA would redirect it. */ -}}
{{- $_ := set $manager.typed_config "xff_num_trusted_hops" (int .Values.envoy.trustedHops) -}}
{{- if and (.Values.notebooks).enabled (include "authz.behindGateway" .) -}}
  {{- $notebooks := include "authz.notebookRoute" . | fromYaml -}}
  {{- $site := first $manager.typed_config.route_config.virtual_hosts -}}
  {{- $_ := set $site "routes" (prepend $site.routes $notebooks.route) -}}
  {{- $_ := set $config.static_resources "clusters" (append $config.static_resources.clusters $notebooks.cluster) -}}
{{- end -}}
{{- toPrettyJson $config -}}
{{- end }}

{{/* A gateway does not serve the Ingresses that REANA makes for notebooks and dashboards. */}}
{{- define "authz.notebookRoute" -}}
route:
  match:
    safe_regex: { regex: "/[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}.*" }
  route: { cluster: notebooks, timeout: 0s }
cluster:
  name: notebooks
  type: STRICT_DNS
  dns_lookup_family: V4_PREFERRED
  connect_timeout: 5s
  load_assignment:
    cluster_name: notebooks
    endpoints:
      - lb_endpoints:
          - endpoint:
              address:
                socket_address:
                  address: {{ .Values.notebooks.ingressService | default (printf "%s-traefik" .Values.reana.prefix) | quote }}
                  port_value: {{ .Values.notebooks.ingressPort }}
{{- end }}
