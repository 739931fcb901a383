{{- if .Values.envoy.enabled }}
{{- $config := include "authz.envoyConfig" . }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "authz.metadata" (list . "-envoy") | nindent 2 }}
data:
  envoy.json: |
    {{- $config | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "authz.metadata" (list . "-envoy") | nindent 2 }}
spec:
  replicas: {{ .Values.envoy.replicas }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels:
      {{- include "authz.envoySelector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "authz.envoySelector" . | nindent 8 }}
      annotations:
        # Envoy reads its file once.
        checksum/config: {{ sha256sum $config | quote }}
    spec:
      {{- include "authz.pod" (list . "authz.envoySelector") | nindent 6 }}
      containers:
        - name: envoy
          image: {{ .Values.envoy.image | quote }}
          command: [envoy]
          args: [--config-path, /etc/envoy/envoy.json, --disable-hot-restart, --concurrency, "2"]
          ports:
            - { name: http, containerPort: 8080 }
          # Its admin port stays on loopback.
          readinessProbe:
            tcpSocket: { port: http }
            periodSeconds: 2
          livenessProbe:
            tcpSocket: { port: http }
            initialDelaySeconds: 30
          # Envoy exits at once on SIGTERM, so wait until the proxy in front has dropped the pod.
          lifecycle:
            preStop:
              exec: { command: [sleep, "{{ add .Values.drainSeconds 15 }}"] }
          resources: {{ toJson .Values.envoy.resources }}
          securityContext:
            {{- include "authz.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - { name: config, mountPath: /etc/envoy, readOnly: true }
      volumes:
        - name: config
          configMap: { name: {{ include "authz.name" . }}-envoy }
---
apiVersion: v1
kind: Service
metadata:
  {{- include "authz.metadata" (list . "-envoy") | nindent 2 }}
spec:
  selector:
    {{- include "authz.envoySelector" . | nindent 4 }}
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "authz.metadata" (list . "-envoy") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "authz.envoySelector" . | nindent 6 }}
{{- end }}
