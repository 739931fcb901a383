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

{{/* What both kinds of pod share. Takes the context and the selector's template. */}}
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
{{- toPrettyJson $config -}}
{{- end }}
