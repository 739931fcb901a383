{{- /*
Both gateways send everything to the hop, which asks the service. No policy of theirs
guards REANA, so none can be refused, or miss a host, and leave it open.
*/}}
{{- if include "authz.behindGateway" . }}
{{- if or .Values.ingress.enabled (and (.Values.istio).enabled (.Values.envoyGateway).enabled) }}
{{- fail "enable only one of ingress, istio and envoyGateway" }}
{{- end }}
{{- if not .Values.envoy.enabled }}
{{- fail "istio and envoyGateway need envoy.enabled, or nothing would be checked" }}
{{- end }}
{{- end }}
{{- $name := include "authz.name" . }}
{{- /* Without a listener's name, for one, the route would be on plain HTTP too. */}}
{{- range $section, $keys := dict "istio" (list "namespace") "envoyGateway" (list "listener" "podNamespace") "notebooks" (list "ingressPort") }}
  {{- $given := get $.Values $section | default dict }}
  {{- range $keys }}
    {{- if and (include "authz.behindGateway" $) $given.enabled (not (get $given .)) }}
      {{- fail (printf "%s.%s is required. helm upgrade --reuse-values leaves out new defaults: use --reset-then-reuse-values" $section .) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if (.Values.istio).enabled }}
apiVersion: networking.istio.io/v1
kind: Gateway
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  selector: {{ include "authz.istioSelector" . }}
  servers:
    - port: { number: 443, name: https, protocol: HTTPS }
      hosts: [{{ include "authz.host" . | quote }}]
      tls:
        mode: SIMPLE
        credentialName: {{ required "ingress.tlsSecret is required: a Secret in istio.namespace" .Values.ingress.tlsSecret | quote }}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  hosts: [{{ include "authz.host" . | quote }}]
  gateways: [{{ $name }}]
  http:
    - route:
        - destination: { host: {{ $name }}-envoy, port: { number: 80 } }
      # Never repeat what the hop may have got: an authorization code works once.
      retries: { attempts: 2, retryOn: connect-failure }
{{- end }}
{{- if (.Values.envoyGateway).enabled }}
{{- $values := .Values.envoyGateway }}
{{- $gateway := required "envoyGateway.gateway is required: the name of your Gateway" $values.gateway }}
{{- $namespace := $values.namespace | default .Release.Namespace }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  parentRefs:
    - { name: {{ quote $gateway }}, namespace: {{ quote $namespace }}, sectionName: {{ quote $values.listener }} }
  hostnames: [{{ include "authz.host" . | quote }}]
  rules:
    - matches:
        - path: { type: PathPrefix, value: / }
      backendRefs: [{ name: {{ $name }}-envoy, port: 80 }]
      # An upload or a download may take any time.
      timeouts: { request: 0s }
{{- if $values.clientTrafficPolicy }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  {{- $metadata := include "authz.metadata" (list . "") | fromYaml }}
  {{- /* A policy has to be in its target's namespace. */}}
  {{- set $metadata "namespace" $namespace | toYaml | nindent 2 }}
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: {{ quote $gateway }}
      sectionName: {{ quote $values.listener }}
  # %2F can be part of a file name, and the default redirects it.
  path: { escapedSlashesAction: KeepUnchanged }
  headers: { withUnderscoresAction: DropHeader }
{{- end }}
{{- end }}
