{{- define "authz.monitoringLabels" -}}
{{- with .Values.monitoring.labels }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
{{- if .Values.monitoring.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
  {{- include "authz.monitoringLabels" . }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "authz.selector" . | nindent 6 }}
      app.kubernetes.io/component: replicas
  endpoints:
    # Some metrics have a label `endpoint`, which the operator's own would displace.
    - { port: http-admin, path: /metrics, interval: 30s, honorLabels: true }
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
  {{- include "authz.monitoringLabels" . }}
spec:
  {{- .Files.Get "files/alerts.yml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "authz.metadata" (list . "-dashboard") | nindent 2 }}
  {{- include "authz.monitoringLabels" . }}
    grafana_dashboard: "1"
data:
  reana-authz.json: {{ .Files.Get "files/reana-authz.json" | toJson }}
{{- end }}
