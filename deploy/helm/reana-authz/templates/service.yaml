{{- $name := include "authz.name" . }}
{{- $database := .Values.database }}
{{- $prefix := .Values.reana.prefix }}
{{- $login := $database.secret | default (printf "%s-db-secrets" $prefix) }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
data:
  config.toml: {{ required "config is required: the TOML file, with at least one issuer" .Values.config | toJson }}
  {{- range $file, $text := .Values.files }}
  {{ quote $file }}: {{ toJson $text }}
  {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels:
      {{- include "authz.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "authz.selector" . | nindent 8 }}
      # No checksum of the configuration: the service reloads it.
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "authz.pod" (list . "authz.selector") | nindent 6 }}
      containers:
        - name: reana-authz
          image: "{{ required "image.repository is required: build deploy/Dockerfile and push it" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          args: [serve]
          env:
            - { name: REANA_AUTHZ_CONFIG, value: /etc/reana-authz/config.toml }
            - { name: REANA_AUTHZ_LISTEN__GRPC, value: "0.0.0.0:9001" }
            - { name: REANA_AUTHZ_LISTEN__API, value: "0.0.0.0:9002" }
            - { name: REANA_AUTHZ_LISTEN__ADMIN, value: "0.0.0.0:9003" }
            - { name: REANA_AUTHZ_LISTEN__DRAIN, value: {{ .Values.drainSeconds }}s }
            {{- if or .Values.forwardAuth.enabled .Values.notebooks.enabled }}
            - { name: REANA_AUTHZ_FORWARD_AUTH__PROXY, value: traefik }
            - { name: REANA_AUTHZ_FORWARD_AUTH__LISTEN, value: "0.0.0.0:9004" }
            {{- end }}
            {{- if .Values.notebooks.enabled }}
            - { name: REANA_AUTHZ_NOTEBOOKS__ACCESS, value: owner }
            {{- if .Values.envoy.enabled }}
            - { name: REANA_AUTHZ_FORWARD_AUTH__SCOPE, value: notebooks }
            {{- end }}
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
                secretKeyRef: { name: {{ $prefix }}-secrets, key: REANA_SECRET_KEY }
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - { name: grpc, containerPort: 9001 }
            - { name: http-api, containerPort: 9002 }
            - { name: http-admin, containerPort: 9003 }
            {{- if or .Values.forwardAuth.enabled .Values.notebooks.enabled }}
            - { name: http-auth, containerPort: 9004 }
            {{- end }}
          startupProbe:
            httpGet: { path: /healthz, port: http-admin }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http-admin }
            timeoutSeconds: 3
          readinessProbe:
            httpGet: { path: /readyz, port: http-admin }
            periodSeconds: 2
          resources: {{ toJson .Values.resources }}
          securityContext:
            {{- include "authz.containerSecurity" . | nindent 12 }}
          # Whole volumes: a file mounted with subPath is never updated.
          volumeMounts:
            - { name: config, mountPath: /etc/reana-authz, readOnly: true }
            {{- range $number, $secret := .Values.secrets }}
            - { name: secret-{{ $number }}, mountPath: /etc/reana-authz-secrets/{{ $secret }}, readOnly: true }
            {{- end }}
      volumes:
        - name: config
          configMap: { name: {{ $name }} }
        {{- range $number, $secret := .Values.secrets }}
        - name: secret-{{ $number }}
          secret: { secretName: {{ $secret }} }
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  selector:
    {{- include "authz.selector" . | nindent 4 }}
  ports:
    - { name: grpc, port: 9001, targetPort: grpc, appProtocol: kubernetes.io/h2c }
    - { name: http-api, port: 9002, targetPort: http-api }
    {{- if or .Values.forwardAuth.enabled .Values.notebooks.enabled }}
    - { name: http-auth, port: 9004, targetPort: http-auth }
    {{- end }}
---
# For Envoy, which balances and checks health by itself, and for Prometheus.
apiVersion: v1
kind: Service
metadata:
  {{- include "authz.metadata" (list . "-headless") | nindent 2 }}
    app.kubernetes.io/component: replicas
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "authz.selector" . | nindent 4 }}
  ports:
    - { name: grpc, port: 9001, targetPort: grpc }
    - { name: http-api, port: 9002, targetPort: http-api }
    - { name: http-admin, port: 9003, targetPort: http-admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "authz.metadata" (list . "") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "authz.selector" . | nindent 6 }}
