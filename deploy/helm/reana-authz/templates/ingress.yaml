{{- $name := include "authz.name" . }}
{{- if and .Values.forwardAuth.enabled .Values.envoy.enabled }}
{{- fail "enable forwardAuth or envoy, not both: the first check would remove the credential that the second needs" }}
{{- end }}
{{- if and (.Values.notebooks).enabled (not (or .Values.forwardAuth.enabled .Values.envoy.enabled)) }}
{{- fail "notebooks needs forwardAuth.enabled or envoy.enabled" }}
{{- end }}
{{- if include "authz.traefikAsks" . }}
{{- $served := .Capabilities.APIVersions }}
{{- $old := and ($served.Has "traefik.containo.us/v1alpha1") (not ($served.Has "traefik.io/v1alpha1")) }}
apiVersion: {{ .Values.forwardAuth.apiVersion | default (ternary "traefik.containo.us/v1alpha1" "traefik.io/v1alpha1" $old) }}
kind: Middleware
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  {{- $spec := (.Files.Get "files/middleware.yaml" | fromYaml).spec }}
  {{- $_ := set $spec.forwardAuth "address" (printf "http://%s.%s.svc:9004/" $name .Release.Namespace) }}
  {{- toYaml $spec | nindent 2 }}
{{- end }}
{{- if .Values.ingress.enabled }}
{{- /* A `tls` block alone leaves the Ingress on the plain entry point too. */}}
{{- $entryPoints := "traefik.ingress.kubernetes.io/router.entrypoints" }}
{{- $tlsOnly := dict $entryPoints "websecure" }}
{{- /* With an entry point of their own and no certificate, TLS may end before Traefik. */}}
{{- if or .Values.ingress.tlsSecret (not (hasKey .Values.ingress.annotations $entryPoints)) }}
  {{- $_ := set $tlsOnly "traefik.ingress.kubernetes.io/router.tls" "true" }}
{{- end }}
{{- $annotations := merge (deepCopy .Values.ingress.annotations) $tlsOnly }}
{{- $routes := list (list "/" (printf "%s-envoy" $name) 80) }}
{{- if .Values.forwardAuth.enabled }}
  {{- /* Traefik's class can have any name, so only those of other controllers are known. */}}
  {{- $class := .Values.ingress.className | default (get $annotations "kubernetes.io/ingress.class") }}
  {{- if and (regexMatch "nginx|haproxy|istio|contour|cilium|kong|^(alb|gce|openshift-default)$" $class) (not (contains "traefik" $class)) }}
    {{- fail (printf "forwardAuth needs Traefik: the ingress class %s would ignore the Middleware, and nothing would be checked. Use envoy.enabled" $class) }}
  {{- end }}
  {{- $key := "traefik.ingress.kubernetes.io/router.middlewares" }}
  {{- $ours := printf "%s-%s@kubernetescrd" .Release.Namespace $name }}
  {{- $_ := set $annotations $key (list (get $annotations $key) $ours | compact | join ",") }}
  {{- $server := printf "%s-server" .Values.reana.prefix }}
  {{- $routes = list
        (list "/api/authz" $name 9002)
        (list "/api/.well-known/openid-configuration" $name 9002)
        (list "/api" $server 80)
        (list "/oauth" $server 80)
        (list "/" (printf "%s-ui" .Values.reana.prefix) 80) }}
{{- else if not .Values.envoy.enabled }}
  {{- fail "ingress needs forwardAuth.enabled or envoy.enabled, or nothing would be checked" }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
  annotations: {{ toJson $annotations }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- $host := include "authz.host" . }}
  {{- with .Values.ingress.tlsSecret }}
  tls:
    - { hosts: [{{ quote $host }}], secretName: {{ quote . }} }
  {{- end }}
  rules:
    - host: {{ quote $host }}
      http:
        paths:
          {{- range $routes }}
          - path: {{ index . 0 }}
            pathType: Prefix
            backend:
              service: { name: {{ index . 1 }}, port: { number: {{ index . 2 }} } }
          {{- end }}
{{- end }}
