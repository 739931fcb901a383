{{- $name := include "authz.name" . }}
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
          image: {{ include "authz.image" . | quote }}
          args: [serve]
          env:
            {{- include "authz.env" . | trim | nindent 12 }}
          ports:
            - { name: grpc, containerPort: 9001 }
            - { name: http-api, containerPort: 9002 }
            - { name: http-admin, containerPort: 9003 }
            {{- if include "authz.traefikAsks" . }}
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
    {{- if include "authz.traefikAsks" . }}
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
