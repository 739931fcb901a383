{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $proxy := include "authz.proxyPeers" . | fromYamlArray }}
{{- $callers := $proxy }}
{{- if .Values.envoy.enabled }}
{{- $callers = list (dict "podSelector" (dict "matchLabels" (include "authz.envoySelector" . | fromYaml))) }}
# Envoy believes the X-Forwarded-* headers of whoever reaches it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "authz.metadata" (list . "-envoy") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "authz.envoySelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from: {{ toJson $proxy }}
      ports: [{ port: 8080 }]
{{- end }}
---
# The bridge's answers hold REANA tokens, and users' jobs run in this cluster.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "authz.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from: {{ toJson $callers }}
      ports: [{ port: 9001, endPort: 9004 }]
    {{- if and (include "authz.traefikAsks" .) .Values.envoy.enabled }}
    - from: {{ toJson $proxy }}
      ports: [{ port: 9004 }]
    {{- end }}
    {{- with $policy.monitoring }}
    - from: {{ toJson . }}
      ports: [{ port: 9003 }]
    {{- end }}
{{- if or .Values.ingress.enabled (include "authz.behindGateway" .) }}
---
# No way around the check.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "authz.metadata" (list . "-server") | nindent 2 }}
spec:
  podSelector:
    matchLabels: { app: {{ .Values.reana.prefix }}-server }
  policyTypes: [Ingress]
  ingress:
    - from: {{ concat $callers $policy.serverClients | toJson }}
{{- end }}
{{- if and (include "authz.behindGateway" .) (.Values.notebooks).enabled (not .Values.notebooks.ingressService) }}
---
# REANA's Traefik serves notebooks to whoever reaches it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "authz.metadata" (list . "-traefik") | nindent 2 }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: traefik }
  policyTypes: [Ingress]
  ingress:
    - from: {{ toJson $callers }}
{{- end }}
{{- end }}
