# Registers reana-authz with Istio: merge it into your mesh's settings, or run
# `istioctl install -f` on it. See istio.yaml. Never run on a cluster.
apiVersion: install.istio.io/v1alpha1
kind: IstioOperator
spec:
  meshConfig:
    pathNormalization: { normalization: MERGE_SLASHES }
    extensionProviders:
      - name: reana-authz
        envoyExtAuthzGrpc:
          service: reana-authz.reana.svc.cluster.local
          port: 9001
          # The defaults are 600 s and 403. `decision.timeout` is 2 s.
          timeout: 3s
          statusOnError: "503"
          failOpen: false
