{{- define "authz.defaultEnv" -}}
{{- $database := .Values.database }}
{{- $prefix := .Values.reana.prefix }}
{{- $login := $database.secret | default (printf "%s-db-secrets" $prefix) }}
- { name: REANA_AUTHZ_CONFIG, value: /etc/reana-authz/config.toml }
- { name: REANA_AUTHZ_LISTEN__GRPC, value: "0.0.0.0:9001" }
- { name: REANA_AUTHZ_LISTEN__API, value: "0.0.0.0:9002" }
- { name: REANA_AUTHZ_LISTEN__ADMIN, value: "0.0.0.0:9003" }
- { name: REANA_AUTHZ_LISTEN__DRAIN, value: {{ .Values.drainSeconds }}s }
{{- if .Values.envoy.enabled }}
- { name: REANA_AUTHZ_DECISION__TRUSTED_HOPS, value: "{{ int .Values.envoy.trustedHops }}" }
{{- end }}
{{- if include "authz.traefikAsks" . }}
- { name: REANA_AUTHZ_FORWARD_AUTH__PROXY, value: traefik }
- { name: REANA_AUTHZ_FORWARD_AUTH__LISTEN, value: "0.0.0.0:9004" }
{{- if .Values.envoy.enabled }}
- { name: REANA_AUTHZ_FORWARD_AUTH__SCOPE, value: notebooks }
{{- end }}
{{- end }}
{{- if (.Values.notebooks).enabled }}
- { name: REANA_AUTHZ_NOTEBOOKS__ACCESS, value: owner }
{{- end }}
{{- if (.Values.webLogin).enabled }}
- { name: REANA_AUTHZ_WEB_LOGIN__URL, value: {{ include "authz.url" . | quote }} }
{{- end }}
- name: DATABASE_USER
  valueFrom:
    secretKeyRef: { name: {{ $login }}, key: user }
- name: REANA_AUTHZ_STORE__URL
  value: "postgres://$(DATABASE_USER)@{{ $database.host | default (printf "%s-db" $prefix) }}:{{ $database.port }}/{{ $database.name }}{{ with $database.options }}?{{ . }}{{ end }}"
- name: REANA_AUTHZ_STORE__PASSWORD
  valueFrom:
    secretKeyRef: { name: {{ $login }}, key: password }
- name: REANA_SECRET_KEY
  valueFrom:
    secretKeyRef: { name: {{ .Values.reana.secret | default (printf "%s-secrets" $prefix) }}, key: REANA_SECRET_KEY }
{{- end }}

{{/* The chart's variables, then those of `env`. Server-side apply refuses a name given twice. */}}
{{- define "authz.env" -}}
{{- $given := dict }}
{{- range .Values.env }}
  {{- if hasKey $given .name }}{{ fail (printf "env has %s twice" .name) }}{{ end }}
  {{- $_ := set $given .name . }}
{{- end }}
{{- range include "authz.defaultEnv" . | fromYamlArray }}
{{- if not (hasKey $given .name) }}
- {{ toJson . }}
{{- else if eq .name "DATABASE_USER" }}
{{- /* It keeps its place, as the store's URL can only refer to an earlier variable. */}}
- {{ get $given .name | toJson }}
{{- end }}
{{- end }}
{{- range .Values.env }}
{{- if ne .name "DATABASE_USER" }}
- {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}
