{{- if or .Values.ingress.host .Values.ingress.url }}
{{- $test := .Values.test | default dict }}
{{- if and $test.caFile (not (hasKey .Values.files $test.caFile)) }}
{{- fail "test.caFile must be the name of one of `files`" }}
{{- end }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "authz.name" . }}-probe
  namespace: {{ .Release.Namespace | quote }}
  # Not the service's labels, or its Services would select this pod.
  labels:
    {{- include "authz.probeSelector" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "authz.pod" (list . "authz.probeSelector") | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: probe
      image: {{ include "authz.image" . | quote }}
      args:
        - probe
        - --server
        - {{ include "authz.url" . | quote }}
        {{- with $test.httpPort }}
        - --http-port
        - {{ int . | quote }}
        {{- end }}
        {{- with $test.notebook }}
        - --notebook
        - {{ quote . }}
        {{- end }}
        {{- with $test.caFile }}
        - --ca-file
        - {{ printf "/etc/reana-authz/%s" . | quote }}
        {{- end }}
        {{- if $test.tokenSecret }}
        - --token-file
        - /etc/reana-authz-probe/token
        {{- end }}
      resources: {{ toJson .Values.resources }}
      securityContext:
        {{- include "authz.containerSecurity" . | nindent 8 }}
      volumeMounts:
        - { name: config, mountPath: /etc/reana-authz, readOnly: true }
        {{- if $test.tokenSecret }}
        - { name: token, mountPath: /etc/reana-authz-probe, readOnly: true }
        {{- end }}
  volumes:
    - name: config
      configMap: { name: {{ include "authz.name" . }} }
    {{- with $test.tokenSecret }}
    - name: token
      secret: { secretName: {{ quote . }} }
    {{- end }}
{{- end }}
